"""A solver's result as the named values that are saved."""

from dataclasses import fields, is_dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

_DERIVED = ("message", "feasible", "energy_efficiency", "sum_rate", "gap")
_OF_A_NETWORK = ("stream_rate", "transmitter_power")


@runtime_checkable
class Solved(Protocol):
    """A `Result`, which this package knows only by its shape, so that loading a file needs no solver."""

    @property
    def status(self) -> Any: ...
    @property
    def power(self) -> np.ndarray: ...
    @property
    def method(self) -> str: ...


def result_record(result: Any) -> dict[str, object]:
    """The public fields of a `Result`, single or a batch, and the figures that follow from them.

    What has parts is saved part by part: `history.value` as `history_value`, and `constraint_price[0]` as
    `constraint_price_0`.
    """
    record: dict[str, object] = {}
    names = [item.name for item in fields(result) if not item.name.startswith("_")] + list(_DERIVED)
    if result.stream_rate is not result.rate:
        names += _OF_A_NETWORK
    for name in names:
        value = getattr(result, name)
        if value is None:
            continue
        if is_dataclass(value):
            record |= {f"{name}_{part.name}": getattr(value, part.name) for part in fields(value)}
        elif isinstance(value, tuple | list):
            record |= {f"{name}_{number}": part for number, part in enumerate(value)}
        elif isinstance(value, np.ndarray) and value.dtype.hasobject:
            record[name] = value.astype(str)
        else:
            record[name] = value
    return record
