"""The prices at the end of a climb: the multipliers of a convex step from there."""

import copy
from dataclasses import replace

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.lifting import Form
from noma_opt.model.terms.ranges import balanced_sizes, gross
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.meter import Meter
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.step import Step
from noma_opt.solvers.draft import Draft

_SHORT_RADIUS = 1e-3
_OPENING = 1e-4  # As an SNR: small enough for a slope at 0, and large enough for a solver to see.
_UNSEEN = 1e-8  # Of the objective's slope: a row that is worth less has a multiplier of mere noise.


def claim_prices(meter: Meter, solver: str, climb: Climb, draft: Draft) -> None:
    """Give `draft` the prices at the best point of `climb`, which has converged or is proved optimal."""
    runner = Runner(solver, replace(meter.options, time_limit=None, verbose=False))
    assert climb.best is not None
    step = climb.last_step if climb.converged else None
    step = step or Climb(meter, runner, climb.best, _SHORT_RADIUS).first_step()
    if step is None:
        return
    row_price = step.row_price
    if (opening := _openings(meter, step)).any():
        wider = _widened(meter, opening)
        reopened = Climb(wider, runner, wider.measure(climb.best.power, climb.best.x)).run().best
        if reopened is not None and (there := Climb(wider, runner, reopened, _SHORT_RADIUS).first_step()):
            row_price = np.where(opening > 0, there.row_price, row_price)
    draft.row_prices[0] = row_price
    draft.arrays.cap_price[0] = step.cap_price
    draft.arrays.floor_price[0] = step.floor_price.reshape(meter.floor.shape)


def _openings(meter: Meter, step: Step) -> Floats:
    """What to add to each row that is too narrow for `step` to have priced it; 0 for the other rows.

    The multiplier of a limit of 0 is any number above its slope. The slope is found with the limit just open.
    """
    table, rows = meter.table, meter.table.rows
    if not np.isfinite(meter.narrow).any():
        return np.zeros(len(rows.term))
    faint_power = _OPENING * np.minimum(meter.cap, meter.least_noise[:, 0])
    faint_rate = np.full(meter.floor.size, _OPENING)
    faint = np.concatenate([faint_rate, faint_power, np.repeat(faint_power, meter.floor.shape[1])])
    opening = np.abs(rows.weight) @ balanced_sizes(table, faint)
    reached = np.nan_to_num(np.abs(step.reached.x), posinf=0.0)
    size = gross(Form(rows.weight, rows.constant), reached)
    holds_down = rows.is_equality | (rows.weight <= 0).all(axis=1)
    is_unseen = np.abs(step.row_price) * size <= _UNSEEN * step.scale
    return np.where(holds_down & is_unseen & (size < opening), opening, 0.0)


def _widened(meter: Meter, opening: Floats) -> Meter:
    """The same problem, with `opening` more room in each row."""
    table, rows = copy.copy(meter.table), meter.table.rows
    direction = np.where((rows.weight <= 0).all(axis=1), 1.0, -1.0)
    table.rows = rows._replace(constant=rows.constant + direction * opening)
    # The rows hold the linear limits as well.
    native = meter.native._replace(limit=np.full(meter.native.limit.shape, np.inf))
    return Meter(meter.problem, replace(meter.structure, table=table, native=native), meter.options)
