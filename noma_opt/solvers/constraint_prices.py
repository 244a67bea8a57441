"""The prices of users' constraints, from those of the rows that a solver was given."""

import math
from typing import Any

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import AnyProblem, flat_arrays
from noma_opt.model.terms.constraints import in_own_unit
from noma_opt.model.terms.structure import Sources, Structure
from noma_opt.solvers.draft import INFEASIBLE, Draft


def constraint_prices(asked: AnyProblem, structure: Structure, draft: Draft) -> tuple[Any, ...]:
    """`Result.constraint_price`. Where a constraint sets a floor, `draft` loses the price of `min_rate`."""
    table = structure.table
    sources = structure.sources
    drafted = draft.arrays
    assert table is not None
    assert sources is not None
    flat = len(drafted.code), table.present.size
    price = np.zeros((len(table.rows.term), flat[0]))
    floor_price = drafted.floor_price.reshape(flat)
    # A solver leaves out the limits that cannot bind under it, such as caps on weak users' rates.
    np.add.at(price, sources.limit_row, (np.nan_to_num(drafted.limit_price) / sources.limit_scale).T)
    if structure.floors is not None:
        own = flat_arrays(asked).min_rate.reshape(flat).copy()
        own[list(draft.row_prices)] = np.inf  # A conic solver has told the two apart already.
        _take_floor_prices(sources, structure.floors.reshape(-1, flat[1]), own, floor_price, price)
    price[:, np.isnan(floor_price).all(axis=1)] = np.nan
    for b, row_price in draft.row_prices.items():
        price[:, b] = row_price if drafted.code[b] < INFEASIBLE else np.nan

    prices = []
    first = 0
    for term, shapes in zip(asked.constraints, table.shapes, strict=True):
        count = sum(map(math.prod, shapes))
        shape = asked.batch_shape + (shapes[0] if len(shapes) == 1 else (count,))
        prices.append(in_own_unit(term, price[first : first + count].T.reshape(shape))[()])
        first += count
    return tuple(prices)


def _take_floor_prices(
    sources: Sources, highest: Floats, own: Floats, floor_price: Floats, price: Floats
) -> None:
    """Move each user's `floor_price` (B, L K) to the first row that sets a floor above its `own`."""
    floors = zip(
        sources.floor_row, sources.floor_scale, sources.floor_user, sources.floor_level.T, strict=True
    )
    for row, scale, user, level in floors:
        sets_it = (level >= highest[:, user]) & (level > own[:, user])
        price[row, sets_it] += floor_price[sets_it, user] / scale
        floor_price[sets_it, user] *= 0.0
