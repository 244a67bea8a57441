"""Whether saved rows are what their schemes give today, found by computing some of them again.

That catches what no record can show: a change in a user's function, in a file that it reads, or in a solver.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from noma_opt import __version__
from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.result import Status
from noma_opt.radio.array import Complexes
from noma_opt.studies.evaluate import Evaluator
from noma_opt.studies.measurements import COLUMNS, STATUSES, Measurements, Portion
from noma_opt.studies.storage.folder import EARLIER, OTHER_FOLDER
from noma_opt.studies.storage.matching import UNMATCHED
from noma_opt.studies.storage.record import Record, scheme_names
from noma_opt.studies.storage.store import Store

Sample = dict[tuple[int, int], Floats]
"""Saved values, by drop and row."""
Row = dict[str, float]

_FEWEST_DROPS, _MOST_DROPS, _ONE_IN = 6, 32, 8
_EXTREMES = [(name, sign) for name in ("transmit_power", "sum_rate", "worst_rate", "gap") for sign in (1, -1)]
_FIGURES = ("energy_efficiency", "sum_rate", "worst_rate", "transmit_power")
_UNCERTIFIED = [STATUSES.index(status) for status in (Status.CONVERGED, Status.STALLED, Status.FAILED)]
_OPTIMAL = STATUSES.index(Status.OPTIMAL)
_CONVERGED = STATUSES.index(Status.CONVERGED)
_INFEASIBLE = STATUSES.index(Status.INFEASIBLE)
_SOLVER_ACCURACY = 1e-6  # Of an objective's value, relative.
_SLOWDOWN = 1000  # The most by which a saved row was slower: on a busy machine, with its kernels interpreted.


def _releases(store: Store) -> dict[str, str]:
    """The other version of the package, for each scheme that has rows from one."""
    names = scheme_names(store.record)
    return {
        names[at]: match.release
        for match in store.matches
        if match.release
        for at in np.unique(match.rows[match.rows != UNMATCHED] % len(names))
    }


def _unverified(store: Store) -> set[str]:
    return {name for match in store.matches for name in match.unverified}


def _changes(store: Store) -> dict[str, str]:
    return {name: cause for match in store.matches for name, cause in match.changes.items()}


def is_beyond_doubt(store: Store) -> bool:
    """Whether the records alone show that all saved rows hold."""
    return not (_changes(store) or _unverified(store) or _releases(store))


def _scores(block: Measurements, even: Any, turn: int) -> Iterator[tuple[object, Floats]]:
    """Each reason to pick a row, and how well each (drop, point) of a scheme suits it; NaN if not."""
    status = block.column("status")
    clusters = np.nan_to_num(block.column("clusters_formed"))  # A network has none.
    users = block.column("users_clustered")
    # A change may touch only drops of one size. A limit shows first in the rows that came nearest to it.
    for size in np.unique(np.stack([clusters, users], axis=-1)[~np.isnan(status)], axis=0):
        is_of_size = (clusters == size[0]) & (users == size[1])
        yield ("size", *size), np.where(is_of_size, 0.0, np.nan)
        for name, sign in _EXTREMES:
            yield (name, sign, *size), np.where(is_of_size, sign * block.column(name), np.nan)
    for code in np.unique(status[~np.isnan(status)]):
        yield ("status", code), np.where(status == code, 0.0, np.nan)
    for at in np.flatnonzero((block.start <= even) & (even < block.stop)):
        score = np.full(status.shape, np.nan)
        index = even[at] - block.start
        score[index] = np.roll(np.arange(status.shape[1]), at + turn) + 0 * status[index]
        yield ("drop", at), score


def _spread(store: Store, doubted: Collection[str]) -> Sample:
    """Drop 0; and of the `doubted` schemes, rows at even steps, of each status and size, and extreme ones."""
    names, reach = scheme_names(store.record), store.reach()
    count = np.clip(reach // _ONE_IN, _FEWEST_DROPS, _MOST_DROPS)
    even = np.unique(np.linspace(0, reach - 1, count + 1).round().astype(int)[1:])
    sample: Sample = {}
    best: dict[object, tuple[float, tuple[int, int], Floats]] = {}
    for block in store.blocks(reach if doubted else min(reach, 1)):
        if block.start == 0:
            sample = {(0, row): saved for row, saved in enumerate(block.values[0]) if not np.isnan(saved[0])}
        for at in map(names.index, doubted):
            own = block.pick(block.rows[at :: len(names)])
            for reason, score in _scores(own, even, at):
                if not np.isnan(score).all():
                    index, point = np.unravel_index(np.nanargmax(score), score.shape)
                    if (at, reason) not in best or score[index, point] > best[at, reason][0]:
                        place = block.start + int(index), own.rows[int(point)]
                        best[at, reason] = score[index, point], place, own.values[index, point].copy()
    return sample | {place: saved for _, place, saved in best.values()}


def _may_be_cut_short(row: Row, scheme: Record, most_seconds: float) -> bool:
    """Whether the scheme's `time_limit` may have ended this solve, so that it depends on the machine."""
    if not scheme["time_limit"] or most_seconds < scheme["time_limit"] or row["status"] not in _UNCERTIFIED:
        return False
    if row["status"] != _CONVERGED:
        return True
    # After a first climb has converged, these go on with branch and bound, or with further starts in cvxpy.
    may_branch = scheme["gap"] is not None or scheme["method"] == "global" or scheme["access"] == "rsma"
    has_terms = scheme["constraints"] or scheme["objective"] not in ("EnergyEfficiency()", "SumRate()")
    may_use_cvxpy = has_terms or scheme["network"] or scheme["solver"] not in (None, "native")
    return scheme["method"] != "block" and bool(may_branch or may_use_cvxpy)


def _refutes(row: Row, other: Row) -> bool:
    """Whether `row` achieves what the certificate of `other` rules out, so that their problems differ."""
    bound = -np.inf if other["status"] == _INFEASIBLE else other["value"] + other["gap"] * abs(other["value"])
    return bool(row["value"] - _SOLVER_ACCURACY * abs(row["value"]) > bound)


def _disagreement(saved: Floats, fresh: Floats, scheme: Record, seconds: float) -> str | None:
    """The first column in which two rows differ by more than the solvers' accuracy.

    Args:
        seconds: A time within which the `fresh` row was computed.
    """
    old, new = dict(zip(COLUMNS, saved, strict=True)), dict(zip(COLUMNS, fresh, strict=True))
    if old["status"] == new["status"] == _OPTIMAL:  # An optimum fixes the value, and less so the rest.
        tolerances = dict.fromkeys(_FIGURES, 1e-2) | {
            "value": _SOLVER_ACCURACY + np.nansum([old["gap"], new["gap"]])
        }
    elif _may_be_cut_short(old, scheme, _SLOWDOWN * seconds) or _may_be_cut_short(new, scheme, seconds):
        tolerances = {"value": 0} if _refutes(old, new) or _refutes(new, old) else {}
    else:
        tolerances = dict.fromkeys(_FIGURES, 1e-4) | {"status": 0}
    for name, tolerance in (tolerances | {"clusters_formed": 0, "users_clustered": 0}).items():
        if not np.isclose(old[name], new[name], max(tolerance, 0), 1e-12, equal_nan=True):
            return name
    return None


def _disagreements(
    store: Store, sample: Sample, evaluator: Evaluator, snapshots: Complexes | None, first: Measurements
) -> dict[str, str]:
    """Such as `drop 7 now gives another sum_rate`, for each scheme that has such a row in `sample`."""
    schemes, found, by_drop = store.record["study"]["schemes"], dict[str, str](), defaultdict(list)
    for drop, row in sorted(sample):
        by_drop[drop].append(row)
    for drop, rows in by_drop.items():
        rows = [row for row in rows if schemes[row % len(schemes)]["name"] not in found]
        given = None if snapshots is None else snapshots[drop : drop + 1]
        began = time.monotonic()
        fresh = evaluator.evaluate(Portion(range(drop, drop + 1), rows), given) if drop else first.pick(rows)
        seconds = time.monotonic() - began if drop else np.inf  # Drop 0 was not timed.
        for row, values in zip(rows, fresh.values[0], strict=True):
            scheme = schemes[row % len(schemes)]
            if column := _disagreement(sample[drop, row], values, scheme, seconds):
                found.setdefault(scheme["name"], f"drop {drop} now gives another {column}")
    return found


def _listed(causes: dict[str, str]) -> str:
    schemes = defaultdict(list)
    for name, cause in causes.items():
        schemes[cause].append(repr(name))
    return " ".join(
        f"Scheme{'s' * (len(names) > 1)} {', '.join(names)}: {cause}." for cause, names in schemes.items()
    )


def settle(
    store: Store, evaluator: Evaluator, snapshots: Complexes | None, first: Measurements, *, recompute: bool
) -> list[str]:
    """See that `store` counts no row that would be mixed with rows of another kind. Returns notes on that.

    Args:
        first: Drop 0, just computed.
        recompute: Whether rows that no longer hold are retired. If not, they are an InputError.
    """
    names, releases, unverified = scheme_names(store.record), _releases(store), _unverified(store)
    changes = _changes(store)
    doubted = [name for name in names if (name in releases or name in unverified) and name not in changes]
    sample = _spread(store, doubted)
    unfinished = {names[row % len(names)] for portion in store.missing() for row in portion.rows}
    aged = {  # Rows of another release that can stand, as long as that is said.
        name: f"noma-opt {releases[name]} computed rows that have no certificate. Those that were checked "
        "still hold, but others may not"
        for (_, row), saved in sample.items()
        if (name := names[row % len(names)]) in releases and saved[0] in _UNCERTIFIED
    }
    for name, cause in _disagreements(store, sample, evaluator, snapshots, first).items():
        if name not in releases:
            changes.setdefault(
                name, f"{cause}, so something that it uses has changed, or it draws random numbers"
            )
            continue
        aged[name] = f"noma-opt {releases[name]} computed the saved rows, and with {__version__} {cause}"
        if name in unverified or name in unfinished:
            changes.setdefault(name, aged[name] + " (or its own code has changed)" * (name in unverified))
    offer = f"`recompute=True` computes only these schemes anew, and keeps the earlier results in {EARLIER}/"
    if recompute and (retired := aged | changes):
        store.retire(retired)
        return [f"Computed anew: {', '.join(map(repr, retired))}."]
    if changes:
        raise InputError(
            f"{store.folder} holds rows that this study would not give. {_listed(changes)} Nothing was "
            f"changed, and the saved results can still be read. {offer}; or {OTHER_FOLDER}."
        )
    return [f"{_listed(aged)} {offer}."] if aged else []
