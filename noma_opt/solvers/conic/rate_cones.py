"""Rates in a conic program: under a logarithm, summed over a superposition, and divided among users."""

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rate_table import LN2
from noma_opt.model.terms.table import ColumnLayout
from noma_opt.solvers.conic.program import SOC, Affine, Program

_FAINT_SNR = 5e-3  # Below it, an exponential cone is too coarse.
_LINEAR_SNR = 1e-9  # Below it, ln(1 + x) is x.


def under_log1p(program: Program, low: Affine, snr: Affine, typical: Floats) -> None:
    """`low` ≤ ln(1 + `snr`), for an `snr` of about the `typical` size.

    Near 0 the exponential cone is too coarse. There stands x − 3x² / (4x + 6), which is above ln(1 + x) for
    all x ≥ 0, and only by x⁴ / 36.
    """
    is_faint = typical < _FAINT_SNR
    level = 1 + typical[~is_faint]
    program.under_log(low[~is_faint] - np.log(level), (snr[~is_faint] + 1.0) / level)
    is_linear = typical < _LINEAR_SNR
    if is_linear.any():
        program.require(snr[is_linear] - low[is_linear])
    is_faint &= ~is_linear
    if is_faint.any():
        x = snr[is_faint]
        size = typical[is_faint]
        square = program.variables(len(x))
        divisor = x * (2 / 3) + 1.0
        cones = Affine.interleave([square + divisor, square - divisor, x * (2 / size)])
        program.confine(SOC, cones, [3] * len(x))
        program.require(x - square * (size**2 / 2) - low[is_faint])


def needs_power(
    program: Program, rate: Affine, power: Affine, noise: Floats, served: Floats, size: Floats
) -> None:
    """Eq. 17: the clusters with users `served` (L, K) have the `power` that `rate` takes under `noise`.

    That power is Σ_k (n_k − n_{k−1}) 2^(R_k + R_{k+1} + …) − n_last, and is about `size` for each of them.
    """
    users = noise.shape[1]
    chosen = np.flatnonzero(served.any(axis=1))
    noise = np.maximum.accumulate(np.where(served, noise, 0.0), axis=1)[chosen]
    unit = size + noise[:, -1]
    step = np.diff(noise, prepend=0.0)
    row, user = np.nonzero(step > 0)
    place = np.arange(len(rate))
    tails = (place // users == chosen[row, None]) & (place % users >= user[:, None])
    term = program.variables(len(row))
    program.under_log((LN2 * tails) @ rate + np.log(step[row, user] / unit[row]), term)
    sums = (row == np.arange(len(chosen))[:, None]).astype(float)
    program.require((power + noise[:, -1]) / unit - sums @ term)


def divided(program: Program, owns: Floats, stream_rate: Affine, most_rate: Floats) -> Affine:
    """(U,), the users' rates, with a variable for each share of a shared stream.

    Args:
        owns: (U, S), 1 where a user has a share in a stream.
        most_rate: (U,), what no share of a user is counted in more than.
    """
    is_shared = owns.sum(axis=0) > 1
    rate = (owns * ~is_shared) @ stream_rate
    if not is_shared.any():
        return rate
    user, stream = np.nonzero(owns * is_shared)
    size = np.maximum(stream_rate.slope, np.abs(stream_rate.constant))
    share = program.variables(len(user)) * np.minimum(size[stream], most_rate[user])
    program.require(share)
    of_stream = (np.flatnonzero(is_shared)[:, None] == stream).astype(float)
    program.require(of_stream @ share - stream_rate[is_shared], equal=True)
    return rate + (np.arange(len(owns))[:, None] == user).astype(float) @ share


def stacked_columns(
    layout: ColumnLayout, rate: Affine, transmitted: Affine, power: Affine, stream_rate: Affine
) -> Affine:
    """The columns of `v`."""
    return Affine.stack([rate, transmitted, power, stream_rate])[: layout.size]
