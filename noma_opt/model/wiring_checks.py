"""Reading `decodes`, `owner` and `transmitter`, with errors that name the stream or the receiver."""

from typing import Any

import numpy as np

from noma_opt.compiled import Ints
from noma_opt.errors import InputError
from noma_opt.model.checks import in_range, spread
from noma_opt.model.wiring import Wiring, wire

MOST_STREAMS = 4096
MOST_TABLE_ENTRIES = 2**25
"""The rows of the rate table times its streams. It then takes 256 MiB."""
_NARROWEST_BAND = 1e-6
_WIDEST_BAND = 1e3


def require_size(streams: int) -> None:
    if streams > MOST_STREAMS:
        raise InputError(f"The network has {streams:,} streams, but can have {MOST_STREAMS:,} at most.")


def checked_wiring(shape: tuple[int, ...], decodes: Any, owner: Any, transmitter: Any, band: Any) -> Wiring:
    """The wiring from the arguments of `Network`, whose gains have this `shape`."""
    *batch_shape, receivers, streams = shape
    require_size(streams)
    each = _by_problem(decodes, batch_shape) if _depth(decodes) > 2 else [decodes]
    orders = [_checked_orders(lists, receivers, streams) for lists in each]
    if all(lists == orders[0] for lists in orders):
        orders = orders[:1]
    bands = spread("band", in_range("band", band, low=_NARROWEST_BAND, high=_WIDEST_BAND), (streams,))
    return wire(orders, _checked_owners(owner, streams), _checked_transmitters(transmitter, streams), bands)


def _depth(value: Any) -> int:
    """How deeply lists are nested in the first entry that holds anything."""
    if not _is_list(value):
        return 0
    return 1 + next((_depth(entry) for entry in value if not _is_list(entry) or len(entry)), 0)


def _by_problem(decodes: Any, batch_shape: list[int]) -> list[Any]:
    """The `decodes` of each problem of the flat batch."""
    if _depth(decodes) != len(batch_shape) + 2:
        raise InputError(
            f"`decodes` has lists within lists {_depth(decodes)} deep. It needs a list of streams for each "
            f"receiver, and in front of that nothing, or the batch's axes, which are {tuple(batch_shape)}."
        )
    each = [decodes]
    for length in batch_shape:
        each = [entry for lists in each for entry in entries_of("decodes", lists, length, "problem")]
    return each


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def entries_of(name: str, value: Any, count: int, kind: str) -> list[Any]:
    """The entries of an argument that has one for each of `count` things of a `kind`."""
    if not _is_list(value):
        raise InputError(f"`{name}` must be a list with an entry for each {kind}, not {value!r:.60}.")
    if len(value) != count:
        raise InputError(f"`{name}` has {len(value)} entries, but `gain` has {count} {kind}(s).")
    return list(value)


def whole_numbers(value: Any, whose: str, kind: str) -> list[int]:
    """One number of a `kind` of thing, or a list of them. `whose` begins a message, as in "stream 2 has"."""
    numbers = []
    for item in value if _is_list(value) else [value]:
        item = item.item() if isinstance(item, np.generic | np.ndarray) and item.ndim == 0 else item
        is_whole = type(item) is int or (type(item) is float and item.is_integer())
        if not is_whole or item < 0:
            raise InputError(f"{whose} the {kind} {item!r:.40}, but {kind}s are whole numbers from 0.")
        numbers.append(int(item))
    if len(set(numbers)) < len(numbers):
        repeated = next(number for place, number in enumerate(numbers) if number in numbers[:place])
        raise InputError(f"{whose} {kind} {repeated} twice.")
    return numbers


def _checked_orders(decodes: Any, receivers: int, streams: int) -> list[list[int]]:
    orders = []
    for receiver, entry in enumerate(entries_of("decodes", decodes, receivers, "receiver")):
        whose = f"In `decodes`, receiver {receiver} decodes"
        order = whole_numbers(entry, whose, "stream")
        if max(order, default=0) >= streams:
            raise InputError(f"{whose} stream {max(order)}, but the streams are 0 to {streams - 1}.")
        orders.append(order)
    if (undecoded := _first_missing(orders, streams)) is not None:
        raise InputError(f"No receiver decodes stream {undecoded}. Add it to a list in `decodes`.")
    rows = sum(map(len, orders))
    if rows * streams > MOST_TABLE_ENTRIES:
        raise InputError(
            f"`decodes` lists {rows:,} streams in all, and `gain` has {streams:,}. "
            f"The product of the two can be {MOST_TABLE_ENTRIES:,} at most."
        )
    return orders


def _checked_owners(owner: Any, streams: int) -> list[list[int]]:
    if owner is None:
        return [[stream] for stream in range(streams)]
    owners = []
    for stream, entry in enumerate(entries_of("owner", owner, streams, "stream")):
        users = whole_numbers(entry, f"In `owner`, stream {stream} has", "user")
        if not users:
            raise InputError(f"In `owner`, stream {stream} has no user.")
        owners.append(users)
    last = max(map(max, owners))
    if (idle := _first_missing(owners, last)) is not None:
        stream = next(stream for stream, users in enumerate(owners) if last in users)
        raise InputError(
            f"In `owner`, user {idle} has no stream, though stream {stream} belongs to user {last}. "
            "Number the users from 0, without gaps."
        )
    return owners


def _checked_transmitters(transmitter: Any, streams: int) -> Ints:
    if transmitter is None:
        return np.arange(streams)
    entries = entries_of("transmitter", transmitter, streams, "stream") if _is_list(transmitter) else None
    senders = []
    for stream, entry in enumerate(entries or [transmitter] * streams):
        whose = f"In `transmitter`, stream {stream} has"
        senders.append(whole_numbers(entry, whose, "transmitter"))
        if len(senders[-1]) != 1:
            raise InputError(f"{whose} {len(senders[-1])} transmitters. Give each a stream of its own.")
    [last] = max(senders)
    if (idle := _first_missing(senders, last)) is not None:
        raise InputError(
            f"In `transmitter`, transmitter {idle} sends no stream, though stream {senders.index([last])} "
            f"has transmitter {last}. Number the transmitters from 0, without gaps."
        )
    return np.array(senders).ravel()


def _first_missing(lists: list[list[int]], count: int) -> int | None:
    """The first number under `count` that none of the `lists` holds."""
    listed = {number for numbers in lists for number in numbers}
    return next((number for number in range(count) if number not in listed), None)
