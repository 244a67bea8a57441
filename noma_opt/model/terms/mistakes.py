"""Terms that cvxpy accepts, but that cannot be what their author meant."""

import warnings

import numpy as np

from noma_opt.errors import InputError
from noma_opt.model.base import AnyProblem, flat_arrays
from noma_opt.model.terms.lifting import is_entrywise, value_of
from noma_opt.model.terms.table import Table


def warn_of_limits_along_the_batch(problem: AnyProblem, table: Table) -> None:
    batch_shape = problem.batch_shape
    size = len(flat_arrays(problem).gain)
    first = 0
    for term, shapes in enumerate(table.shapes if size > 1 else ()):
        for shape in shapes:
            rows = slice(first, first := first + int(np.prod(shape)))
            weight = table.rows.weight[rows]
            constant = table.rows.constant[rows]
            if (
                shape in (batch_shape, (size,))
                and (weight == weight[0]).all()
                and (constant != constant[0]).any()
            ):
                warnings.warn(
                    f"{table.name(term)} compares one number with {size} limits, as many as the batch has "
                    "problems. All of them hold for every problem, so only the tightest counts. For a limit "
                    "for each problem, use a ready-made term such as TotalPower(limits).",
                    stacklevel=6,
                )


def refuse_padding_without_a_value(table: Table) -> None:
    """As in the logarithm of all rates, of which those of padding are 0."""
    varies = np.ones(table.columns, bool)
    varies[table.layout.rate] = varies[table.layout.power] = table.present.ravel()
    is_used = np.abs(np.concatenate([table.rows.weight, table.utility.weight])).sum(axis=0) > 0
    for node in filter(lambda node: is_entrywise(node.atom), table.nodes):
        is_padding = ~np.any(
            [form.widened(table.columns).weight[..., varies].any(axis=-1) for form in node.arguments], axis=0
        )
        with np.errstate(all="ignore"):
            has_value = np.isfinite(value_of(node.atom, [form.constant for form in node.arguments]))
        if ((is_padding & ~has_value).ravel() & is_used[node.columns]).any():
            raise InputError(
                f"{table.name(node.term)} has no value for padding, whose rate and power are 0. "
                "Write it for the users that are there, as in v.rate[v.present]."
            )
