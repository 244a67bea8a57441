"""The variables of `noma-opt solve`, from the file or from flags, as Python would be given them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.problem_files.index_lists import index_lists
from noma_opt.io.problem_files.matlab_shapes import restored
from noma_opt.model.checks import real_array
from noma_opt.units import parse_quantity

_UNITS = {
    **dict.fromkeys(("max_power", "max_cluster_power", "circuit_power"), "power"),
    **dict.fromkeys(("power_budget", "per_antenna_power"), "power"),
    "min_sinr": "ratio",
}
# Some programs write an infinite number to JSON as null, so for these it cannot stand for the default.
_NEVER_NULL = ("max_power", "max_cluster_power")
_TRUTH = {"true": True, "false": False}


@dataclass
class FileVariables:
    """The variables that were given.

    Attributes:
        from_matlab: Whether MATLAB's habits apply to the `values`.
        flags: What was typed. It takes the place of a value of the same name.
        notes: What was doubtful in those that have been read so far.
    """

    values: dict[str, Any]
    from_matlab: bool
    flags: dict[str, Any]
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in _NEVER_NULL:
            if name in self.values and self.values[name] is None and name not in self.flags:
                raise InputError(
                    f'`{name}` is null. Write "inf" for no cap, or leave it out for the default.'
                )
        self.values = {name: value for name, value in self.values.items() if not _is_empty(value)}
        self.values |= self.flags

    def __contains__(self, name: str) -> bool:
        return name in self.values

    @property
    def first(self) -> int:
        """The number from which streams and users count."""
        first = self.number("count_from", default=float(self.from_matlab))
        if first not in (0, 1):
            raise InputError(f"`count_from` is {first:g}, but must be 0 or 1.")
        return int(first)

    def text(self, name: str, default: str | None = None) -> Any:
        if name not in self:
            return default
        value = self.values[name]
        words = np.ravel(value).tolist() if isinstance(value, np.ndarray) else value
        if isinstance(words, list) and all(isinstance(word, str) for word in words):
            value = ",".join(words)  # A cell with one text, or the list of the `axes`.
        if not isinstance(value, str):
            raise InputError(f"`{name}` must be a text.")
        return value.strip()

    def truth(self, name: str) -> bool:
        value = self.values.get(name, False)
        value = _TRUTH.get(value.strip().lower(), value) if isinstance(value, str) else value
        if np.size(value) != 1 or np.ravel(value)[0] not in (0, 1):
            raise InputError(f"`{name}` must be true or false.")
        return bool(np.ravel(value)[0])

    def number(self, name: str, default: float | None = None) -> Any:
        if name not in self:
            return default
        values = self.array(name)
        if values.size != 1:
            raise InputError(f"`{name}` must be one number, but has {values.size}.")
        return values.item()

    def array(self, name: str) -> np.ndarray:
        """Real numbers, in the shape that they were given in. A text may hold numbers with their unit."""
        value = self.values[name]
        if isinstance(value, str):
            return np.squeeze([self._parsed(name, word) for word in value.split(",")])
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            raise InputError(f"`{name}` is a cell array, but must be an array of numbers.")
        if isinstance(value, list) and name in _UNITS:
            value = self._with_texts_parsed(name, value)
        return real_array(name, value)

    def shaped(self, name: str, batch: tuple[int, ...], own: dict[str, int]) -> np.ndarray:
        """`array`, for a variable that can have the axes of the `batch`, and then its `own`."""
        values = self.array(name)
        if self.from_matlab and not isinstance(self.values[name], str):
            values, note = restored(name, values, batch, own)
            self.notes += [note] * bool(note)
        return values

    def lists(self, name: str) -> Any:
        """Nested lists of streams, users or the like, which count from 0."""
        return index_lists(name, self.values[name], first=self.first, from_matlab=self.from_matlab)

    def _with_texts_parsed(self, name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [self._with_texts_parsed(name, entry) for entry in value]
        return self._parsed(name, value) if isinstance(value, str) else value

    def _parsed(self, name: str, word: str) -> float:
        # A power or an SINR in a text needs its unit, since 30 could be dBm or watts.
        if name in _UNITS and word.strip().lower() not in ("inf", "infinity"):
            return parse_quantity(word, _UNITS[name], name)
        try:
            return float(word)
        except ValueError:
            raise InputError(f"`{name}` holds {word!r:.40}, which is not a number.") from None


def _is_empty(value: Any) -> bool:
    """Whether a value stands for the default, as [] does in MATLAB and null in JSON."""
    if isinstance(value, np.ndarray):
        return value.shape == (0, 0)
    return value is None or (isinstance(value, str) and not value)
