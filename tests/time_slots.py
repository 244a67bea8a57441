"""Time division stated afresh, for the tests of its solvers: a conic program, and brute force for pairs."""

import numpy as np
from scipy.optimize import minimize_scalar


def least_energy(gain, floor, length, evm=0.0):
    """(..., L): the average watts that the floors take in slots of this `length` (..., K)."""
    with np.errstate(all="ignore"):
        sinr = 2 ** (floor / length[..., None, :]) - 1
        power = np.where(evm**2 * sinr < 1, sinr / (1 - evm**2 * sinr) / gain, np.inf)
    return (power * length[..., None, :]).sum(axis=-1)


def rates(gain, power, length, evm=0.0):
    return length * np.log2(1 + gain * power / (1 + evm**2 * gain * power))


def by_cvxpy(gain, floor, cap, circuit_power, per_power, length=None):
    """The optimum in the energies and the lengths, by Charnes and Cooper's change of variables."""
    import cvxpy as cp

    scale, time = cp.Variable(nonneg=True), cp.Variable(gain.shape[1], nonneg=True)
    share, snr = cp.Variable(gain.shape, nonneg=True), gain * cap[:, None]
    times = cp.vstack([time] * len(gain))
    nats = cp.multiply(times, np.log(snr)) - cp.rel_entr(times, times / snr + share)
    constraints = [nats >= scale * floor * np.log(2), cp.sum(share, axis=1) <= scale]
    constraints.append(cp.sum(time) == scale if length is None else time == scale * length)
    consumption = cap @ cp.sum(share, axis=1) / 0.38 + circuit_power * scale
    constraints.append((consumption if per_power else scale) == 1)
    return cp.Problem(cp.Maximize(cp.sum(nats) / np.log(2)), constraints).solve(solver="CLARABEL")


def best_over_lengths(value_at, points=41, tolerance=1e-9):
    """The most that `value_at` gives any two lengths: on a grid, and then around its best point."""

    def loss(first):
        return -np.nan_to_num(value_at([first, 1 - first]))

    grid = np.linspace(1e-5, 1 - 1e-5, points)
    at = int(np.argmin([loss(first) for first in grid]))
    around = grid[max(at - 1, 0)], grid[min(at + 1, points - 1)]
    refined = minimize_scalar(loss, bounds=around, method="bounded", options={"xatol": tolerance})
    return -min(refined.fun, loss(grid[at]))
