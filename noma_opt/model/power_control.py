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
from noma_opt.model.tolerances import ROUNDING

SPARE_ROUNDS = 20  # The powers rise strictly, so only rounding between tied rows could use these up.
FITTING_TOLERANCE = 1e-9  # Of the way from the floors to the wanted SINRs.
MAX_FITTING_STEPS = 100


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
        row = table.first_row[stream]
        if table.first_row[stream + 1] > row + 1:  # With one row, there is no level to work out.
            row, _ = worst_row(table, stream, power)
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
    for _ in range(SPARE_ROUNDS + len(sinr)):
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
def _toward(floor: Floats, wanted: Floats, step: float) -> Floats:
    sinr = np.empty(len(floor))
    for stream in range(len(sinr)):
        sinr[stream] = floor[stream] + step * max(wanted[stream] - floor[stream], 0.0)
    return sinr


@kernel
def _transmitted(transmitter: Ints, transmitters: int, power: Floats) -> Floats:
    sent = np.zeros(transmitters)
    for stream in range(len(power)):
        sent[transmitter[stream]] += power[stream]
    return sent


@in_place_kernel
def is_within_caps(sent: Floats, cap: Floats) -> bool:
    """Whether the watts `sent` (T,) fit under `cap`, but for rounding. NaN does not."""
    is_within = True
    for t in range(len(cap)):
        is_within = is_within and sent[t] <= cap[t] * (1 + ROUNDING)
    return is_within


@in_place_kernel
def chord_to_caps(used: Floats, needed: Floats, cap: Floats) -> float:
    """The share of the way from the watts `used` to those `needed` at which the first cap is reached."""
    fraction = 1.0
    for t in range(len(cap)):
        if needed[t] > max(cap[t] * (1 + ROUNDING), used[t]):
            fraction = min(fraction, (cap[t] - used[t]) / (needed[t] - used[t]))
    return fraction


@kernel
def powers_toward(table: RateTable, transmitter: Ints, cap: Floats, floor: Floats, wanted: Floats) -> Floats:
    """(S,), the least powers for the SINRs as far from `floor` toward `wanted` as `cap` (T,) allows.

    The least powers are convex in that step, so a chord never overshoots a cap. Chords alternate with
    halvings, which bring in the far end.
    """
    beyond = least_powers(table, _toward(floor, wanted, 1.0))
    needed = _transmitted(transmitter, len(cap), beyond)
    if is_within_caps(needed, cap):
        return beyond
    inside = least_powers(table, floor)
    used = _transmitted(transmitter, len(cap), inside)
    low, high = 0.0, 1.0
    for attempt in range(MAX_FITTING_STEPS):
        has_chord = attempt % 2 == 0 and not np.isnan(needed[transmitter[0]])
        fraction = chord_to_caps(used, needed, cap) if has_chord else 0.5
        if fraction <= FITTING_TOLERANCE or high - low <= FITTING_TOLERANCE * high:
            break
        step = low + fraction * (high - low)
        trial = least_powers(table, _toward(floor, wanted, step))
        sent = _transmitted(transmitter, len(cap), trial)
        if is_within_caps(sent, cap):
            low = step
            inside = trial
            used = sent
        else:
            high = step
            needed = sent
    return inside


@kernel
def floor_sinrs(arrays: NetworkArrays, b: int) -> Floats:
    """(S,), the SINRs that meet the floors of problem `b`, in which each user has one stream."""
    wiring = arrays.wiring
    sinr = np.empty(len(wiring.band))
    for stream in range(len(sinr)):
        sinr[stream] = sinr_of_rate(arrays.min_rate[b, wiring.owner[stream]] / wiring.band[stream])
    return sinr
