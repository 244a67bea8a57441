"""The prices of a local optimum, from its multipliers."""

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.draft import FlatDraft
from noma_opt.solvers.log_difference.capacity_bound import margins_at
from noma_opt.solvers.log_difference.formulation import Formulation
from noma_opt.solvers.log_difference.local_optimum import Summit
from noma_opt.solvers.log_difference.streams import Allocation


def report_prices(local: Formulation, best: Allocation, summit: Summit, drafted: FlatDraft) -> None:
    """Fill in the prices of `best`, whose multipliers are those of `summit`."""
    problem = local.problem
    b = problem.b
    consumption = problem.circuit + problem.cost * best.power.sum()
    level = problem.levels(best.power)
    signal = best.power[problem.stream_of_row]
    sinr_dual = np.zeros(len(level))
    sinr_dual[problem.live_rows] = summit.dual[local.rates.place]
    sinr_dual *= signal / (signal + level)  # The nats of a row for each unit of its ln SINR.
    drafted.sinr_price[b] = 0.0
    drafted.sinr_price[b, : len(level)] = sinr_dual / consumption

    dual = np.zeros(len(problem.linear.limit))
    dual[local.used_linear] = summit.dual[local.linear_rows]
    if (problem.most_power == 0).any():
        dual = np.maximum(dual, _duals_of_closed_limits(local, best, summit, sinr_dual / level))
    transmitters = drafted.cap_price.shape[1]
    users = drafted.floor_price.shape[1]
    prices = np.split(dual / consumption, [transmitters, len(dual) - users])
    drafted.cap_price[b], drafted.limit_price[b], drafted.floor_price[b] = prices


def _duals_of_closed_limits(
    local: Formulation, best: Allocation, summit: Summit, level_price: Floats
) -> Floats:
    """A limit of 0 has no multiplier. Its price is what the first bit under it would earn."""
    problem = local.problem
    on_power, on_share, limit = problem.linear
    stream = problem.stream_of_share
    margins = margins_at(local, summit.x, summit.dual, best.value)
    worst_level = np.maximum.reduceat(problem.levels(best.power), problem.table.first_row[:-1])
    is_heard = problem.noise < np.inf
    watts_per_bit = np.where(is_heard, LN2 * worst_level / problem.wiring.band, 0.0)[stream]
    watt_price = margins.watt_price + level_price @ problem.table.coupling
    profit = (margins.bit_weight - watts_per_bit * watt_price[stream]) * is_heard[stream]

    is_closed = (limit <= 0) & (on_share >= 0).all(axis=1)
    use_per_bit = (on_share + on_power[:, stream] * watts_per_bit) * is_closed[:, None]
    is_only_obstacle = (use_per_bit > 0) & (np.count_nonzero(use_per_bit, axis=0) == 1)
    return np.divide(profit, use_per_bit, out=np.zeros(use_per_bit.shape), where=is_only_obstacle).max(axis=1)
