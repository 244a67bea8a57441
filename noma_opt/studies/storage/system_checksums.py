"""Checksums of what a scheme's own `network`, `users` and `precoder` functions lead to.

Saved rows show a change in those functions, unless a `time_limit` may have cut the rows short. A network also
has limits, which may bind in none of the rows that are checked.
"""

import json
import math
import zlib

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.model.network import Network
from noma_opt.studies.definition import Study
from noma_opt.studies.evaluate import Evaluator
from noma_opt.system.scenario import Scenario
from noma_opt.system.system import System

SystemChecksums = dict[str, list[float]]
"""For each scenario of a scheme, by the parameters that are not at their defaults: numbers, drop by drop."""

_DROPS = 8
_TOLERANCE = 1e-6  # Relative. Another BLAS rounds an ill-conditioned precoder differently.


def system_checksums(study: Study) -> list[SystemChecksums]:
    """Those of each scheme; none unless it has a `network`, or a `time_limit` and another such function."""
    found: list[SystemChecksums] = [{} for _ in study.schemes]
    checked = [
        at
        for at, scheme in enumerate(study.schemes)
        if scheme.network or (scheme.time_limit and (callable(scheme.users) or callable(scheme.precoder)))
    ]
    if not checked:
        return found
    evaluator, snapshots = Evaluator(study), study.snapshots()
    drops = range(min(_DROPS, study.drop_count()))
    for at in checked:
        for row in range(at, len(evaluator.scenarios), len(study.schemes)):
            scenario = evaluator.scenarios[row]
            given = {
                name: value for name, value in vars(scenario).items() if value != getattr(Scenario, name)
            }
            sums = found[at][json.dumps(given, sort_keys=True)] = []
            for drop in drops:
                if study.schemes[at].network:
                    sums += _network_checksums(evaluator.network(row, drop, snapshots))
                else:
                    sums.append(_checksum(evaluator.system(row, drop, snapshots)))
    return found


def _checksum(system: System | None) -> float:
    """A weighted sum of the links' capacities, in which what zero-forcing leaves by rounding is nothing."""
    if system is None:
        return 0.0
    return _weighted_sum(np.log1p(system.gain * system.scenario.total_power))


def _network_checksums(network: Network) -> list[float]:
    """Of its gains, as for a system; of its other numbers; and of its structure."""
    numbers: tuple[ArrayLike, ...] = (
        network.min_rate,
        network.max_power[np.isfinite(network.max_power)],
        network.band,
        network.sic_residual,
        network.amplifier_efficiency,
        network.circuit_power,
    )
    structure = json.dumps([network.decodes, network.owner, network.transmitter.tolist()])
    capacities = np.log1p(network.gain), np.log1p(network.distortion)
    return [*map(_weighted_sum, (*capacities, *numbers)), zlib.crc32(structure.encode())]


def _weighted_sum(values: ArrayLike) -> float:
    flat = np.ravel(values)
    return float(flat @ np.linspace(1, 2, len(flat)))


def systems_agree(first: SystemChecksums, second: SystemChecksums) -> bool:
    """Whether the gains are the same, at the points and drops for which both are known."""
    pairs = (
        pair for key in first.keys() & second.keys() for pair in zip(first[key], second[key], strict=False)
    )
    return all(math.isclose(old, new, rel_tol=_TOLERANCE) for old, new in pairs)
