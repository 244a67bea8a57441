"""The polytope G y ≤ r, y ≥ 0. Derived in docs/global-optimum.md, "The program".

Every user but the head sits at its floor. What is left to choose is how far to rise above the least cluster
powers q₀. Each variable y[i] in [0, 1] is such a rise, in units of the most that the caps and limits allow:

- the first L are each head's power above what its floor takes;
- the others are the rise of some n[l,k] above the decoder that attains it at q₀. They exist only where a
  *rival* decoder can overtake that one, which under the paper's gain order never happens.

So G and r are of order 1, however far apart the gains are and however little slack the caps leave.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.compiled.lanes import select, zeros_of
from noma_opt.linear_algebra import invert_factored
from noma_opt.model.base import Arrays
from noma_opt.model.cluster_least_power import FixedPoint, within_caps
from noma_opt.model.cluster_rates import heard_noise
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.solvers.limits import broken_limit

_LEAST_SLACK = 1e-14
"""The share of a cap or limit that is added where q₀ lies exactly on it, so that there is an interior."""
_SLACK_OF_ZERO_LIMIT = 1e-100
"""A limit of 0 has no scale, so this is the unit in which it is priced. No power comes of it: the clusters
under it are switched off. It is 1e-60 of the least noise that a problem can have."""
FILLS_ROW = 1 - 1e-12
"""An entry of G above this is 1 but for rounding: the variable fills that row on its own at y = 1."""


class Polytope(NamedTuple):
    """The feasible set, and the way back from y to watts.

    Attributes:
        matrix: (M, N), G. Its rows are the L caps, then the linear limits, then the rival decoders.
        rhs: (M,), r. It is 1 for the caps and the limits.
        cluster_watts: (L, N), Q in q = q₀ + Q y.
        head_watts: (L,), a head's extra watts at y = 1.
        cap_slack: (L,), the watts from q₀ to each cap.
        limit_slack: What is left of each linear limit at q₀.
    """

    matrix: Floats
    rhs: Floats
    cluster_watts: Floats
    head_watts: Floats
    cap_slack: Floats
    limit_slack: Floats


class _RivalDecoders(NamedTuple):
    """Entry r says that `decoder` can take over n[`cluster`, `user`], whose rise is y[`variable`]."""

    cluster: Ints
    user: Ints
    decoder: Ints
    variable: Ints


@kernel
def is_feasible(arrays: Arrays, b: int, native: NativeTerms, least: FixedPoint) -> bool:
    """Whether the `least` powers of problem `b` are within its caps and limits."""
    return within_caps(least, arrays.cap[b]) and broken_limit(native, b, least.cluster_power) < 0


@in_place_kernel
def growth_after(sinr: Floats, l: int, k: int) -> float:
    """Π_{j>k} γ[l,j]: the cluster's watts for each watt of user k, since later users must rise above it."""
    growth = 1.0
    for j in range(k + 1, sinr.shape[1]):
        growth *= 1 + sinr[l, j]
    return growth


@kernel
def new_polytope(
    sample: float, cap_slack: Floats, limit_slack: Floats, rows: int, variables: int
) -> Polytope:
    """Its numbers have as many lanes as `sample`."""
    clusters = len(cap_slack)
    return Polytope(
        matrix=zeros_of(sample, (rows, variables)),
        rhs=np.ones(rows),
        cluster_watts=zeros_of(sample, (clusters, variables)),
        head_watts=zeros_of(sample, (clusters,)),
        cap_slack=cap_slack,
        limit_slack=limit_slack,
    )


@in_place_kernel
def fill_slacks(
    cap: Floats,
    limit_matrix: Floats,
    limit: Floats,
    least_power: Floats,
    cap_slack: Floats,
    limit_slack: Floats,
) -> bool:
    """Fill in what is left of each cap and limit at q₀ = `least_power`. Says whether all have some left."""
    has_slack = True
    for l in range(len(cap)):
        cap_slack[l] = max(cap[l] - least_power[l], _LEAST_SLACK * cap[l])
        has_slack &= cap[l] > least_power[l]
    for row in range(len(limit)):
        left = limit[row]
        for l in range(len(cap)):
            left -= limit_matrix[row, l] * least_power[l]
        limit_slack[row] = select(limit[row] > 0, max(left, _LEAST_SLACK * limit[row]), _SLACK_OF_ZERO_LIMIT)
        has_slack &= left > 0
    return has_slack


@in_place_kernel
def is_switched_off(limit_matrix: Floats, limit: Floats, l: int) -> bool:
    """Whether a limit of 0 holds cluster `l` at no power."""
    is_off = False
    for row in range(len(limit)):
        is_off |= limit[row] == 0 and limit_matrix[row, l] > 0
    return is_off


@in_place_kernel
def fill_cap_and_limit_rows(sinr: Floats, limit_matrix: Floats, factors: Floats, polytope: Polytope) -> None:
    """Fill the heads' columns of Q, and of these rows of G, from the slacks and the `factors` of I − B."""
    matrix = polytope.matrix
    watts = polytope.cluster_watts
    clusters = len(factors)
    limits = len(limit_matrix)
    invert_factored(factors, watts)  # Column l: every cluster's extra watts for one extra watt in l.
    for j in range(clusters):
        per_slack = 1 / polytope.cap_slack[j]
        for l in range(clusters):
            matrix[j, l] = watts[j, l] * per_slack
    for row in range(limits):
        for l in range(clusters):
            used = 0.0
            for j in range(clusters):
                used += limit_matrix[row, j] * watts[j, l]
            matrix[clusters + row, l] = used / polytope.limit_slack[row]
    for l in range(clusters):  # Scale each column so that y = 1 fills its tightest row.
        tightest = 0.0
        for row in range(clusters + limits):
            tightest = max(tightest, matrix[row, l])
        unit = 1 / tightest
        for row in range(clusters + limits):
            matrix[row, l] *= unit
        for j in range(clusters):
            watts[j, l] *= unit
        polytope.head_watts[l] = unit / growth_after(sinr, l, 0)


@in_place_kernel
def _lead_per_watt(gain: Floats, l: int, rival: int, decoder: int, j: int) -> float:
    """How much more a watt on beam `j` adds to the noise of `rival` than of `decoder`, in cluster `l`."""
    if j == l:
        return 0.0
    return gain[l, rival, j] / gain[l, rival, l] - gain[l, decoder, j] / gain[l, decoder, l]


@in_place_kernel
def _lead(gain: Floats, least_power: Floats, l: int, rival: int, decoder: int) -> float:
    """The noise of `rival` less that of `decoder`, at q₀."""
    return heard_noise(gain, least_power, l, rival) - heard_noise(gain, least_power, l, decoder)


@in_place_kernel
def _greatest_lead(gain: Floats, least: FixedPoint, cap_slack: Floats, l: int, k: int, rival: int) -> float:
    """The most by which `rival` can overtake the decoder that attains n[l,k] at q₀, within the caps."""
    decoder = least.decoder[l, k]
    lead = _lead(gain, least.cluster_power, l, rival, decoder)
    for j in range(len(gain)):
        lead += max(_lead_per_watt(gain, l, rival, decoder, j), 0.0) * cap_slack[j]
    return lead


@kernel
def _rival_decoders(gain: Floats, sinr: Floats, least: FixedPoint, cap_slack: Floats) -> _RivalDecoders:
    clusters, users = sinr.shape
    most = clusters * users * (users - 1) // 2
    cluster = np.empty(most, np.int64)
    user = np.empty(most, np.int64)
    decoder = np.empty(most, np.int64)
    variable = np.empty(most, np.int64)
    count = 0
    next_variable = clusters
    for l in range(clusters):
        for k in range(1, users):
            count_before = count
            for m in range(k + 1):
                matters = sinr[l, k] > 0 and m != least.decoder[l, k]
                if matters and _greatest_lead(gain, least, cap_slack, l, k, m) > 0:
                    cluster[count] = l
                    user[count] = k
                    decoder[count] = m
                    variable[count] = next_variable
                    count += 1
            if count > count_before:
                next_variable += 1
    return _RivalDecoders(cluster[:count], user[:count], decoder[:count], variable[:count])


@in_place_kernel
def _fill_noise_columns(
    gain: Floats,
    sinr: Floats,
    least: FixedPoint,
    rivals: _RivalDecoders,
    polytope: Polytope,
    noise_watts: Floats,
) -> None:
    """A rise of n[l,k] acts as extra power in cluster l does, so its column is a share of the head's.

    Fills `noise_watts` (N,) with the rise at y = 1.
    """
    clusters = len(gain)
    for r in range(len(rivals.cluster)):
        l, k, i = rivals.cluster[r], rivals.user[r], rivals.variable[r]
        # The rise that takes as much power as the head's y = 1.
        affordable = (
            polytope.head_watts[l] * growth_after(sinr, l, 0) / (sinr[l, k] * growth_after(sinr, l, k))
        )
        possible = _greatest_lead(gain, least, polytope.cap_slack, l, k, rivals.decoder[r])
        noise_watts[i] = max(noise_watts[i], min(affordable, possible))
        share = noise_watts[i] / affordable
        for row in range(clusters + len(polytope.limit_slack)):
            polytope.matrix[row, i] = polytope.matrix[row, l] * share
        for j in range(clusters):
            polytope.cluster_watts[j, i] = polytope.cluster_watts[j, l] * share


@in_place_kernel
def _fill_rival_rows(
    gain: Floats, least: FixedPoint, rivals: _RivalDecoders, noise_watts: Floats, polytope: Polytope
) -> None:
    """Each says that n[l,k] rises by at least a rival's lead, and is scaled to a largest entry of 1."""
    matrix = polytope.matrix
    rows, variables = matrix.shape
    for r in range(len(rivals.cluster)):
        row = rows - len(rivals.cluster) + r
        l, k, i = rivals.cluster[r], rivals.user[r], rivals.variable[r]
        matrix[row, i] = -noise_watts[i]
        for j in range(len(gain)):
            slope = _lead_per_watt(gain, l, rivals.decoder[r], least.decoder[l, k], j)
            for column in range(variables):
                matrix[row, column] += slope * polytope.cluster_watts[j, column]
        lag = max(-_lead(gain, least.cluster_power, l, rivals.decoder[r], least.decoder[l, k]), 0.0)
        largest = max(lag, noise_watts[i])
        for column in range(variables):
            largest = max(largest, abs(matrix[row, column]))
        polytope.rhs[row] = lag / largest
        for column in range(variables):
            matrix[row, column] /= largest


@kernel
def build_polytope(
    gain: Floats, sinr: Floats, cap: Floats, limit_matrix: Floats, limit: Floats, least: FixedPoint
) -> Polytope:
    """The feasible set of a feasible problem, whose floors take `sinr` and are met at `least`."""
    cap_slack = np.empty(len(cap))
    limit_slack = np.empty(len(limit))
    fill_slacks(cap, limit_matrix, limit, least.cluster_power, cap_slack, limit_slack)
    rivals = _rival_decoders(gain, sinr, least, cap_slack)
    rows = len(cap) + len(limit) + len(rivals.variable)
    variables = rivals.variable[-1] + 1 if len(rivals.variable) else len(cap)
    polytope = new_polytope(0.0, cap_slack, limit_slack, rows, variables)
    fill_cap_and_limit_rows(sinr, limit_matrix, least.factors, polytope)
    noise_watts = np.zeros(variables)
    _fill_noise_columns(gain, sinr, least, rivals, polytope, noise_watts)
    _fill_rival_rows(gain, least, rivals, noise_watts, polytope)
    return polytope
