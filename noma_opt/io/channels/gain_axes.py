"""`axes` for gains: from the order in which a file has them to the one that a problem takes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from noma_opt.errors import InputError, keywords, suggest
from noma_opt.io.containers.stored import shape_text

CLUSTER_AXES = ("clusters", "users", "beams")
_BATCH = "batch"
_STATIONS = ("stations", "base_stations", "bs", "transmitters", "tx")
# What else people call each axis. A name stands for the first axis that the gains have and that lists it.
_OTHER_NAMES = {
    "clusters": ("cells", "groups"),
    "users": ("ues",),
    "beams": _STATIONS,
    "receivers": ("rx", "users", "stations", "base_stations", "bs"),
    "streams": ("beams", "transmitters", "tx"),
    "stations": ("base_stations", "bs", "cells", "receivers", "rx"),
    "carriers": ("subcarriers", "channels"),
    _BATCH: ("problems", "drops", "samples", "trials", "realizations", "realisations", "time"),
}


@dataclass(frozen=True)
class GainAxes:
    """How stored gains become those of a problem.

    Attributes:
        stored: Their shape in the file.
        named: That shape with just the axes that were named.
        order: The axes of `named`, in the order of `shape`.
        shape: The batch's axes, and then those of one problem.
    """

    stored: tuple[int, ...]
    named: tuple[int, ...]
    order: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def reshaping(cls, stored: tuple[int, ...], shape: tuple[int, ...]) -> "GainAxes":
        """Where the order is right, and only axes of length 1 come or go."""
        return cls(stored, stored, tuple(range(len(stored))), shape)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.named).transpose(self.order).reshape(self.shape)

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `arranged`."""
        in_order = values.reshape([self.named[axis] for axis in self.order])
        return in_order.transpose(np.argsort(self.order)).reshape(self.stored)


def named_gain_axes(stored: tuple[int, ...], axes: str, wanted: Sequence[str]) -> GainAxes:
    """Read `axes`, which names the `stored` ones. Any of the `wanted` that it leaves out has length 1."""
    words = [word for word in re.split(r"[,;×\s]+", axes.strip("[]()").lower()) if word not in ("", "x")]
    names = [_axis_called(word, wanted) for word in words]
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"{keywords(axes=axes)} names the {repeated[0]} twice.")
    named = stored + (1,) * (len(names) - len(stored))  # MATLAB drops trailing axes of length 1,
    if len(names) < len(named):  # and has no vectors.
        named = tuple(length for length in stored if length > 1) or (1,)
    if len(names) != len(named):
        raise InputError(
            f"{keywords(axes=axes)} has {len(names)} name(s), but the gains are {shape_text(stored)}."
        )
    batch = [axis for axis, name in enumerate(names) if name == _BATCH]
    order = batch + [names.index(name) for name in wanted if name in names]
    own = [named[names.index(name)] if name in names else 1 for name in wanted]
    if tuple(wanted) == CLUSTER_AXES:
        own = _as_clusters(axes, names, *own)
    return GainAxes(stored, named, tuple(order), (*(named[axis] for axis in batch), *own))


def _axis_called(word: str, wanted: Sequence[str]) -> str:
    spellings = (word := word.replace("-", "_"), word + "s")
    for name in (*wanted, _BATCH):
        if any(spelling in spellings for spelling in (name, *_OTHER_NAMES[name])):
            return name
    raise InputError(f"`axes` cannot name {word!r:.40} for these gains. {suggest(word, [*wanted, _BATCH])}")


def _as_clusters(axes: str, names: list[str], clusters: int, users: int, beams: int) -> list[int]:
    if "clusters" not in names and beams and users % beams == 0:  # A table, cluster by cluster.
        return [beams, users // beams, beams]
    if clusters != beams or not math.prod((clusters, users)):
        raise InputError(
            f"With {keywords(axes=axes)} the gains have {clusters} cluster(s) of {users} user(s), and "
            f"{beams} beam(s). Each cluster needs one beam."
        )
    return [clusters, users, beams]
