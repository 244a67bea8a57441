"""The convex form of the paper's downlink (docs/conic-solvers.md#the-convex-form-of-clusters).

It bounds each cluster's sum rate by what the cluster reaches when its head takes all spare power. For
head-first terms that loses nothing, and the solution is the global optimum. For others it is a relaxation.
"""

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import network_arrays
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.conic.clusters import Clusters
from noma_opt.solvers.conic.program import Affine, Program
from noma_opt.solvers.conic.rate_cones import needs_power, under_log1p
from noma_opt.solvers.conic.rate_matrices import RateMatrices
from noma_opt.solvers.conic.term_cones import Scaling

_CROWDED_HEAD_SHARE = 1e-2
"""Of its cluster's power: the unit of a head to which the guessed interference leaves nothing.

At the optimum the other clusters may well send less, and the head lie far above its least power.
"""


def cluster_scaling(clusters: Clusters, cluster_power: Floats) -> Scaling:
    """A first guess, at which the heads take what is to spare of `cluster_power`."""
    problem = clusters.problem
    layout = problem.layout
    power = np.maximum(clusters.to_heads(cluster_power), clusters.least).ravel()
    power = np.minimum(power, problem.narrow[layout.power])
    rate = np.maximum(np.minimum(problem.rows.stream_rates(power), problem.high[layout.rate]), problem.floor)
    alone = np.log1p(cluster_power[:, None] / clusters.least_noise) / LN2
    most_rate = np.minimum(alone, rate.reshape(clusters.shape).max(axis=1, keepdims=True) + 1)
    size = np.concatenate([most_rate.ravel(), cluster_power, cluster_power @ problem.rows.sends])
    return Scaling(np.minimum(size, problem.narrow), problem.columns_with(rate, power), is_guess=True)


def relax_clusters(clusters: Clusters, tighten: bool, program: Program, scaling: Scaling) -> Affine:
    """Add what ties the columns of `v` together, and return them.

    Args:
        tighten: Add what only terms that are not head-first need.
    """
    problem = clusters.problem
    layout = problem.layout
    sends = problem.rows.sends
    users = clusters.shape[1]
    size = scaling.size[layout.cluster_power]
    surplus = program.variables(len(problem.floor)) * (scaling.size[layout.rate] * problem.reachable)
    rate = surplus + problem.floor

    # The powers if each head took all that its cluster has to spare, and SIC were perfect.
    ideal = problem.rows
    if problem.given.sic_residual:
        ideal = RateMatrices(network_arrays(problem.given)._replace(sic_residual=0.0))
    sizes = np.array([np.maximum(size, problem.least_transmitted), size])
    at_feasible_size, at_size = clusters.to_heads(sizes)
    unit = np.maximum(at_feasible_size, clusters.least)
    unit = np.maximum(unit, np.minimum(clusters.least_noise, size[:, None] / users))
    if scaling.is_guess:
        is_crowded_out = at_size[:, 0] < clusters.least[:, 0]
        unit[:, 0] = np.maximum(unit[:, 0], _CROWDED_HEAD_SHARE * size * is_crowded_out)
    unit[:, 1:] *= clusters.floor[:, 1:] > 0
    virtual = program.variables(unit.size) * unit.ravel()
    cluster_power = sends @ virtual
    spare = _above_floors(ideal, virtual)
    is_sent = problem.is_sent[ideal.stream]
    program.require(Affine.stack([surplus, virtual, spare[is_sent], problem.cap - cluster_power]))

    heads = np.flatnonzero(clusters.reachable[:, 0] & (size > 0))
    head_gain = clusters.gain[heads, 0, heads]
    at_floor = clusters.least_noise[heads, 0] * (1 + ideal.floor_sinr[heads * users]) * head_gain
    snr = spare[ideal.table.first_row[heads * users]] / at_floor
    under_log1p(program, (sends @ surplus)[heads] * LN2, snr, unit[heads, 0] * head_gain / at_floor)

    power = virtual
    if problem.table.uses_power:
        power = _own_powers(clusters, program, scaling, rate, cluster_power)
    if tighten:
        if problem.given.sic_residual:
            program.require(cluster_power - problem.least_transmitted)
        chosen = (clusters.reachable.sum(axis=1) > 1) & (size > 0)
        served = clusters.reachable & chosen[:, None]
        needs_power(program, rate, cluster_power[chosen], clusters.least_noise, served, size[chosen])
    return Affine.stack([rate, cluster_power, power])


def _own_powers(
    clusters: Clusters, program: Program, scaling: Scaling, rate: Affine, cluster_power: Affine
) -> Affine:
    """The users' true powers, for terms that tell them apart. Each bounds its rate as if all were least."""
    problem = clusters.problem
    rows = problem.rows
    size = scaling.size[problem.layout.power]
    power = program.variables(len(size)) * (size * problem.is_sent)
    program.require(rows.sends @ power - cluster_power, equal=True)
    spare = _above_floors(rows, power)[problem.is_sent[rows.stream]]
    program.require(Affine.stack([power - rows.least_power, spare]))
    live = problem.reachable & (size > 0)
    level = problem.least_level[live]
    under_log1p(program, rate[live] * LN2, power[live] / level, size[live] / level)
    return power


def _above_floors(rows: RateMatrices, power: Affine) -> Affine:
    """For each row, how far the signal lies above what the floor takes, in units of the noise."""
    sinr = rows.floor_sinr[rows.stream]
    return power[rows.stream] * rows.signal - (sinr[:, None] * rows.heard) @ power - sinr
