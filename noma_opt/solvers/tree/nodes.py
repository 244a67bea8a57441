"""The open nodes of a branch-and-bound tree, in bounded memory.

The node with the highest bound goes first. When the store is nearly full, the newest goes first, which frees
it again. What a node holds is its solver's business: here it is a small matrix of numbers.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel

MEMORY = 2**27
"""Bytes for the open nodes of one tree."""
_FEWEST_SLOTS = 8
_BYTES_FOR_ORDER = 32  # A slot's bound, and its place in the three lists.
_NEARLY_FULL = 0.9


class SlotList(NamedTuple):
    """A list of slots: the first `length[0]` of `slots`. A kernel can change an array, but no number."""

    slots: Ints
    length: Ints


class OpenNodes(NamedTuple):
    """The store. Each open node lies in a slot.

    Attributes:
        content: (slots, ...), the nodes.
        bound: (slots,), on the objective in each node.
        heap: The open nodes, as a binary heap with the highest bound on top.
        stack: Those that were opened while the store was nearly full.
        freed: The slots that can be used again.
        touched: (1,), how many slots were ever used. The memory of the others is not yet taken.
        closed_bound: (1,), a bound on the objective in all that has been closed or cut off.
        bounded: (1,), how many nodes have been bounded.
    """

    content: Floats
    bound: Floats
    heap: SlotList
    stack: SlotList
    freed: SlotList
    touched: Ints
    closed_bound: Floats
    bounded: Ints


def with_root(root: Floats, bound: float) -> OpenNodes:
    """A store whose only node is `root`, a matrix, in which the objective is at most `bound`."""
    slots = max(MEMORY // (root.nbytes + _BYTES_FOR_ORDER), _FEWEST_SLOTS)

    def slot_list(length: int) -> SlotList:
        return SlotList(np.empty(slots, np.int64), np.array([length]))

    nodes = OpenNodes(
        content=np.empty((slots, *root.shape)),
        bound=np.empty(slots),
        heap=slot_list(1),
        stack=slot_list(0),
        freed=slot_list(0),
        touched=np.array([1]),
        closed_bound=np.array([-np.inf]),
        bounded=np.array([0]),
    )
    nodes.content[0] = root
    nodes.bound[0] = bound
    nodes.heap.slots[0] = 0
    return nodes


def open_slots(nodes: OpenNodes) -> Ints:
    return np.concatenate([each.slots[: each.length[0]] for each in (nodes.heap, nodes.stack)])


def is_open(nodes: OpenNodes) -> bool:
    return bool(nodes.heap.length[0] or nodes.stack.length[0])


def highest_bound(nodes: OpenNodes) -> float:
    """A bound on the objective over all nodes, open or closed."""
    highest = nodes.closed_bound[0]
    if nodes.heap.length[0]:
        highest = np.maximum(highest, nodes.bound[nodes.heap.slots[0]])
    if nodes.stack.length[0]:
        highest = nodes.bound[nodes.stack.slots[: nodes.stack.length[0]]].max(initial=highest)
    return float(highest)


@in_place_kernel
def _append(listed: SlotList, slot: int) -> None:
    listed.slots[listed.length[0]] = slot
    listed.length[0] += 1


@in_place_kernel
def _remove_last(listed: SlotList) -> int:
    listed.length[0] -= 1
    return listed.slots[listed.length[0]]


@in_place_kernel
def _push(nodes: OpenNodes, slot: int) -> None:
    heap = nodes.heap.slots
    place = nodes.heap.length[0]
    if nodes.stack.length[0] or place >= _NEARLY_FULL * len(heap):
        _append(nodes.stack, slot)
        return
    nodes.heap.length[0] += 1
    while place > 0 and nodes.bound[heap[(place - 1) // 2]] < nodes.bound[slot]:
        parent = (place - 1) // 2
        heap[place] = heap[parent]
        place = parent
    heap[place] = slot


@in_place_kernel
def _pop(nodes: OpenNodes) -> int:
    if nodes.stack.length[0]:
        return _remove_last(nodes.stack)
    heap = nodes.heap.slots
    top = heap[0]
    last = _remove_last(nodes.heap)
    length = nodes.heap.length[0]
    place = 0
    while 2 * place + 1 < length:
        child = 2 * place + 1
        if child + 1 < length and nodes.bound[heap[child + 1]] > nodes.bound[heap[child]]:
            child += 1
        if nodes.bound[heap[child]] <= nodes.bound[last]:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = last
    return top


@in_place_kernel
def target_of(value: float, gap: float) -> float:
    """What a point must beat to matter: the best `value` so far, plus the relative `gap`."""
    return value + gap * abs(value) if value > -np.inf else value


@in_place_kernel
def note_cut_off(nodes: OpenNodes, bound: float) -> None:
    """Record that points have been given up, whose objective is at most `bound`."""
    nodes.closed_bound[0] = max(nodes.closed_bound[0], bound)


@in_place_kernel
def close(nodes: OpenNodes, slot: int, bound: float) -> None:
    """Give up a node that has been taken, in which the objective is at most `bound`."""
    note_cut_off(nodes, bound)
    _append(nodes.freed, slot)


@in_place_kernel
def take(nodes: OpenNodes, target: float) -> int:
    """The slot of the next node whose bound beats `target`, or -1. The others on the way are closed."""
    while nodes.heap.length[0] + nodes.stack.length[0] > 0:
        slot = _pop(nodes)
        if not nodes.bound[slot] <= target:
            return slot
        close(nodes, slot, nodes.bound[slot])
    return -1


@in_place_kernel
def split(nodes: OpenNodes, slot: int, lower_row: int, upper_row: int, column: int, cut: float) -> None:
    """Halve a node that has been taken, at `cut` in a range whose ends are in two rows of one column.

    If the store is full, the node is given up, and its bound stands.
    """
    if nodes.freed.length[0]:
        twin = _remove_last(nodes.freed)
    elif nodes.touched[0] < len(nodes.bound):
        twin = nodes.touched[0]
        nodes.touched[0] += 1
    else:
        close(nodes, slot, nodes.bound[slot])
        return
    for row in range(nodes.content.shape[1]):
        for j in range(nodes.content.shape[2]):
            nodes.content[twin, row, j] = nodes.content[slot, row, j]
    nodes.bound[twin] = nodes.bound[slot]
    nodes.content[slot, upper_row, column] = cut
    nodes.content[twin, lower_row, column] = cut
    _push(nodes, slot)
    _push(nodes, twin)
