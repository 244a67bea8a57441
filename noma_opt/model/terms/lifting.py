"""Reading cvxpy expressions into numbers.

Each entry of a variable is a *column*, and so is each entry of an atom that is not affine. Every expression
is then affine in the columns, and so are the arguments of the atoms. The first columns are those of `v`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import Inequality
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from noma_opt.model.terms.cones import Definiteness

_REARRANGING = (
    index,
    special_index,
    Promote,
    cp.broadcast_to,
    cp.reshape,
    transpose,
    Hstack,
    Vstack,
    Concatenate,
)


class Form(NamedTuple):
    """`weight` @ columns + `constant`. `weight` is (*shape, n), and the columns past n do not count."""

    weight: Any
    constant: Any

    @classmethod
    def fixed(cls, value: Any) -> Form:
        constant = dense(value)
        return cls(np.zeros((*constant.shape, 0)), constant)

    @property
    def is_fixed(self) -> bool:
        return not self.weight.shape[-1]

    def widened(self, columns: int) -> Form:
        if self.weight.shape[-1] == columns:
            return self
        weight = np.zeros((*self.constant.shape, columns), self.weight.dtype)
        weight[..., : self.weight.shape[-1]] = self.weight
        return Form(weight, self.constant)

    def flat(self) -> Form:
        """As a vector, in row order."""
        return Form(self.weight.reshape(self.constant.size, self.weight.shape[-1]), self.constant.reshape(-1))

    def spread(self, shape: tuple[int, ...]) -> Form:
        if self.constant.shape == shape:
            return self
        weight = np.broadcast_to(self.weight, (*shape, self.weight.shape[-1]))
        return Form(weight, np.broadcast_to(self.constant, shape))

    def at(self, columns: Any) -> Any:
        return self.weight @ columns[: self.weight.shape[-1]] + self.constant


class Node(NamedTuple):
    """An `atom` that is not affine, its arguments, the columns of its value, and the term that holds it."""

    atom: Any
    arguments: list[Form]
    columns: slice
    term: int


class OwnVariable(NamedTuple):
    """A user's variable, its value in terms of its columns, and the first term that holds it."""

    variable: cp.Variable
    form: Form
    columns: slice
    term: int


def dense(value: Any) -> Any:
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    return array if array.dtype.char in "dD" else array.astype(complex if array.dtype.kind == "c" else float)


def stacked(forms: list[Form], columns: int) -> Form:
    """The entries of all `forms` as one vector."""
    flat = [form.flat().widened(columns) for form in forms] or [Form(np.zeros((0, columns)), np.zeros(0))]
    return Form(*(np.concatenate(parts) for parts in zip(*flat, strict=True)))


class Lifter:
    """Gives expressions their `Form`, and keeps what it meets on the way.

    Attributes:
        term: The number of the term that is being read.
        implied: Constraints that were found inside an expression, each with its term.
    """

    def __init__(self, known: list[tuple[cp.Variable, Form]], columns: int) -> None:
        self.columns = columns
        self.term = 0
        self.nodes: list[Node] = []
        self.variables: list[OwnVariable] = []
        self.implied: list[tuple[int, cp.Constraint]] = []
        self._seen = {id(variable): (variable, form) for variable, form in known}

    def form(self, expression: Any) -> Form:
        if (seen := self._seen.get(id(expression))) is None:
            seen = self._seen[id(expression)] = expression, self._read(expression)  # Held, to keep its id.
        return seen[1]

    def _read(self, expression: Any) -> Form:
        if isinstance(expression, cp.Constant | cp.Parameter):
            return Form.fixed(expression.value)
        if isinstance(expression, cp.Variable):
            return self._own_variable(expression)
        if isinstance(expression, indicator):
            self.implied += [(self.term, constraint) for constraint in expression.args]
            return Form.fixed(0.0)
        if isinstance(expression, PartialProblem):
            self.implied += [(self.term, constraint) for constraint in expression.args[0].constraints]
            return self.form(expression.args[0].objective.expr)
        arguments = [self.form(argument) for argument in expression.args]
        if all(argument.is_fixed for argument in arguments):
            return Form.fixed(value_of(expression, [argument.constant for argument in arguments]))
        if isinstance(expression, cp.norm1) and expression.args[0].is_nonneg():
            return self.form(cp.sum(expression.args[0], expression.axis, expression.keepdims))
        if expression.is_atom_affine():
            return _affine(expression, arguments)
        if is_entrywise(expression):
            arguments = [argument.spread(expression.shape) for argument in arguments]
        elif not isinstance(expression, Definiteness) and any(part.ndim == 2 for part in expression.args):
            on_matrices = [item for item in own_domain(expression) if not isinstance(item, Inequality)]
            self.implied += [(self.term, item) for item in on_matrices if item.variables()]
        columns, form = self._new_columns(np.eye(expression.size).reshape(*expression.shape, -1))
        self.nodes.append(Node(expression, arguments, columns, self.term))
        return form

    def _new_columns(self, basis: Any) -> tuple[slice, Form]:
        first = self.columns
        self.columns = self.columns + basis.shape[-1]
        weight = np.zeros((*basis.shape[:-1], self.columns), basis.dtype)
        weight[..., first:] = basis
        return slice(first, self.columns), Form(weight, np.zeros(basis.shape[:-1]))

    def _own_variable(self, variable: cp.Variable) -> Form:
        columns, form = self._new_columns(_basis(variable))
        self.variables.append(OwnVariable(variable, form, columns, self.term))
        self.implied += [(self.term, constraint) for constraint in variable.domain]
        return form


def is_entrywise(atom: Any) -> bool:
    return isinstance(atom, Elementwise)


def own_domain(atom: Any) -> list[cp.Constraint]:
    """The conditions of `atom` on its arguments. cvxpy lists them before those of the arguments."""
    whole = atom.domain
    inherited = sum(len(argument.domain) for argument in atom.args)
    return list(whole[: len(whole) - inherited])


def value_of(atom: Any, arguments: list[Any]) -> Any:
    if hasattr(atom, "numeric") and not isinstance(atom, cp.perspective):
        return dense(atom.numeric(list(arguments))).reshape(atom.shape)
    # These two work their value out from that of variables.
    held = {variable: variable.value for variable in atom.variables()}
    try:
        stand_ins = [cp.Variable(part.shape) for part in atom.args]
        atom = atom if isinstance(atom, cp.perspective) else with_arguments(atom, stand_ins)
        for variable, value in zip(atom.args, arguments, strict=True):
            variable.save_value(value)
        return dense(atom.value).reshape(atom.shape)
    finally:
        for variable, value in held.items():
            variable.save_value(value)


def with_arguments(atom: Any, arguments: list[Any]) -> Any:
    """A copy of `atom` on other `arguments`."""
    if hasattr(atom, "numeric"):
        return atom.copy(arguments)
    twin = object.__new__(type(atom))  # A support function, which cvxpy cannot copy.
    vars(twin).update(vars(atom), args=arguments)
    return twin


def _basis(variable: cp.Variable) -> Any:
    """(*shape, n): arrays whose real combinations are the values that `variable` can take."""
    kind = variable.attributes
    basis = np.eye(variable.size).reshape(*variable.shape, -1)
    if kind["diag"] or kind["sparsity"]:
        kept = np.zeros(variable.shape, bool)
        kept[np.diag_indices(len(kept)) if kind["diag"] else tuple(variable.sparse_idx)] = True
        basis = basis[..., kept.ravel()]
    elif kind["symmetric"] or kind["PSD"] or kind["NSD"] or kind["hermitian"]:
        upper = np.triu(np.ones(variable.shape, bool))
        mirrored = basis.swapaxes(0, 1)
        even = np.maximum(basis, mirrored)[..., upper.ravel()]
        odd = (basis - mirrored)[..., ~upper.ravel()]
        return np.concatenate([even, 1j * odd], axis=-1) if variable.is_complex() else even
    if kind["imag"]:
        return 1j * basis
    return np.concatenate([basis, 1j * basis], axis=-1) if variable.is_complex() else basis


def _affine(atom: Any, arguments: list[Form]) -> Form:
    columns = max(argument.weight.shape[-1] for argument in arguments)
    rule = _RULES.get(type(atom)) or (_rearranged if isinstance(atom, _REARRANGING) else _column_by_column)
    weight = rule(atom, arguments, columns)
    shape = (*atom.shape, columns)
    if weight.shape != shape:
        fits = weight.size == atom.size * columns
        weight = weight.reshape(shape) if fits else np.broadcast_to(weight, shape)
    return Form(weight, value_of(atom, [argument.constant for argument in arguments]))


def _added(atom: Any, arguments: list[Form], columns: int) -> Any:
    weight = np.zeros((*atom.shape, columns), np.result_type(*{form.weight.dtype for form in arguments}))
    for form in arguments:
        weight[..., : form.weight.shape[-1]] += form.weight
    return weight


def _multiplied(atom: Any, arguments: list[Form], columns: int) -> Any:
    factor, form = arguments if arguments[0].is_fixed else arguments[::-1]
    return factor.constant[..., None] * form.weight


def _matrix_multiplied(atom: Any, arguments: list[Form], columns: int) -> Any:
    left, right = arguments
    if not (0 < left.constant.ndim <= 2 and 0 < right.constant.ndim <= 2):
        return _column_by_column(atom, arguments, columns)
    if left.is_fixed:
        return left.constant @ right.weight.reshape(len(right.weight), -1)
    return right.constant.T @ left.weight


def _summed(atom: Any, arguments: list[Form], columns: int) -> Any:
    (form,) = arguments
    axes = np.arange(form.constant.ndim)
    return form.weight.sum(tuple(axes if atom.axis is None else axes[np.atleast_1d(atom.axis)]))


def _rearranged(atom: Any, arguments: list[Form], columns: int) -> Any:
    """For an atom that only moves entries about: let it move their numbers."""
    numbers = []
    first = 0.0
    for form in arguments:
        numbers.append(np.arange(first, first + form.constant.size).reshape(form.constant.shape))
        first += form.constant.size
    entries = arguments[0].flat() if len(arguments) == 1 else stacked(arguments, columns)
    return entries.weight[value_of(atom, numbers).astype(int)]


def _column_by_column(atom: Any, arguments: list[Form], columns: int) -> Any:
    """For any affine atom. The constants that it only adds, and does not multiply by, are left out."""
    weights = [form.widened(columns).weight for form in arguments]
    at_zero = [form.constant if form.is_fixed else np.zeros(form.constant.shape) for form in arguments]
    offset = value_of(atom, at_zero)
    weight = np.zeros((*atom.shape, columns), complex)
    for j in np.flatnonzero(sum(part.reshape(-1, columns).any(axis=0) for part in weights)):
        weight[..., j] = value_of(atom, [x + part[..., j] for x, part in zip(at_zero, weights, strict=True)])
        weight[..., j] -= offset
    return weight if weight.imag.any() else weight.real


_RULES: dict[type, Callable[[Any, list[Form], int], Any]] = {
    AddExpression: _added,
    NegExpression: lambda atom, arguments, columns: -arguments[0].weight,
    cp.multiply: _multiplied,
    DivExpression: lambda atom, arguments, columns: arguments[0].weight / arguments[1].constant[..., None],
    MulExpression: _matrix_multiplied,
    Sum: _summed,
}
