"""Which rows of a stored study are rows of the study that is asked for, as far as the two records show."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Ints
from noma_opt.model.terms.objectives import EnergyEfficiency
from noma_opt.studies.definition import Study
from noma_opt.studies.evaluate import DRAW_SIZES, drawing_of
from noma_opt.studies.parameters import shown_text
from noma_opt.studies.scheme import Scheme
from noma_opt.studies.storage.checksums import agree, covers_fewer_clusters
from noma_opt.studies.storage.record import (
    CUSTOM,
    Record,
    recorded_grid,
    recorded_points,
    row_parameters,
    scheme_names,
)
from noma_opt.studies.storage.system_checksums import systems_agree

UNMATCHED = -1
_NO_SETTINGS = ("name", "objective", "constraints", "term_checksums", "system_checksums", "terms_sha256")
_NAME_AND_VALUE = re.compile(r"(\w+)\((?:\w+=)?([-+]?[\d.]*\d(?:e[-+]?\d+)?|inf)?")


class Match(NamedTuple):
    """A stored record, beside that of the study asked for.

    Attributes:
        rows: For each row of a stored drop, its place in a drop of this study, or `UNMATCHED`.
        changes: What has changed, for each scheme whose stored rows no longer hold.
        unverified: The schemes that could have changed without the records showing it.
        release: The version of the package that stored it, or empty if that is the running one.
    """

    rows: Ints
    changes: dict[str, str]
    unverified: set[str]
    release: str


def difference(stored: Record, asked: Record) -> str | None:
    """In words, what makes `stored` another study altogether."""
    old, new = stored["study"], asked["study"]
    if stored["seed"] != asked["seed"]:
        return f"`seed` was {stored['seed']} and is now {asked['seed']}"
    if old["channels"] != new["channels"]:
        return "the channel data, or their noise, have changed"
    varied = {*recorded_grid(stored), *recorded_grid(asked)}
    for name, value in new["scenario"].items():
        if name not in varied and (before := old["scenario"][name]) != value:
            return (
                f"the scenario's {name} was {shown_text(name, before)} and is now {shown_text(name, value)}"
            )
    return None


def matched_rows(stored: Record, asked: Record) -> Ints:
    """`Match.rows`. Rows that were computed anew since have an earlier revision, and match none."""
    varied = sorted({*recorded_grid(stored), *recorded_grid(asked)})

    def keys(record: Record) -> Iterator[tuple[str, str, int]]:
        fixed = record["study"]["scenario"]
        for point in recorded_points(record):
            values = json.dumps([point.get(name, fixed.get(name)) for name in varied])
            yield from ((values, name, record["revisions"].get(name, 0)) for name in scheme_names(record))

    places = {key: row for row, key in enumerate(keys(asked))}
    return np.array([places.get(key, UNMATCHED) for key in keys(stored)])


def match(stored: Record, asked: Record, study: Study) -> Match:
    """`asked` is the record of `study`, and has no `difference` from `stored`."""
    rows, schemes = matched_rows(stored, asked), asked["study"]["schemes"]
    shared = rows[rows != UNMATCHED]
    before = {scheme["name"]: scheme for scheme in stored["study"]["schemes"]}
    pairs = [(before[schemes[at]["name"]], schemes[at]) for at in np.unique(shared % len(schemes))]
    redrawn = _redrawn(stored, asked, study, shared)
    changes = {new["name"]: cause for old, new in pairs if (cause := redrawn or _scheme_change(old, new))}
    by_name = {scheme.name: scheme for scheme in study.schemes}
    has_served_users = any(row_parameters(stored, "serve"))
    unverified = {
        new["name"]
        for old, new in pairs
        if not _is_verifiable(old, new, by_name[new["name"]], has_served_users=has_served_users)
    }
    is_same_release = all(stored[key] == asked[key] for key in ("package_version", "format_version"))
    return Match(rows, changes, unverified, "" if is_same_release else str(stored["package_version"]))


def _redrawn(stored: Record, asked: Record, study: Study, rows: Ints) -> str | None:
    """Why the drops of these `rows` now hold other users, if they do."""
    old, new = ({name: max(row_parameters(each, name)) for name in DRAW_SIZES} for each in (stored, asked))
    if old == new or study.channels is not None:
        return None
    scenarios = study.scenarios()
    drawings = {(drawing_of(scenarios[row], old), drawing_of(scenarios[row], new)) for row in rows}
    if all(np.array_equal(before.simulate().H, now.simulate().H) for before, now in drawings):
        return None
    name = next(name for name in DRAW_SIZES if old[name] != new[name])
    return (
        f"the drops themselves change, as their users are drawn for the largest {name} of the study, which "
        f"was {old[name]} and is now {new[name]}"
    )


def _scheme_change(old: Record, new: Record) -> str | None:
    for key in new:  # A setting that an earlier release did not know is None by default.
        if key not in _NO_SETTINGS and old.get(key) != new[key]:
            if key in ("users", "precoder"):  # Their digests would tell nobody anything.
                return f"its own {key} {'have' if key == 'users' else 'has'} changed"
            return f"its {key} was {old.get(key)!r:.100} and is now {new[key]!r:.100}"
    if not systems_agree(old.get("system_checksums", {}), new.get("system_checksums", {})):
        if new["network"]:
            return "its network now has other gains, limits or streams"
        return "its own users or precoder now give other gains"
    if new["network"] and (old["objective"] is None) != (new["objective"] is None):
        return "its objective has changed"
    before, now = _term_names(old), _term_names(new)
    if old["term_checksums"]:
        is_same = agree(old["term_checksums"], new["term_checksums"])
    else:
        is_same = len(before) == len(now) and all(map(_may_be_same, before, now))
    if is_same:
        return None
    if before == now:
        return "its terms, or values that they use, have changed"
    return f"its terms were {', '.join(before)} and are now {', '.join(now)}"


def _term_names(scheme: Record) -> list[str]:
    return [name for name in (scheme["objective"], *scheme["constraints"]) if name]


def _may_be_same(before: str, now: str) -> bool:
    """By the name and the value of a ready-made term, which is all that version 1 has to go by."""
    old, new = _NAME_AND_VALUE.match(before), _NAME_AND_VALUE.match(now)
    return not (old and new) or (old[1] == new[1] and (not (old[2] and new[2]) or old[2] == new[2]))


def _is_ready_made(scheme: Scheme) -> bool:
    """Whether none of its terms is a user's code."""
    objective = scheme.objective or EnergyEfficiency()
    terms = objective, objective.utility, objective.consumption, *scheme.constraints
    return all(getattr(term, "__module__", None) == "noma_opt" for term in terms if term is not None)


def _is_verifiable(old: Record, new: Record, scheme: Scheme, *, has_served_users: bool) -> bool:
    if CUSTOM in (new[key] for key in new if key not in _NO_SETTINGS):
        return False
    stored, asked = old["term_checksums"], new["term_checksums"]
    if not stored:
        return all(
            "(" in name and "..." not in name for name in _term_names(old)
        )  # Ready-made, with its value.
    if not any(stored[size] and asked[size] for size in stored.keys() & asked.keys()):
        return False
    if _is_ready_made(scheme) and _term_names(old) == _term_names(new):  # They mean the same at every size.
        return True
    # Checksums are taken on full clusters, of the scenario's size.
    has_other_shapes = has_served_users or scheme.users is not None
    return covers_fewer_clusters(stored, asked) and not has_other_shapes
