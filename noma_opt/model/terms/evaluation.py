"""The value of a problem's terms at given allocations, and by how much they are broken."""

from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.base import AnyProblem, flat_arrays
from noma_opt.model.terms.cones import Definiteness
from noma_opt.model.terms.lifting import Form, Node, dense, is_entrywise, value_of
from noma_opt.model.terms.ranges import balanced_sizes
from noma_opt.model.terms.table import Table

_PROBE = 1e-9
_ATOM_SHARE = 2e-2  # The share of the tolerance by which an atom's arguments may be off.
_NEXT_TO_NOTHING = 1e-3  # Of the largest of its kind: the size of a column that is 0.


class RatioParts(NamedTuple):
    """The utilities and the consumptions, each (..., n)."""

    utility: Floats
    consumption: Floats


class Ratios(NamedTuple):
    """The objective of one problem: the sum, or the least, of the ratios `utility` / `consumption`."""

    utility: Form
    consumption: Form
    is_least: bool

    @classmethod
    def of(cls, table: Table, problem: AnyProblem, b: int = 0) -> "Ratios":
        """That of problem `b` of the flat batch."""
        arrays = flat_arrays(problem)
        count = len(table.utility.constant)
        consumption = table.consumption
        if consumption is None:
            weight = np.zeros((count, table.columns))
            constant = np.ones(count)
            if problem.objective.per_power:
                shares = np.eye(count) if table.terms.over_clusters else 1.0
                weight[:, table.layout.cluster_power] = shares / arrays.amplifier_efficiency[b]
                constant *= arrays.circuit_power[b] / count
            consumption = Form(weight, constant)
        return cls(table.utility, consumption, table.terms.over_clusters == "min")

    @property
    def is_sum(self) -> bool:
        """Whether several ratios are added, which no single λ can stand for."""
        return not self.is_least and len(self.utility.constant) > 1

    def has_curved_consumption(self, table: Table) -> bool:
        return bool(self.consumption.weight[:, table.layout.size :].any())

    def part(self, index: int) -> "Ratios":
        """One of the ratios."""
        utility, consumption = (Form(weight[[index]], constant[[index]]) for weight, constant in self[:2])
        return Ratios(utility, consumption, is_least=False)

    def thrift(self) -> "Ratios":
        """The objective of consuming least, for a single ratio."""
        weight, constant = self.consumption
        return Ratios(Form(-weight, -constant), Form(np.zeros(weight.shape), np.ones(1)), is_least=False)

    def parts(self, x: Floats) -> RatioParts:
        """Those at the columns `x` (..., columns)."""
        return RatioParts(combined(self.utility, x), combined(self.consumption, x))

    def value(self, x: Floats) -> Any:
        """(...), which is NaN unless every consumption is positive."""
        utility, consumption = self.parts(x)
        with np.errstate(all="ignore"):
            ratio = np.where(consumption > 0, utility / consumption, np.nan)
            return ratio.min(axis=-1) if self.is_least else ratio.sum(axis=-1)


def combined(form: Form, x: Floats) -> Any:
    """A vector `form` at `x` (..., columns). A column that is not finite counts only where used."""
    x = x[..., : form.weight.shape[-1]]
    if np.count_nonzero(is_finite := np.isfinite(x)) == x.size:  # Quicker to call than `all`.
        return x @ form.weight.T + form.constant
    with np.errstate(invalid="ignore", over="ignore"):
        odd = ~is_finite.reshape(-1, x.shape[-1]).all(axis=0)
        rest = np.where(form.weight[:, odd] != 0, form.weight[:, odd] * x[..., None, odd], 0.0).sum(axis=-1)
        return x[..., ~odd] @ form.weight[:, ~odd].T + rest + form.constant


def stream_rate_columns(table: Table) -> Ints:
    """(S,), those that hold the streams' rates. Where streams and users pair off, they are the users'."""
    return np.array(table.dimensions.user or range(*table.layout.stream_rate.indices(table.columns)))


def columns_of(
    table: Table, rate: Floats, power: Floats, like: Floats | None = None, stream_rate: Floats | None = None
) -> Floats:
    """(B, columns) for B allocations, with the users' own variables as in `like`.

    `stream_rate` is needed only where streams and users do not pair off.
    """
    layout = table.layout
    x = np.zeros((len(rate), table.columns))
    if like is not None:
        x[:] = like
    x[:, layout.rate] = rate.reshape(len(x), -1)
    x[:, layout.power] = power.reshape(len(x), -1)
    x[:, layout.cluster_power] = x[:, layout.power] @ table.dimensions.sends.T
    if not table.dimensions.user:
        x[:, layout.stream_rate] = stream_rate
    return x


def fill_atoms(table: Table, x: Floats, leeway: float = 0.0) -> Floats:
    """Give the atoms' columns in `x` (B, columns) their values, and return it.

    An argument that is negative by no more than `leeway`, relative to its size, counts as 0.
    """
    with np.errstate(all="ignore"):
        for node in table.nodes:
            arguments = [combined(form.flat(), x) for form in node.arguments]
            for value, form in zip(arguments, node.arguments, strict=True) if leeway else ():
                if not np.iscomplexobj(value):
                    value[(value < 0) & (value >= -leeway * _gross(form, np.abs(x)))] = 0.0
            if isinstance(node.atom, Definiteness):
                side = node.arguments[0].constant.shape[0]
                root = np.sqrt(_gross(node.arguments[0], np.abs(x) + _least_sizes(table, x))[:, :: side + 1])
                root[root == 0] = 1.0
                arguments[0] = arguments[0] / (root[:, :, None] * root[:, None]).reshape(len(x), -1)
            x[:, node.columns] = _values(node, arguments)
    return x


def _values(node: Node, arguments: list[Any]) -> Floats:
    """(B, entries) of an atom, from (B, entries) of each argument."""
    if is_entrywise(node.atom):
        return dense(node.atom.numeric(arguments)).real
    values = np.full((len(arguments[0]), node.atom.size), np.nan)
    shaped = [
        value.reshape(-1, *form.constant.shape) for value, form in zip(arguments, node.arguments, strict=True)
    ]
    for b, point in enumerate(zip(*shaped, strict=True)):
        try:
            values[b] = value_of(node.atom, [np.asarray(part) for part in point]).real.ravel()
        except (np.linalg.LinAlgError, ValueError, AssertionError):  # A matrix outside the atom's domain.
            continue
    return values


def _gross(form: Form, size: Floats) -> Floats:
    weight, constant = form.flat()
    usable = np.where(np.isfinite(size), size, 0.0)[:, : weight.shape[-1]]
    return usable @ np.abs(weight).T + np.where(np.isfinite(constant), np.abs(constant), 0.0)


def _least_sizes(table: Table, x: Floats) -> Floats:
    """(B, columns): what is next to nothing for each column."""
    layout = table.layout
    size = np.zeros(x.shape)
    size[:, layout.rate] = size[:, layout.stream_rate] = x[:, layout.rate].max(axis=1, keepdims=True)
    size[:, layout.rate.stop : layout.power.stop] = x[:, layout.cluster_power].max(axis=1, keepdims=True)
    for point in size if table.variables else ():
        balanced = balanced_sizes(table, point[: layout.size])
        for own in table.variables:
            point[own.columns] = balanced[own.columns]
    return _NEXT_TO_NOTHING * size


def row_violations(table: Table, x: Floats, constant: Floats | None = None, *, rough: bool = False) -> Floats:
    """(B, rows): how far each row is broken, relative to the size of its sides; infinite if it has no value.

    Args:
        constant: (B, rows), in place of the table's own constants.
        rough: Skip the allowances for sides that are themselves near 0.
    """
    rows = table.rows
    if not len(rows.term):
        return np.zeros((len(x), 0))
    constant = rows.constant if constant is None else constant
    with np.errstate(all="ignore"):
        slack = combined(Form(rows.weight, constant), x)
        excess = np.where(rows.is_equality, np.abs(slack), np.where(slack >= 0, 0.0, -slack))
        excess = np.where(constant == np.inf, 0.0, excess)
        sides = _gross(Form(rows.weight, np.zeros(len(rows.term))), np.abs(x)) + np.abs(constant)
        if not rough and (excess > _PROBE * sides).any():
            least = _least_sizes(table, x)
            plain, padded = (
                _allowance(table, x, size) @ np.abs(rows.weight).T for size in (0 * least, least)
            )
            sides = sides + np.where(constant == 0, padded, plain)
        violation = np.where(excess == 0, 0.0, 2 * excess / sides)
        return np.where(np.isnan(violation), np.inf, violation)


def _allowance(table: Table, x: Floats, least: Floats) -> Floats:
    """(B, columns) to add to the columns' sizes: `least`, and how far an atom's arguments can move it."""
    extra = least.copy()
    for node in table.nodes:
        if isinstance(node.atom, Definiteness):
            extra[:, node.columns] = 1.0
            continue
        arguments = [combined(form.flat(), x) for form in node.arguments]
        for index, form in enumerate(node.arguments):
            step = _PROBE * _gross(form, np.abs(x) + extra) * np.where(arguments[index].real < 0, -1, 1)
            moved = _values(node, [*arguments[:index], arguments[index] + step, *arguments[index + 1 :]])
            change = np.abs(moved - _values(node, arguments))
            extra[:, node.columns] += _ATOM_SHARE / _PROBE * np.where(np.isfinite(change), change, 0.0)
    return extra


def outside_domain(table: Table, x: Floats, leeway: float = 0.0) -> Any:
    """(B, rows of `table.domain`): whether an atom's argument is where the atom has no value."""
    if not len(table.domain.term):
        return np.zeros((len(x), 0), bool)
    form = Form(table.domain.weight, table.domain.constant)
    return ~(combined(form, x) >= (-leeway * _gross(form, np.abs(x)) if leeway else 0.0))


def set_own_variables(table: Table, x: Floats) -> None:
    """Leave the users' own variables at their values in the columns `x`."""
    for own in table.variables:
        own.variable.save_value(own.variable.project(own.form.at(np.nan_to_num(x, posinf=0.0, neginf=0.0))))
