"""`load_study`: from a study file to a `Study`."""

import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from noma_opt.errors import InputError
from noma_opt.io.containers.stored import as_path
from noma_opt.io.study_files.reading import read_study_file, section
from noma_opt.io.versions import require_readable_version
from noma_opt.studies.definition import Study
from noma_opt.studies.named_terms import LIMITS, OBJECTIVE_SETTINGS, named_limits, named_objective
from noma_opt.studies.parameters import FIELDS, parameter_value, parameter_values, unquoted
from noma_opt.studies.scheme import Scheme
from noma_opt.system.scenario import Scenario

FORMAT_VERSION = 1
_SETTINGS = ("format_version", "title", "drops", "seed")
_SECTIONS = ("scenario", "vary", "channels", "scheme")
_ONLY_IN_PYTHON = ("allocate", "precoder", "network")
_SCHEME_KEYS = tuple(item.name for item in fields(Scheme) if item.name not in _ONLY_IN_PYTHON)
_CHANNEL_KEYS = (
    "file",
    "variable",
    "axes",
    "select",
    "conjugate",
    "noise",
    "columns",
    "imaginary",
    "subcarriers",
)
_AT_TOP = dict.fromkeys(_SETTINGS, "It belongs at the top of the file, above the first [section].")


def load_study(
    path: str | os.PathLike[str],
    *,
    drops: int | None = None,
    seed: int | None = None,
    channels: Mapping[str, Any] | None = None,
) -> Study:
    """Read a study file, and the channel file that it names. The page on studies describes the format.

    Args:
        path: The TOML file.
        drops: In place of the file's.
        seed: In place of the file's.
        channels: Keys that replace those of the file's `[channels]`, such as `{"file": "cell2.mat"}`.

    Raises:
        InputError: A key is unknown, a unit is missing or a value is out of range. The message gives the fix.

    Examples:
        >>> import noma_opt as no
        >>> from pathlib import Path
        >>> _ = Path("study.toml").write_text('vary.total_power = ["20dBm", "30dBm"]')
        >>> no.load_study("study.toml", drops=5).points()
        [{'total_power': 0.1}, {'total_power': 1.0}]
    """
    file = as_path(path)
    document = read_study_file(file)
    try:
        misplaced = dict.fromkeys(FIELDS, "It belongs under [scenario], or with a list under [vary].")
        top = section(document, "the top level", _SETTINGS + _SECTIONS, misplaced)
        require_readable_version("the file", unquoted(top.get("format_version", 1)), FORMAT_VERSION)
        arguments: dict[str, Any] = {name: unquoted(top[name]) for name in ("drops", "seed") if name in top}
        arguments |= {name: value for name, value in (("drops", drops), ("seed", seed)) if value is not None}
        fixed = _parameters(top.get("scenario", {}), "[scenario]")
        vary = _grid(top.get("vary", {}))
        if "scheme" in top:
            tables = top["scheme"] if isinstance(top["scheme"], list) else [top["scheme"]]
            arguments["schemes"] = [_scheme(table, number) for number, table in enumerate(tables, 1)]
        for name in fixed.keys() & vary.keys():
            raise InputError(f"{name} is in both [scenario] and [vary]. Keep one.")
        scenario = _base_scenario(fixed, vary)
        given = _channels(top.get("channels"), channels or {}, file.parent)
        return Study(scenario=scenario, vary=vary, channels=given, title=top.get("title", ""), **arguments)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _base_scenario(fixed: dict[str, Any], vary: dict[str, Any]) -> Scenario:
    try:
        return Scenario(**fixed)
    except InputError as error:
        # The default of a varied parameter may clash where none of its values does: 8 clusters on 4 chains.
        try:
            return Scenario(**fixed, **{name: values[0] for name, values in vary.items()})
        except (InputError, LookupError, TypeError):
            raise error from None


def _parameters(table: Any, where: str) -> dict[str, Any]:
    entries = section(table, where, FIELDS, _AT_TOP)
    for name, value in entries.items():
        if isinstance(value, list) and name != "serve":
            raise InputError(f"{name} in {where} is a list. To sweep it, move it under [vary].")
    return parameter_values(entries, where, need_unit=True)


def _grid(table: Any) -> dict[str, Any]:
    grid = section(table, "[vary]", FIELDS, _AT_TOP)
    for name, values in grid.items():
        if isinstance(values, list):
            grid[name] = [parameter_value(name, value, "[vary]", need_unit=True) for value in values]
    return grid


def _scheme(table: Any, number: int) -> Scheme:
    where = f"[[scheme]] {number}"
    misplaced = {name: f"Write scenario.{name} = ... to set it for this scheme." for name in FIELDS}
    misplaced |= {name: f"Write constraints.{name} = ..." for name in LIMITS}
    misplaced["network"] = "It is a function, so give it in Python: Scheme(name, network=...)."
    entries = section(table, where, _SCHEME_KEYS + OBJECTIVE_SETTINGS, _AT_TOP | misplaced)
    if "name" not in entries:
        raise InputError(f'{where} has no name. Give one, as in name = "NOMA".')
    entries |= {
        key: unquoted(entries[key]) for key in entries.keys() & {"alpha", "decay", "gap", "time_limit"}
    }
    if isinstance(entries.get("time_limit"), str):
        entries["time_limit"] = unquoted(entries["time_limit"].removesuffix("s"))
    settings = {key: entries.pop(key) for key in OBJECTIVE_SETTINGS if key in entries}
    limits = section(entries.get("constraints", {}), f"constraints in {where}", LIMITS)
    try:
        if settings or "objective" in entries:
            entries["objective"] = named_objective(entries.get("objective", "ee"), settings)
        entries["constraints"] = named_limits({name: unquoted(value) for name, value in limits.items()})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    entries["scenario"] = _parameters(entries.get("scenario", {}), f"scenario in {where}")
    return Scheme(**entries)


def _channels(table: Any, changes: Mapping[str, Any], folder: Path) -> Any:
    options = {} if table is None else section(table, "[channels]", _CHANNEL_KEYS, _AT_TOP)
    for key in ("file", "imaginary"):
        if isinstance(options.get(key), str):
            options[key] = folder / as_path(options[key].replace("\\", "/"))
    if "subcarriers" in options:
        options["subcarriers"] = unquoted(options["subcarriers"])
    if not isinstance(options.get("noise", ""), str):
        options["noise"] = str(options["noise"])  # As text, a number without a unit is refused.
    changed = section(dict(changes), "channels", _CHANNEL_KEYS)
    options |= {name: value for name, value in changed.items() if value is not None}
    if table is None and not options:
        return None
    if "file" not in options:
        raise InputError('No channel file is named. Give file = "..." under [channels], or `channels`.')
    from noma_opt.io.channels.loading import load_channels

    return load_channels(options.pop("file"), drops=True, **options)
