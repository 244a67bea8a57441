"""The state of a dataclass in a pickle: its public fields by name, so that more can be added."""

from dataclasses import MISSING, fields
from typing import Any


def public_state(instance: Any, *, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """The attributes of `instance`, less the private ones and caches that are named in `without`."""
    return {name: value for name, value in vars(instance).items() if name not in without}


def restore_fields(instance: Any, state: dict[str, Any]) -> None:
    """Fill a dataclass, frozen or not. A field that was added since `state` was stored takes its default."""
    for item in fields(instance):
        if item.default is not MISSING:
            vars(instance)[item.name] = item.default
        elif item.default_factory is not MISSING:
            vars(instance)[item.name] = item.default_factory()
    vars(instance).update(state)
