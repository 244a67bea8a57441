"""The rate model in closed form, for the paper's downlink without distortion. Its fast paths use this.

With cluster powers q and the SIC residual ε:

    n[l,k]    = max over m ≤ k of (1 + Σ_{j≠l} gain[l,m,j] q[j]) / gain[l,m,l]
    rate[l,k] = log2(1 + p[l,k] / (Σ_{m<k} p[l,m] + ε Σ_{m>k} p[l,m] + n[l,k]))

n is the *referred noise*: noise and other beams, in watts of the own beam, at the worst of the users that
must decode user k's signal.
"""

import math

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.compiled.lanes import any_lane, lane, select, width, with_lane
from noma_opt.model.rate_table import LN2


@in_place_kernel
def log_one_plus(x: float) -> float:
    """ln(1 + x). From 1 on, the logarithm of the sum is as exact as log1p, and quicker."""
    for index in range(width(x)):
        each = lane(x, index)
        x = with_lane(x, index, math.log(1 + each) if each >= 1 else math.log1p(each))
    return x


@in_place_kernel
def heard_noise(gain: Floats, cluster_power: Floats, l: int, m: int) -> float:
    """Noise and other beams at user `m` of cluster `l`, over its own gain; infinite if that is zero."""
    heard = 1.0
    for j in range(len(cluster_power)):
        if j != l:
            heard += gain[l, m, j] * cluster_power[j]
    return select(gain[l, m, l] > 0, heard / gain[l, m, l], np.inf)


@in_place_kernel
def fill_noise(gain: Floats, cluster_power: Floats, noise: Floats) -> None:
    """Fill `noise` (L, K) with n."""
    for l in range(gain.shape[0]):
        worst = 0.0
        for k in range(gain.shape[1]):
            worst = max(worst, heard_noise(gain, cluster_power, l, k))
            noise[l, k] = worst


@kernel
def referred_noise(gain: Floats, cluster_power: Floats) -> Floats:
    noise = np.empty((gain.shape[0], gain.shape[1]))
    fill_noise(gain, cluster_power, noise)
    return noise


@in_place_kernel
def fill_totals(power: Floats, cluster_power: Floats) -> None:
    """Fill `cluster_power` with q, the sum of each row of `power`."""
    for l in range(power.shape[0]):
        total = 0.0
        for k in range(power.shape[1]):
            total += power[l, k]
        cluster_power[l] = total


@kernel
def cluster_totals(power: Floats) -> Floats:
    cluster_power = np.empty(power.shape[0])
    fill_totals(power, cluster_power)
    return cluster_power


@in_place_kernel
def fill_rates(
    gain: Floats, power: Floats, cluster_power: Floats, sic_residual: float, rate: Floats
) -> float:
    """Fill `rate` (L, K), where `cluster_power` holds the totals of `power`, and return the sum rate."""
    clusters, users = power.shape
    for l in range(clusters):
        noise = 0.0
        for k in range(users):
            disturbance = noise = max(noise, heard_noise(gain, cluster_power, l, k))
            for m in range(users):
                if m != k:
                    disturbance += power[l, m] if m < k else sic_residual * power[l, m]
            rate[l, k] = power[l, k] / disturbance
    sum_rate = 0.0
    for l in range(clusters):  # In a loop of their own, the logarithms do not wait for the divisions.
        for k in range(users):
            rate[l, k] = log_one_plus(rate[l, k]) / LN2
            sum_rate += rate[l, k]
    return sum_rate


@kernel
def user_rates(gain: Floats, power: Floats, sic_residual: float, rate: Floats) -> float:
    """`fill_rates`, from the powers alone."""
    return fill_rates(gain, power, cluster_totals(power), sic_residual, rate)


@kernel
def batch_rates(
    start: int, stop: int, gain: Floats, power: Floats, sic_residual: float, rate: Floats
) -> None:
    """`fill_rates` over the first axis."""
    cluster_power = np.empty(power.shape[1])
    for b in range(start, stop):
        fill_totals(power[b], cluster_power)
        fill_rates(gain[b], power[b], cluster_power, sic_residual, rate[b])


@in_place_kernel
def fill_sinr(rate: Floats, sinr: Floats) -> None:
    """Fill `sinr` with 2^rate − 1, which each entry of `rate` (L, K) takes. Floors are often all alike."""
    last_rate = np.nan
    last_sinr = np.nan
    for l in range(rate.shape[0]):
        for k in range(rate.shape[1]):
            if any_lane(rate[l, k] != last_rate):
                last_rate = last_sinr = rate[l, k]
                for index in range(width(last_rate)):
                    last_sinr = with_lane(last_sinr, index, math.expm1(LN2 * lane(last_rate, index)))
            sinr[l, k] = last_sinr


@kernel
def sinr_for(rate: Floats) -> Floats:
    sinr = np.empty(rate.shape)
    fill_sinr(rate, sinr)
    return sinr


@in_place_kernel
def reachable_users(gain: Floats, l: int) -> int:
    """How many users of cluster `l` come before the first that hears nothing of its beam."""
    for k in range(gain.shape[1]):
        if gain[l, k, l] == 0:
            return k
    return gain.shape[1]
