"""Rows with a max or a min in them, as the linear rows that they stand for."""

from typing import Any

import cvxpy as cp
import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.lifting import Form, Node, stacked
from noma_opt.model.terms.table import Table

_LEAST = (cp.min, cp.minimum)
_GREATEST_SIZE = (cp.abs, cp.norm_inf)
_PIECEWISE = (*_LEAST, cp.max, cp.maximum, *_GREATEST_SIZE)


def is_piecewise(node: Node) -> bool:
    """Whether the atom is the greatest or the least of some affine functions."""
    return isinstance(node.atom, _PIECEWISE) and not any(
        np.iscomplexobj(part) for form in node.arguments for part in form
    )


def linear_pieces(table: Table, weight: Floats, constant: float) -> Form | None:
    """Rows in the columns of `v` alone, whose least is the row given; None if there are no such rows."""
    known = table.layout.size
    others = known + np.flatnonzero(weight[known:])
    if not len(others):
        return Form(weight[None], np.array([constant]))
    column = others[0]
    node = next((node for node in table.nodes if node.columns.start <= column < node.columns.stop), None)
    if len(others) > 1 or node is None or not is_piecewise(node):
        return None
    if isinstance(node.atom, _LEAST) != (weight[column] > 0):
        return None
    rivals = _rivals(node, column - node.columns.start, table.columns)
    rest = weight.copy()
    rest[column] = 0.0
    rows = Form(rest + weight[column] * rivals.weight, constant + weight[column] * rivals.constant)
    if not rows.weight[:, known:].any():
        return rows
    parts: list[Any] = [linear_pieces(table, *row) for row in zip(*rows, strict=True)]
    return None if any(part is None for part in parts) else stacked(parts, table.columns)


def _rivals(node: Node, entry: int, columns: int) -> Form:
    """The affine functions among which one `entry` of the atom chooses."""
    atom = node.atom
    chosen = []
    for form in node.arguments:
        numbers = np.arange(form.constant.size).reshape(form.constant.shape)
        if not hasattr(atom, "axis"):
            picked = np.broadcast_to(numbers, atom.shape).reshape(-1, 1)[entry]
        elif atom.axis is None:
            picked = numbers.ravel()
        else:
            axes = np.atleast_1d(atom.axis).tolist()
            picked = np.moveaxis(numbers, axes, range(-len(axes), 0)).reshape(atom.size, -1)[entry]
        chosen.append(Form(*(part[picked] for part in form.flat())))
    if isinstance(atom, _GREATEST_SIZE):
        chosen.append(Form(-chosen[0].weight, -chosen[0].constant))
    return stacked(chosen, columns)
