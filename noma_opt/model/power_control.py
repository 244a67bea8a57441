"""The least powers that reach given SINRs in any network, exactly (docs/networks.md#feasibility).

They are the fixed point of p[s] = SINR[s] · max over the rows of s of D_c(p). Once it is settled which row
attains each max, that reads p = b + B p with B ≥ 0. Policy iteration alternates between this linear system
and the choice of rows, and rises to the fixed point in a few rounds.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.linear_algebra import factor_m_matrix, solve_factored
from noma_opt.model.rate_table import NetworkArrays, RateTable, sinr_of_rate, worst_row

_SPARE_ROUNDS = 20  # The powers rise strictly, so only rounding between tied rows could use these up.


class Policy(NamedTuple):
    """A choice of one row for each stream, and its linear system.

    Attributes:
        row: (S,).
        factors: (S, S), I − B as its LU factors.
    """

    row: Ints
    factors: Floats


@kernel
def new_policy(streams: int) -> Policy:
    return Policy(row=np.zeros(streams, np.int64), factors=np.empty((streams, streams)))


@in_place_kernel
def choose_rows(table: RateTable, power: Floats, policy: Policy) -> bool:
    """Choose each stream's worst row at `power`, and say whether any choice changed."""
    changed = False
    for stream in range(len(power)):
        row = worst_row(table, stream, power)[0]
        changed = changed or row != policy.row[stream]
        policy.row[stream] = row
    return changed


@in_place_kernel
def solve_policy(table: RateTable, sinr: Floats, policy: Policy, power: Floats) -> bool:
    """Fill `power` so that the chosen rows have their `sinr`, and say whether that can be done."""
    for stream in range(len(sinr)):
        row = policy.row[stream]
        power[stream] = sinr[stream] * table.noise[row] if sinr[stream] > 0 else 0.0
        for j in range(len(sinr)):
            policy.factors[stream, j] = -sinr[stream] * table.coupling[row, j]
        policy.factors[stream, stream] += 1.0
    if not factor_m_matrix(policy.factors):
        return False
    solve_factored(policy.factors, power)
    is_finite = True
    for stream in range(len(sinr)):
        is_finite = is_finite and power[stream] < np.inf
    return is_finite


@in_place_kernel
def fill_least_powers(table: RateTable, sinr: Floats, policy: Policy, power: Floats) -> bool:
    """Replace `power`, a guess, by the least that gives each stream its `sinr`; say whether any does."""
    choose_rows(table, power, policy)
    for _ in range(_SPARE_ROUNDS + len(sinr)):
        if not solve_policy(table, sinr, policy, power):
            return False
        if not choose_rows(table, power, policy):
            break
    return True


@kernel
def least_powers(table: RateTable, sinr: Floats) -> Floats:
    """(S,), the least powers that give each stream its `sinr`; all NaN if none do."""
    power = np.zeros(len(sinr))
    if not fill_least_powers(table, sinr, new_policy(len(sinr)), power):
        power.fill(np.nan)
    return power


@kernel
def floor_sinrs(arrays: NetworkArrays, b: int) -> Floats:
    """(S,), the SINRs that meet the floors of problem `b`, in which each user has one stream."""
    wiring = arrays.wiring
    sinr = np.empty(len(wiring.band))
    for stream in range(len(sinr)):
        sinr[stream] = sinr_of_rate(arrays.min_rate[b, wiring.owner[stream]] / wiring.band[stream])
    return sinr
