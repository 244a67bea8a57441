"""A researcher's own clusters and precoder: calling the functions that make them, and checking them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from noma_opt.compiled import Ints
from noma_opt.errors import InputError
from noma_opt.radio.array import Complexes
from noma_opt.radio.precoding import ABSENT
from noma_opt.system.channels import NoClustersError, SharedChannels
from noma_opt.system.scenario import Scenario


def made_by(name: str, part: Any, shared: SharedChannels, scenario: Scenario, **given: Any) -> Any:
    """`part`, or what it returns if it is a function. That gets copies of H and of the arrays `given`."""
    if not callable(part):
        return part
    arrays = {"H": shared.estimate(scenario.csi_error), **given}
    copies = {key: array.copy() for key, array in arrays.items()}
    return called_with(name, part, copies, offers_for(name, shared, scenario))


def offers_for(name: str, shared: SharedChannels, scenario: Scenario) -> dict[str, Callable[[], Any]]:
    """What makes each argument that the function for the part `name` may ask for."""
    return {
        "scenario": lambda: scenario.replace(noise_power=shared.noise(scenario)),
        "rng": lambda: shared.random(name),
    }


def called_with(
    name: str, function: Callable[..., Any], given: dict[str, Any], offered: dict[str, Callable[[], Any]]
) -> Any:
    """What `function` returns for the arguments `given`, in order, and those `offered` that it names."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-in functions have none.
        return function(*given.values())
    extras = {key: make() for key, make in offered.items() if key in signature.parameters}
    try:
        signature.bind(*given.values(), **extras)
    except TypeError:
        raise InputError(
            f"The function for `{name}` takes {signature}, but is given ({', '.join(given)}). "
            f"After those it may ask for {' and '.join(offered)}, by these names."
        ) from None
    return function(*given.values(), **extras)


def checked_users(users: Any, shared: SharedChannels, scenario: Scenario) -> Ints:
    """(L, K) rows of H, from an array or from lists of different lengths."""
    table, total = _user_table(users), len(shared.H)
    if not table.size:
        raise NoClustersError("`users` holds no cluster.")
    if len(wrong := table[(table < ABSENT) | (table >= total)]):
        raise InputError(
            f"`users` names user {wrong[0]:.0f}, but the rows run from 0 to {total - 1}; -1 pads."
        )
    table = table.astype(np.int64)
    present = table != ABSENT
    if len(wrong := np.flatnonzero(~present[:, 0] | (present[:, 1:] > present[:, :-1]).any(axis=1))):
        raise InputError(
            f"Cluster {wrong[0]} of `users` is {table[wrong[0]].tolist()}, but -1 may only follow its users."
        )
    named, count = np.unique(table[present], return_counts=True)
    if count.max() > 1:
        raise InputError(f"`users` names user {named[count.argmax()]} twice.")
    if len(wrong := np.setdiff1d(scenario.serve, named)):
        raise InputError(f"`serve` names user {wrong[0]}, whom `users` leaves out.")
    if len(wrong := np.setdiff1d(named, shared.rows)):
        raise NoClustersError(f"`users` names user {wrong[0]}, who has no path.")
    return table[:, present.any(axis=0)]


def _user_table(users: Any) -> Any:
    wanted = "`users` must list the clusters as row numbers of H, head first, as in [[0, 1], [5, 2]]"
    try:
        clusters = [np.asarray(cluster) for cluster in users]
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, not {users!r:.60}.") from None
    for cluster in clusters:
        is_numeric = cluster.ndim == 1 and cluster.size and cluster.dtype.kind in "iuf"
        if not (is_numeric and np.isfinite(cluster).all() and (cluster % 1 == 0).all()):
            raise InputError(f"{wanted}; {cluster.tolist()!r:.60} is no such cluster.")
    table = np.full((len(clusters), max(map(len, clusters), default=0)), float(ABSENT))
    for row, cluster in zip(table, clusters, strict=True):
        row[: len(cluster)] = cluster
    return table


def checked_precoder(precoder: Any, antennas: int, clusters: int, *, allow_zero: bool = False) -> Complexes:
    """W (antennas, L) with its columns scaled to unit length, as the powers are allocated afterwards."""
    try:
        matrix = np.asarray(precoder).astype(np.complex128, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"`precoder` must be an array of numbers, not {precoder!r:.60}.") from None
    if matrix.shape != (antennas, clusters):
        hint = " Transpose it." * (matrix.shape == (clusters, antennas))
        raise InputError(
            f"`precoder` has shape {matrix.shape}, but must be (antennas, clusters), "
            f"here {antennas, clusters}.{hint}"
        )
    if not (finite := np.isfinite(matrix).all(axis=0)).all():
        raise InputError(f"`precoder` holds NaN or infinity in column {finite.argmin()}.")
    largest = np.abs(matrix).max(axis=0)
    if not (allow_zero or largest.all()):
        raise InputError(f"Column {largest.argmin()} of `precoder` is zero, so that cluster has no beam.")
    matrix /= np.where(largest > 0, largest, 1.0)  # So that no square overflows or vanishes.
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), largest == 0)
