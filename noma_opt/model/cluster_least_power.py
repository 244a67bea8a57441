"""The least powers that reach given SINRs, exactly.

They are the fixed point of p[l,k] = sinr[l,k] (Σ_{m<k} p[l,m] + ε Σ_{m>k} p[l,m] + n[l,k](q)). Once it is
settled which *decoder* attains each max in n, that reads q = b + B q with B ≥ 0. Policy iteration alternates
between this linear system and the choice of decoders, and rises to the fixed point in a few rounds.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.compiled.lanes import any_lane, select
from noma_opt.linear_algebra import factor_m_matrix, solve_factored
from noma_opt.model.cluster_rates import heard_noise
from noma_opt.model.power_control import (
    FITTING_TOLERANCE,
    MAX_FITTING_STEPS,
    SPARE_ROUNDS,
    chord_to_caps,
    is_within_caps,
)


class FixedPoint(NamedTuple):
    """The fixed point. The other fields mean nothing unless it `exists`."""

    exists: bool
    cluster_power: Floats
    decoder: Ints
    """(L, K): the user that attains the max in n[l,k]."""
    factors: Floats
    """I − B as its LU factors."""


@in_place_kernel
def choose_decoders(gain: Floats, cluster_power: Floats, decoder: Ints, noise: Floats) -> bool:
    """Fill `noise` with n, point `decoder` at the users that attain it, and say whether any entry changed."""
    changed = False
    for l in range(gain.shape[0]):
        worst = 0.0
        worst_user = 0
        for k in range(gain.shape[1]):
            heard = heard_noise(gain, cluster_power, l, k)
            worst_user = select(heard > worst, k, worst_user)
            worst = max(worst, heard)
            changed |= worst_user != decoder[l, k]
            decoder[l, k] = worst_user
            noise[l, k] = worst
    return changed


@in_place_kernel
def linear_system(
    gain: Floats, sinr: Floats, sic_residual: float, decoder: Ints, matrix: Floats, constant: Floats
) -> None:
    """Fill `matrix` with I − B and `constant` with b."""
    clusters = len(gain)
    for l in range(clusters):
        constant[l] = 0.0
        for j in range(clusters):
            matrix[l, j] = 1.0 if j == l else 0.0
        carried = 1.0  # What a watt for user k grows to, once the later users rise above it.
        for k in range(gain.shape[1] - 1, -1, -1):
            share = sinr[l, k] / (1 + sinr[l, k] * sic_residual)
            for m in range(k + 1):
                decodes = (decoder[l, k] == m) & (share > 0)
                if any_lane(decodes):
                    weight = select(decodes, carried * share / gain[l, m, l], 0.0)
                    residue = select(decodes, carried * share * sic_residual, 0.0)
                    constant[l] += weight
                    for j in range(clusters):
                        matrix[l, j] -= weight * gain[l, m, j] if j != l else residue
            carried *= 1 + share * (1 - sic_residual)


@in_place_kernel
def solve_for_decoders(
    gain: Floats, sinr: Floats, sic_residual: float, decoder: Ints, factors: Floats, cluster_power: Floats
) -> bool:
    """Fill `factors` and `cluster_power` with the fixed point for these decoders; say whether it exists."""
    linear_system(gain, sinr, sic_residual, decoder, factors, cluster_power)
    exists = factor_m_matrix(factors)
    if any_lane(exists):
        solve_factored(factors, cluster_power)
        for l in range(len(cluster_power)):
            exists &= cluster_power[l] < np.inf
    return exists


@kernel
def least_power(gain: Floats, sinr: Floats, sic_residual: float) -> FixedPoint:
    """The least cluster powers at which every user has its `sinr` (L, K)."""
    clusters, users = sinr.shape
    cluster_power = np.zeros(clusters)
    decoder = np.zeros((clusters, users), np.int64)
    factors = np.empty((clusters, clusters))
    noise = np.empty((clusters, users))
    choose_decoders(gain, cluster_power, decoder, noise)
    for _ in range(SPARE_ROUNDS + clusters * users):
        exists = solve_for_decoders(gain, sinr, sic_residual, decoder, factors, cluster_power)
        if not exists or not choose_decoders(gain, cluster_power, decoder, noise):
            break
    return FixedPoint(exists, cluster_power, decoder, factors)


@in_place_kernel
def within_caps(least: FixedPoint, cap: Floats) -> bool:
    """Whether the fixed point exists and fits under `cap` (L,)."""
    return least.exists and is_within_caps(least.cluster_power, cap)


@in_place_kernel
def split_power(
    gain: Floats, sinr: Floats, sic_residual: float, cluster_power: Floats, power: Floats
) -> None:
    """Fill `power` (L, K) with what gives each user its `sinr` while the beams carry `cluster_power`."""
    for l in range(sinr.shape[0]):
        earlier = 0.0
        noise = 0.0
        for k in range(sinr.shape[1]):
            power[l, k] = 0.0
            noise = max(noise, heard_noise(gain, cluster_power, l, k))
            if sinr[l, k] > 0:
                heard = earlier * (1 - sic_residual) + sic_residual * cluster_power[l] + noise
                power[l, k] = heard * sinr[l, k] / (1 + sinr[l, k] * sic_residual)
            earlier += power[l, k]


@kernel
def _between(floor: Floats, wanted: Floats, step: float) -> Floats:
    sinr = np.empty(floor.shape)
    for l in range(floor.shape[0]):
        for k in range(floor.shape[1]):
            sinr[l, k] = floor[l, k] + step * max(wanted[l, k] - floor[l, k], 0.0)
    return sinr


@kernel
def fit_within_caps(
    gain: Floats, floor: Floats, wanted: Floats, sic_residual: float, cap: Floats, power: Floats
) -> float:
    """Fill `power` for the SINRs as far from `floor` toward `wanted` as the caps allow; return that step.

    The floors must be feasible. This is `power_control.powers_toward` for clusters.
    """
    low, high = 0.0, 1.0
    beyond = least_power(gain, _between(floor, wanted, high), sic_residual)
    if within_caps(beyond, cap):
        low = high
        inside = beyond
    else:
        inside = least_power(gain, floor, sic_residual)
    for attempt in range(MAX_FITTING_STEPS):
        if high - low <= FITTING_TOLERANCE * high:
            break
        fraction = 0.5
        if beyond.exists and attempt % 2 == 0:
            fraction = chord_to_caps(inside.cluster_power, beyond.cluster_power, cap)
            if fraction <= FITTING_TOLERANCE:
                break
        step = low + fraction * (high - low)
        trial = least_power(gain, _between(floor, wanted, step), sic_residual)
        if within_caps(trial, cap):
            low = step
            inside = trial
        else:
            high = step
            beyond = trial
    split_power(gain, _between(floor, wanted, low), sic_residual, inside.cluster_power, power)
    return low
