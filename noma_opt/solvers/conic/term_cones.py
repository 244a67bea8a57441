"""Putting users' terms into a conic program, with every row and atom in the unit of what it holds.

See docs/conic-solvers.md#units.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats
from noma_opt.model.terms.atoms import degrees, is_curved
from noma_opt.model.terms.evaluation import Ratios, combined
from noma_opt.model.terms.lifting import Form, Node, dense, is_entrywise
from noma_opt.model.terms.ranges import balanced_sizes, gross
from noma_opt.model.terms.table import Table
from noma_opt.solvers.conic.graphs import graph
from noma_opt.solvers.conic.program import PSD, SOC, Affine, Handle, Program
from noma_opt.solvers.conic.run import ConicReport
from noma_opt.solvers.conic.templates import Argument

_CANCELLED = 1e-2  # The least size of an argument, as a share of what it would be if nothing cancelled.
_SETTLED = 1e-8  # By how much a row may be broken, relative to its size, if no variable is left in it.
_SIZE_OF_ZERO = 1e-100  # Inside a max or a min, where an argument of 0 must not set the unit.
_ENDLESS = 1e200  # Stands for infinity inside a max or a min.


class Scaling(NamedTuple):
    """The units in which a program is built.

    Attributes:
        size: The unit of each column of `v`.
        near: All columns at a point near the solution; the atoms' may have no value.
        is_guess: Whether that point may be far from the solution.
    """

    size: Floats
    near: Floats
    is_guess: bool = False


class TermsInProgram(NamedTuple):
    """A table's columns and objective in a program's variables."""

    columns: Affine
    utility: Affine
    consumption: Affine
    is_equality: NDArray[np.bool_]
    handles: tuple[Handle, Handle]

    def row_prices(self, report: ConicReport) -> Floats:
        """The objective gained for each unit that is added to a row of the table."""
        price = np.empty(len(self.is_equality))
        for equal, handle in enumerate(self.handles):
            price[self.is_equality == equal] = report.price(handle)
        return price


def add_terms(
    program: Program, table: Table, ratios: Ratios, given: Affine, scaling: Scaling, margin: float = 0.0
) -> TermsInProgram:
    """Add the terms, on the `given` columns of `v`. Atoms stay `margin` (relative) inside their domains."""
    size = np.zeros(table.columns)
    size[: len(given)] = scaling.size
    parts = [(0, given)]
    if table.variables:
        balanced = balanced_sizes(table, scaling.size) * (1.0 if scaling.is_guess else _CANCELLED)
        for own in table.variables:
            size[own.columns] = np.fmax(balanced[own.columns], np.abs(scaling.near[own.columns]))
            parts.append((own.columns.start, program.variables(len(size[own.columns])) * size[own.columns]))
    columns = _gathered(parts, table.columns, program)
    with np.errstate(all="ignore"):
        for node in table.nodes:
            cones_before = {kind: program.count(kind) for kind in (SOC, PSD)}
            value = _atom(program, node, columns, size, scaling)
            for kind, count in cones_before.items():
                if program.count(kind) > count:
                    program.cone_owners.setdefault(kind, table.name(node.term))
            size[node.columns] = np.maximum(value.slope, np.nan_to_num(np.abs(value.constant), posinf=0.0))
            columns = _gathered([(0, columns), (node.columns.start, value)], table.columns, program)

        rows, domain = (Form(part.weight, part.constant) for part in (table.rows, table.domain))
        slack = _applied(rows, columns)
        equal = table.rows.is_equality
        is_settled = (slack.slope == 0) & (np.abs(slack.constant) <= _SETTLED * gross(rows, size))
        slack.data[is_settled | (rows.constant == np.inf)] = 0.0
        handles = program.require(slack[~equal]), program.require(slack[equal], equal=True)
        if len(domain.constant):
            inside = _applied(domain, columns)
            program.require(inside - margin * gross(domain, size) * (inside.slope > 0))
        return TermsInProgram(
            columns, _applied(ratios.utility, columns), _applied(ratios.consumption, columns), equal, handles
        )


def _gathered(parts: list[tuple[int, Affine]], columns: int, program: Program) -> Affine:
    data = np.zeros((columns, program.size + 1))
    for first, part in parts:
        data[first : first + len(part), : part.data.shape[1]] = part.data
    return Affine(data)


def _applied(form: Form, columns: Affine) -> Affine:
    """A real vector `form` of the `columns`."""
    data = form.weight @ columns.data[: form.weight.shape[-1]]
    data[:, 0] = combined(form, columns.constant)
    return Affine(data)


def _atom(program: Program, node: Node, columns: Affine, size: Floats, scaling: Scaling) -> Affine:
    arguments = [_argument(node, form, columns, size, scaling) for form in node.arguments]
    if not is_entrywise(node.atom):
        powers = degrees(node.atom)
        is_zero = not any(part.data.any() for part in arguments[0].parts)
        if is_zero and powers is not None and powers[0] > 0:  # Its cone would have no interior.
            return Affine.fixed(np.zeros(node.atom.size))
        return graph(program, node.atom, arguments)
    # An entry without variables is a number, which may lie on the edge of the domain.
    varies = np.any([part.slope > 0 for argument in arguments for part in argument.parts], axis=0)
    if varies.all():
        return graph(program, node.atom, arguments)
    numbers = dense(
        node.atom.numeric([combined(form.flat(), columns.constant) for form in node.arguments])
    ).real
    if not varies.any():
        return Affine.fixed(numbers)
    picked = [
        Argument([part[varies] for part in x.parts], (int(varies.sum()),), x.size[varies], x.near[varies])
        for x in arguments
    ]
    return np.eye(len(varies))[:, varies] @ graph(program, node.atom, picked) + np.where(varies, 0.0, numbers)


def _argument(node: Node, form: Form, columns: Affine, size: Floats, scaling: Scaling) -> Argument:
    flat = form.flat()
    whole = gross(flat, size)
    near = combined(flat, scaling.near)
    has_value = np.isfinite(near)
    if not is_curved(node.atom):  # A constant that is never chosen must not set the unit.
        chosen = np.nan_to_num(np.abs(scaling.near[node.columns]), posinf=0.0).min()
        whole = np.maximum(np.abs(flat.weight) @ size[: flat.weight.shape[-1]], chosen)
    elif not scaling.is_guess:
        whole = np.where(has_value, np.maximum(np.abs(near), _CANCELLED * whole), whole)
    whole = np.where(whole > 0, whole, whole.max() or (1.0 if is_curved(node.atom) else _SIZE_OF_ZERO))
    sides = (
        (np.real, np.imag) if np.iscomplexobj(flat.weight) or np.iscomplexobj(flat.constant) else (np.real,)
    )
    parts = [
        _applied(Form(side(flat.weight), side(flat.constant).clip(-_ENDLESS, _ENDLESS)), columns)
        for side in sides
    ]
    if is_entrywise(node.atom):
        return Argument(parts, whole.shape, whole, np.where(has_value, near.real, 0.0))
    fixed = form.constant if form.is_fixed else None
    if fixed is not None:
        whole = np.full(len(whole), np.abs(fixed).max() or 1.0)
    return Argument(parts, form.constant.shape, whole, np.where(has_value, near.real, 0.0), fixed)
