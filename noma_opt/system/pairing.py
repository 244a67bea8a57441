"""The rules that choose clusters, and why they may find fewer than were asked for."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from noma_opt.compiled import Ints
from noma_opt.errors import InputError
from noma_opt.radio.candidates import random_candidates
from noma_opt.radio.precoding import ABSENT
from noma_opt.system.admission import admit_in_order, admit_required, select_as_paper
from noma_opt.system.cell import Cell
from noma_opt.system.channels import NoClustersError, SharedChannels
from noma_opt.system.efficiency_search import select_by_efficiency
from noma_opt.system.exhaustive_search import select_exhaustively
from noma_opt.system.scenario import Scenario
from noma_opt.units import watts_to_dbm

_ENOUGH_REFUSALS = 2000  # Once so many candidates have failed, no lower threshold is tried.


def choose_clusters(cell: Cell, shared: SharedChannels) -> Ints:
    """The clusters (L, K) of the scenario's rule, as positions in `shared.rows`."""
    scenario = cell.scenario
    if scenario.pairing == "random":
        members = random_candidates(shared.random("pairing"), cell.channel, scenario.users_per_cluster)
    else:
        members = shared.candidates(scenario).members
    if scenario.pairing == "paper":
        return select_as_paper(cell, members)
    required = _required(scenario, shared)
    chosen = admit_required(cell, members, required)
    if len(required) and len(missing := shared.rows[required[~np.isin(required, chosen)]]):
        raise NoClustersError(
            f"User {missing[0]} could not be admitted, even alone, after those before it in `serve`. "
            "Raise `total_power` or `clusters`, or lower `min_rate`."
        )
    chosen = admit_in_order(cell, members, chosen, cell.clusters)
    if scenario.pairing == "exhaustive":
        return select_exhaustively(cell, members, chosen, required)
    return (
        select_by_efficiency(cell, members, chosen, required) if scenario.pairing == "efficiency" else chosen
    )


def _required(scenario: Scenario, shared: SharedChannels) -> Ints:
    for user in scenario.serve:
        if user >= len(shared.H):
            raise InputError(f"`serve` names user {user}, but the rows run from 0 to {len(shared.H) - 1}.")
        if user not in shared.rows:
            raise NoClustersError(f"`serve` names user {user}, who has no path.")
    return shared.rows.searchsorted(np.array(scenario.serve, dtype=np.int64))


def pairing_notes(cell: Cell, shared: SharedChannels, chosen: Ints) -> list[str]:
    """What the user should know about the `chosen` clusters."""
    scenario, notes = cell.scenario, []
    if len(chosen) < scenario.clusters:
        notes.append(
            f"Only {len(chosen)} of {scenario.clusters} clusters could be formed, "
            f"and share the power: {shortage(cell, shared, chosen)}"
        )
    if scenario.users_per_cluster > 1 and len(alone := shared.rows[chosen[chosen[:, 1] == ABSENT, 0]]):
        notes.append(f"User(s) {', '.join(map(str, alone))} have no admissible partner and are served alone.")
    if scenario.pairing in ("efficiency", "exhaustive"):
        notes.append("Pairing by efficiency favours near users; `serve` names users who must be served.")
    return notes


def shortage(cell: Cell, shared: SharedChannels, chosen: Ints) -> str:
    """Why there are no more clusters than `chosen`."""
    scenario, served = cell.scenario, np.count_nonzero(chosen != ABSENT)
    if len(chosen) == cell.antennas:
        return f"there are only {cell.antennas} antennas."
    if len(cell.channel) - served < scenario.users_per_cluster:
        return f"there are only {len(cell.channel)} users with a path."
    if scenario.pairing != "random":
        candidates = shared.candidates(scenario)
        if not len(candidates.members):
            return (
                f"the best correlation found is {candidates.best_correlation:.3f}, under the threshold of "
                f"{scenario.threshold:g}."
            )
        if np.isin(candidates.members, chosen).any(axis=1).all():
            return f"no other users reach the correlation threshold of {scenario.threshold:g} (`threshold`)."
    total = watts_to_dbm(scenario.admission_power or scenario.total_power)
    to_lower = "`min_rate`, `evm` or `clusters`" if scenario.evm else "`min_rate` or `clusters`"
    return (
        f"every candidate left is ill-conditioned with the others, or cannot reach {scenario.min_rate:g} "
        f"bit/s/Hz on 1/{cell.clusters} of {total:.4g} dBm. Lower {to_lower}, or raise `total_power`."
    )


def remedies(cell: Cell, shared: SharedChannels, works: Callable[[Scenario], bool]) -> list[dict[str, Any]]:
    """Changes to a scenario that forms no cluster, each of which has been tried and `works`."""

    def helps(change: dict[str, Any]) -> bool:
        with suppress(InputError):
            return works(cell.scenario.replace(**change))
        return False

    lower = ({"threshold": threshold} for threshold in _lower_thresholds(cell.scenario, shared))
    working: list[dict[str, Any]] = list(islice(filter(helps, lower), 1))
    if cell.scenario.users_per_cluster > 1 and helps(single := {"users_per_cluster": 1}):
        working.append(single)
    return working


def _lower_thresholds(scenario: Scenario, shared: SharedChannels) -> Iterator[float]:
    """Just under the best correlation, and then down by tenths; each only if it adds candidates."""
    if scenario.pairing == "random" or scenario.users_per_cluster == 1:
        return
    best, refused = shared.candidates(scenario).best_correlation, len(shared.candidates(scenario).members)
    for threshold in (int(100 * best) / 100, *(tenths / 10 for tenths in range(int(10 * best), -1, -1))):
        if threshold < scenario.threshold and refused < _ENOUGH_REFUSALS:
            count = len(shared.candidates(scenario.replace(threshold=threshold)).members)
            if count > refused:
                yield threshold
            refused = max(count, refused)
