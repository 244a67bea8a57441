"""The record of a study that is stored with its results. docs/stored-sweeps.md describes its versions."""

import hashlib
import itertools
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from noma_opt import __version__
from noma_opt.errors import InputError
from noma_opt.io.versions import require_readable_version
from noma_opt.model.terms.objectives import EnergyEfficiency
from noma_opt.studies.definition import Study
from noma_opt.studies.scheme import Scheme
from noma_opt.studies.storage.checksums import Checksums, term_checksums
from noma_opt.studies.storage.system_checksums import SystemChecksums, system_checksums
from noma_opt.system.scenario import Scenario

FORMAT = "noma-opt sweep"
FORMAT_VERSION = 2
CUSTOM = "custom"
"""Stands for a function of the user's, which no record can hold."""
Record = dict[str, Any]
_PLAIN_SETTINGS = ("method", "scenario", "split", "shares", "decay", "gap", "time_limit")


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value))


def _array_digest(array: Any) -> str:
    """Of the shape, the type and the bytes. Records of every version hold it, so its recipe is fixed."""
    data = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest()
    shape = [("tuple", array.ndim), *((length,) for length in array.shape)]
    words = [("ndarray", 3), *shape, (str(array.dtype),), (data,)]
    return hashlib.sha256("".join(map(repr, words)).encode()).hexdigest()


def _called(term: Any) -> str:
    is_ready_made = type(term).__module__.partition(".")[0] == "noma_opt"
    return repr(term) if is_ready_made else getattr(term, "__name__", type(term).__name__)


def _own_part(part: Any) -> str | None:
    """`CUSTOM` for a function, and a digest for an array or for lists of different lengths."""
    if part is None or callable(part):
        return None if part is None else CUSTOM
    try:
        rows = [np.ravel(np.asarray(row, complex)) for row in part]
        return _array_digest(np.concatenate([[len(row) for row in rows], *rows]))
    except (TypeError, ValueError):  # Building the first system says what is wrong with it.
        return CUSTOM


def _scheme_record(scheme: Scheme, checksums: Checksums, systems: SystemChecksums) -> Record:
    has_own_objective = scheme.allocate or (scheme.network and scheme.objective is None)
    return {
        "name": scheme.name,
        "access": CUSTOM if scheme.allocate else scheme.access,
        "objective": None if has_own_objective else repr(scheme.objective or EnergyEfficiency()),
        "constraints": [_called(term) for term in scheme.constraints],
        "solver": CUSTOM if callable(scheme.solver) else scheme.solver,
        **{name: getattr(scheme, name) for name in _PLAIN_SETTINGS},
        "users": _own_part(scheme.users),
        "precoder": _own_part(scheme.precoder),
        "slots": None if scheme.slots == "equal" else scheme.slots,
        "network": _own_part(scheme.network),
        "term_checksums": checksums,
        **({"system_checksums": systems} if systems else {}),
    }


def make_record(study: Study) -> Record:
    """`study` as plain JSON values. All that decides the numbers is under `study` and `seed`."""
    snapshots, channels = study.snapshots(), None
    if snapshots is not None:
        noise = getattr(study.channels, "noise_power", None)
        channels = {"shape": snapshots.shape, "sha256": _array_digest(snapshots), "noise_power": noise}
    terms = term_checksums(study.schemes, study.scenarios())
    record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "seed": study.seed,
        "study": {
            "scenario": asdict(study.scenario),
            "vary": [{"name": name, "values": values} for name, values in study.vary.items()],
            "schemes": list(map(_scheme_record, study.schemes, terms, system_checksums(study))),
            "channels": channels,
        },
        "revisions": {},
        "drops": study.drop_count(),
        "title": study.title,
        "channel_report": getattr(study.channels, "report", None),
    }
    return dict(_as_json(record))


def parse_record(text: bytes, source: object) -> Record:
    """The record in `text`, which was found in `source`, with defaults for all that was added since."""
    try:
        record = json.loads(text)
        if record["format"] != FORMAT:
            raise KeyError(FORMAT)
        require_readable_version(str(source), record["format_version"], FORMAT_VERSION)
        study = record["study"]
        study["scenario"] = _as_json(asdict(Scenario())) | study["scenario"]
        study["schemes"] = [{"term_checksums": {}} | scheme for scheme in study["schemes"]]
        if not ({"package_version", "seed", "drops"} <= record.keys() and row_parameters(record, "clusters")):
            raise KeyError(FORMAT)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{source} was not written by a noma-opt sweep, or is damaged.") from None
    return {"revisions": {}, "title": "", "channel_report": None, **record}


def recorded_grid(record: Record) -> dict[str, list[Any]]:
    """The values of each varied parameter."""
    return {
        axis["name"]: [tuple(each) if isinstance(each, list) else each for each in axis["values"]]
        for axis in record["study"]["vary"]
    }


def recorded_points(record: Record) -> list[dict[str, Any]]:
    """As `Study.points` gave them."""
    grid = recorded_grid(record)
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def scheme_names(record: Record) -> list[str]:
    return [scheme["name"] for scheme in record["study"]["schemes"]]


def row_parameters(record: Record, name: str) -> list[Any]:
    """The scenario parameter `name` in each row of a drop."""
    study = record["study"]
    return [
        scheme["scenario"].get(name, point.get(name, study["scenario"][name]))
        for point in recorded_points(record)
        for scheme in study["schemes"]
    ]
