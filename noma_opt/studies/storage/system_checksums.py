"""Checksums of the gains that a scheme's own `users` and `precoder` functions lead to.

Saved rows show a change in those functions, unless a `time_limit` may have cut the rows short.
"""

import json
import math

import numpy as np

from noma_opt.studies.definition import Study
from noma_opt.studies.evaluate import Evaluator
from noma_opt.system.scenario import Scenario
from noma_opt.system.system import System

SystemChecksums = dict[str, list[float]]
"""For each scenario of a scheme, by the parameters that are not at their defaults: a number for each drop."""

_DROPS = 8
_TOLERANCE = 1e-6  # Relative. Another BLAS rounds an ill-conditioned precoder differently.


def system_checksums(study: Study) -> list[SystemChecksums]:
    """Those of each scheme; none for a scheme without both a `time_limit` and such a function."""
    found: list[SystemChecksums] = [{} for _ in study.schemes]
    timed = [
        at
        for at, scheme in enumerate(study.schemes)
        if scheme.time_limit and (callable(scheme.users) or callable(scheme.precoder))
    ]
    if not timed:
        return found
    evaluator, snapshots = Evaluator(study), study.snapshots()
    drops = range(min(_DROPS, study.drop_count()))
    for at in timed:
        for row in range(at, len(evaluator.scenarios), len(study.schemes)):
            scenario = evaluator.scenarios[row]
            given = {
                name: value for name, value in vars(scenario).items() if value != getattr(Scenario, name)
            }
            systems = (evaluator.system(row, drop, snapshots) for drop in drops)
            found[at][json.dumps(given, sort_keys=True)] = list(map(_checksum, systems))
    return found


def _checksum(system: System | None) -> float:
    """A weighted sum of the links' capacities, in which what zero-forcing leaves by rounding is nothing."""
    if system is None:
        return 0.0
    capacity = np.log1p(system.gain.ravel() * system.scenario.total_power)
    return float(capacity @ np.linspace(1, 2, len(capacity)))


def systems_agree(first: SystemChecksums, second: SystemChecksums) -> bool:
    """Whether the gains are the same, at the points and drops for which both are known."""
    pairs = (
        pair for key in first.keys() & second.keys() for pair in zip(first[key], second[key], strict=False)
    )
    return all(math.isclose(old, new, rel_tol=_TOLERANCE) for old, new in pairs)
