"""The arguments of `Network` for the usual systems. Its short constructors document them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.checks import HIGHEST_GAIN, in_range
from noma_opt.model.wiring_checks import entries_of, require_size, whole_numbers


def _gains(gain: ArrayLike, *axes: str) -> Floats:
    gains = in_range("gain", gain, high=HIGHEST_GAIN)
    if gains.ndim < len(axes) or 0 in gains.shape[-len(axes) :]:
        raise InputError(f"`gain` has shape {gains.shape}, but must be (..., {', '.join(axes)}).")
    return gains


def _for_each_problem(gains: Floats, decodes_of: Callable[[Floats], list[Any]]) -> list[Any]:
    """The `decodes` of each matrix of `gains`, nested as the batch is."""
    if gains.ndim == 2:
        return decodes_of(gains)
    if not gains.size:
        return decodes_of(np.zeros(gains.shape[-2:]))
    return [_for_each_problem(part, decodes_of) for part in gains]


def _users_in(listed: Any, whose: str, users: int) -> list[int]:
    found = whole_numbers(listed, whose, "user")
    if max(found, default=0) >= users:
        raise InputError(f"{whose} user {max(found)}, but the users of `gain` are 0 to {users - 1}.")
    return found


def uplink(gain: ArrayLike, cell: ArrayLike | None, order: Sequence[Any] | None) -> dict[str, Any]:
    gains = _gains(gain, "users")[..., None, :] if cell is None else _gains(gain, "base stations", "users")
    stations, users = gains.shape[-2:]
    served_by = np.zeros(users, int)
    for user, entry in enumerate(() if cell is None else entries_of("cell", cell, users, "user")):
        found = whole_numbers(entry, f"In `cell`, user {user} has", "base station")
        if len(found) != 1 or found[0] >= stations:
            raise InputError(f"In `cell`, user {user} has {entry}, but needs one of 0 to {stations - 1}.")
        served_by[user] = found[0]

    def in_order(sequence: Sequence[int]) -> list[Any]:
        return [[user for user in sequence if served_by[user] == station] for station in range(stations)]

    def strongest_first(matrix: Floats) -> list[Any]:
        return in_order(np.argsort(-matrix[served_by, np.arange(users)], kind="stable").tolist())

    if order is None:
        return {"gain": gains, "decodes": _for_each_problem(gains, strongest_first)}
    if isinstance(order, Sequence | np.ndarray) and any(np.ndim(entry) for entry in order):
        raise InputError(
            "`order` is one list of users, for the whole batch. For an order for each problem, give "
            "`Network` a `decodes` for each."
        )
    sequence = _users_in(order, "`order` has", users)
    if missing := sorted(set(range(users)) - set(sequence)):
        raise InputError(f"`order` leaves out user {missing[0]}.")
    return {"gain": gains, "decodes": in_order(sequence)}


def carriers(
    gain: ArrayLike, users: Sequence[Sequence[int]] | None, order: Sequence[Sequence[int]] | None
) -> dict[str, Any]:
    gains = _gains(gain, "users", "carriers")
    user_count, carrier_count = gains.shape[-2:]
    if users is not None and order is not None:
        raise InputError("Give `users` or `order`, not both: `order` also says who is on each carrier.")
    name, lists = ("users", users) if order is None else ("order", order)
    lists = [range(user_count)] * carrier_count if lists is None else lists
    on_carrier = [
        _users_in(entry, f"In `{name}`, carrier {carrier} has", user_count)
        for carrier, entry in enumerate(entries_of(name, lists, carrier_count, "carrier"))
    ]
    pairs = [(user, carrier) for carrier, listed in enumerate(on_carrier) for user in sorted(listed)]
    if missing := sorted(set(range(user_count)) - {user for user, _ in pairs}):
        raise InputError(f"In `{name}`, user {missing[0]} is on no carrier.")
    require_size(len(pairs))
    stream_of = {pair: stream for stream, pair in enumerate(pairs)}

    def decodes_for(sequences: list[list[int]]) -> list[Any]:
        """Each stream has a receiver of its own, which decodes its carrier's streams up to that one."""
        return [
            [stream_of[each, carrier] for each in sequences[carrier][: sequences[carrier].index(user) + 1]]
            for user, carrier in pairs
        ]

    def weakest_first(matrix: Floats) -> list[Any]:
        by_carrier = zip(on_carrier, matrix.T.tolist(), strict=True)
        return decodes_for([sorted(listed, key=strength.__getitem__) for listed, strength in by_carrier])

    owner, carrier_of = np.transpose(pairs)
    return {
        "gain": gains[..., owner, carrier_of, None] * (carrier_of[:, None] == carrier_of),
        "decodes": _for_each_problem(gains, weakest_first) if order is None else decodes_for(on_carrier),
        "owner": owner,
        "transmitter": 0,
        "band": 1 / carrier_count,
    }


def rate_splitting(gain: ArrayLike) -> dict[str, Any]:
    gains = _gains(gain, "users", "users + 1")
    users = list(range(gains.shape[-2]))
    if gains.shape[-1] != len(users) + 1:
        raise InputError(
            f"`gain` has shape {gains.shape}, but needs a column for the common stream, and then one "
            f"for each of its {len(users)} users."
        )
    return {
        "gain": gains,
        "decodes": [[0, user + 1] for user in users],
        "owner": [users, *users],
        "transmitter": 0,
    }
