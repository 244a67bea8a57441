"""Which way the terms want each column to go.

A relaxation lets a rate lie under what its power gives. That is harmless if no term wants a rate low, as the
rate can be raised; and if none wants a power high, as the powers can be lowered to fit. See
docs/conic-solvers.md#rates-that-are-wanted-low.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats
from noma_opt.model.terms.evaluation import Ratios
from noma_opt.model.terms.table import Table


class Directions(NamedTuple):
    """Masks of the columns whose rise some term may gain from, and of those whose fall."""

    up: NDArray[np.bool_]
    down: NDArray[np.bool_]

    def want_high(self, weight: Floats) -> None:
        """Note that the affine functions with these rows of weights are wanted high."""
        width = weight.shape[-1]
        is_complex = np.iscomplex(weight)
        self.up[:width] |= ((weight.real > 0) | is_complex).any(axis=0)
        self.down[:width] |= ((weight.real < 0) | is_complex).any(axis=0)


def needs_lower_side(table: Table, ratios: Ratios, *, is_negative: bool) -> bool:
    """Whether some term may want a rate low, and some term a power high.

    Args:
        is_negative: Whether the objective may be negative, so that it gains from consuming more.
    """
    wanted = Directions(*np.zeros((2, table.columns), bool))
    rows = table.rows
    for weight in (rows.weight, -rows.weight[rows.is_equality], table.domain.weight, ratios.utility.weight):
        wanted.want_high(weight)
    wanted.want_high(-ratios.consumption.weight)
    if is_negative:
        wanted.want_high(ratios.consumption.weight)
    for node in reversed(table.nodes):
        signs = [sign for sign, mask in zip((1, -1), wanted, strict=True) if mask[node.columns].any()]
        for index, form in enumerate(node.arguments):
            for sign in signs:
                if not node.atom.is_decr(index):
                    wanted.want_high(sign * form.flat().weight)
                if not node.atom.is_incr(index):
                    wanted.want_high(-sign * form.flat().weight)
    layout = table.layout
    wants_low_rate = wanted.down[layout.rate].any() or wanted.down[layout.stream_rate].any()
    wants_high_power = wanted.up[layout.cluster_power].any() or wanted.up[layout.power].any()
    return bool(wants_low_rate and wants_high_power)
