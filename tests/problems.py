"""Seeded random problems, for the tests and the benchmarks."""

import numpy as np

import noma_opt as no


def typical_gains(rng, count, clusters=8, users=2):
    """Zero-forcing gains like those of the default cell: heads at 1e4 to 1e7 per watt, the others weaker."""
    shape = (count, clusters, users)
    own = 10 ** rng.uniform(4, 7, (count, clusters, 1)) * 10 ** -rng.uniform(-0.1, 1.5, shape).cumsum(-1)
    own *= 10 ** rng.uniform(0.5, 1, (count, clusters, 1))
    gain = own[..., None] * 10 ** rng.uniform(-4, -1, (*shape, clusters)) * min(1, 8 / clusters)
    gain[:, :, 0] = 0
    index = np.arange(clusters)
    gain[:, index, :, index] = own.transpose(1, 0, 2)
    return gain


def extreme_arguments(rng, count, clusters, users):
    """The arguments of `Problem` for a hostile batch.

    Own gains span 1 to 1e12 in any order, caps 1 µW to 100 W, and floors 0 to 6. A quarter of the problems
    are in single precision, with the leak into the heads that complex64 zero-forcing leaves. A quarter have
    their caps within 1e-6 of the least power, on either side.
    """
    shape, index = (count, clusters, users), np.arange(clusters)
    lowest = rng.uniform(0, 12, (count, 1, 1))
    own = 10 ** (lowest + (12 - lowest) * rng.random((count, 1, 1)) ** 0.5 * rng.random(shape))
    ordered = rng.random(count) < 0.5
    own[ordered] = -np.sort(-own[ordered])
    floors = rng.uniform(0, 6, shape) * rng.choice([0.1, 0.5, 1], (count, 1, 1)) * (rng.random(shape) > 0.2)
    # Coupling is drawn relative to what the floors can bear, or nearly every problem would be infeasible.
    bearable = 2 ** -floors[..., 1:].sum(-1)[..., None, None] / clusters
    coupling = 10 ** (rng.uniform(-3, 1.5, (count, 1, 1, 1)) - rng.uniform(0, 2, (*shape, clusters)))
    gain = own[..., None] * coupling * bearable
    single = rng.random(count) < 0.25
    leak = np.finfo(np.float32).eps ** 2 * rng.exponential(size=(count, clusters, clusters))
    gain[:, :, 0] = own[:, :, :1] * leak * single[:, None, None]
    gain[:, index, :, index] = own.transpose(1, 0, 2)
    gain[single] = gain[single].astype(np.float32)

    highest = rng.uniform(-6, 2, (count, 1))
    caps = 10 ** np.maximum(highest - rng.uniform(0, 2, (count, clusters)), -6)
    need = no.check_feasibility(no.Problem(gain, floors)).least_power.sum(-1)
    edge = need * (1 + rng.choice([-1, 1], (count, 1)) * 10 ** rng.uniform(-9, -6, (count, clusters)))
    is_tight = (rng.random((count, 1)) < 0.25) & (rng.random((count, clusters)) < 0.6)
    caps = np.where(is_tight, np.fmax(caps, 2 * need), caps)
    caps = np.where(is_tight & (edge >= 1e-6) & (edge <= 100), edge, caps).clip(1e-6, 100)
    return {
        "gain": gain,
        "min_rate": floors,
        "max_cluster_power": caps,
        "circuit_power": 10 ** rng.uniform(-2, 2.5, count),
        "amplifier_efficiency": rng.uniform(0.1, 1, count),
    }


def small_or_zero(rng, shape, ordinary):
    """`ordinary`, in which a quarter of the entries are 0 and a quarter 3 to 40 decades smaller."""
    kind = rng.integers(4, size=shape)
    return ordinary * np.select([kind == 0, kind == 1], [0.0, 10 ** rng.uniform(-40, -3, shape)], 1.0)


def degenerate_arguments(rng, count, clusters, users, limits=2):
    """The arguments of `Problem` for a batch full of zeros and tiny numbers, and a matrix and its limits.

    Floors, caps, the users' gains, the entries of the matrix (count, limits, L) and the limits are each tiny
    or 0 now and then, and so are whole rows. Most clusters that can have next to no power have no floors.
    """
    shape = (count, clusters, users)
    strength = np.where(rng.random(shape) < 0.3, small_or_zero(rng, shape, 1.0), 1.0)
    caps = np.maximum(small_or_zero(rng, shape[:2], 0.125), rng.choice([1e-30, 0.125], shape[:2]))
    matrix = rng.uniform(0.2, 2, (count, limits, clusters)) * (rng.random((count, limits, clusters)) < 0.5)
    limit = small_or_zero(rng, (count, limits), rng.uniform(0.01, 0.3, (count, limits)))
    is_starved = (caps < 1e-3) | ((matrix > 0) & (limit[..., None] < 1e-3)).any(1)
    is_weak = np.minimum.accumulate(strength, axis=-1) < 1
    has_floor = ~(is_starved[..., None] | is_weak) | (rng.random(shape) < 0.02)
    arguments = {
        "gain": typical_gains(rng, count, clusters, users) * strength[..., None],
        "min_rate": small_or_zero(rng, shape, 0.5) * has_floor,
        "max_cluster_power": caps,
    }
    return arguments, matrix, limit


def default_gains(count, **scenario):
    """The gains of the first `count` drops of the default cell in which all clusters are formed."""
    cell, gains, seed = no.Scenario(**scenario), [], 0
    while len(gains) < count:
        system, seed = no.build_system(cell, cell.simulate(seed)), seed + 1
        if len(system.users) == cell.clusters:
            gains.append(system.gain)
    return np.array(gains)


def random_subproblems(rng, count):
    """Feasible subproblems with gains from 1e1 to 1e9, caps from 1 mW to 10 W and λ from 0 to 50."""
    found = []
    while len(found) < count:
        gain = 10 ** rng.uniform(1, 9, 2)
        subproblem = no.Subproblem(
            np.sort(gain)[::-1] if rng.random() < 0.8 else gain,
            interference=[0, 10 ** rng.uniform(-2, 3) * (rng.random() < 0.8)],
            min_rate=rng.choice([0, 0.5, 1, 3], 2),
            max_cluster_power=10 ** rng.uniform(-3, 1),
            efficiency=rng.choice([0, rng.uniform(0, 5), rng.uniform(0, 50)]),
        )
        if subproblem.solve().status == "optimal":
            found.append(subproblem)
    return found
