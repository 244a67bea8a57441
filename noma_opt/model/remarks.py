"""What a result has to say about each of its problems, as data that can be stored."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from noma_opt.compiled import Ints
from noma_opt.model.base import Arrays
from noma_opt.model.problem import arrays_from_numbers, numbers_in

Remark = Callable[[int], str]
"""From a flat index of the batch to a text."""


@dataclass(frozen=True, eq=False)
class Remarks:
    """A `Remark` whose fields are plain data.

    Explaining an infeasible problem takes longer than solving it, so that is left until someone asks.

    Attributes:
        written: The texts that are known, by flat index.
        unexplained: The flat indices, in order, of the infeasible problems that have no text yet.
        numbers: Those problems, as arguments of `Problem`.
        explain: Takes their `Arrays`, the `settings` and a place among them. It has a name in pickles.
    """

    written: dict[int, str]
    unexplained: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    numbers: dict[str, Any] = field(default_factory=dict)
    explain: Callable[..., str] | None = None
    settings: tuple[Any, ...] = ()

    @cached_property
    def _arrays(self) -> Arrays:
        return arrays_from_numbers(self.numbers)

    def __call__(self, b: int) -> str:
        place = int(np.searchsorted(self.unexplained, b))
        if self.explain is not None and place < len(self.unexplained) and self.unexplained[place] == b:
            return self.explain(self._arrays, *self.settings, place)
        return self.written.get(b, "")


def remark_at(remark: Remark, origin: Ints, b: int) -> str:
    """The remark of a result that was picked from the flat indices `origin` of a batch."""
    return remark(int(origin[b]))


def as_data(remark: Remark, status: Any) -> Remarks:
    """The `remark` of a result with this `status`, holding nothing of the batch that it was picked from."""
    statuses = np.ravel(np.asarray(status, object))
    origin = np.arange(len(statuses))
    while isinstance(remark, partial) and remark.func is remark_at:
        remark, picked = remark.args
        origin = picked[origin]

    match remark:
        case Remarks(written=written, explain=explain, settings=settings):
            is_unexplained = np.isin(origin, remark.unexplained)
            places = np.searchsorted(remark.unexplained, origin[is_unexplained])
            numbers = numbers_in(remark._arrays, places) if len(places) else {}
        case partial(args=(_, dict(written), partial(func=explain, args=(arrays, *settings)))) if (
            explain.__module__ == "noma_opt"
        ):  # What a solver leaves: its codes, its texts, and how to explain the rest.
            is_unexplained = statuses == "infeasible"
            is_unexplained &= ~np.isin(origin, [b for b, text in written.items() if text])
            numbers = numbers_in(arrays, origin[is_unexplained]) if is_unexplained.any() else {}
        case _:
            return Remarks({b: text for b, source in enumerate(origin.tolist()) if (text := remark(source))})

    has_text = (np.isin(origin, list(written)) | (statuses == "failed")) & ~is_unexplained
    known = {b: remark(int(origin[b])) for b in np.flatnonzero(has_text).tolist()}
    if not numbers:
        return Remarks(known)
    return Remarks(known, np.flatnonzero(is_unexplained), numbers, explain, tuple(settings))


def texts(batch_shape: tuple[int, ...], text_of: Remark) -> Any:
    """`text_of` each flat index of a batch, as an object array; a plain string for a single problem."""
    return np.array([text_of(b) for b in range(math.prod(batch_shape))], object).reshape(batch_shape)[()]
