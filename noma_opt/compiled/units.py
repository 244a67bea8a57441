"""Units: a large kernel with the small ones that it calls, optimised and emitted as one object file.

Helper processes emit the units while numba lowers the next kernels. A unit is emitted once, however many
kernels call it.
"""

from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from noma_opt.compiled import object_code
from noma_opt.compiled.front_end import Specialisation, callees, lowered, processor
from noma_opt.compiled.helper_processes import HelperProcesses
from noma_opt.interrupts import allow_interrupt

_POLL_SECONDS = 0.1


class Unit(NamedTuple):
    """Object code that defines the function `symbol`, and `needs` other symbols."""

    symbol: str
    code: bytes
    needs: list[str]

    def load(self) -> int:
        """Its address in this process. Load the units that it calls first."""
        return object_code.load(*self, processor())


def _members(head: Specialisation) -> list[Specialisation]:
    members = [head]
    for member in members:
        members += [each for each in callees(member) if each.is_small and each not in members]
    return members


def result_of(task: Future[Any]) -> Any:
    """Wait for a helper process, with room for Ctrl-C."""
    while wait([task], _POLL_SECONDS).not_done:
        allow_interrupt()
    return task.result()


class UnitMaker:
    """Has `helpers` emit the units that the cache lacks."""

    def __init__(self, helpers: HelperProcesses) -> None:
        self._helpers = helpers
        self._begun: dict[Specialisation, Unit | Future[Any]] = {}

    def begin_if_large(self, kernel: Specialisation) -> None:
        if not kernel.is_small:
            self.begin(kernel)

    def begin(self, head: Specialisation) -> None:
        """Begin the unit of `head`, after those that it calls."""
        if head in self._begun:
            return
        members = _members(head)
        for member in members:
            for callee in callees(member):
                self.begin_if_large(callee)
        if head not in self._begun:  # Reading a kernel from the cache may have begun it.
            self._begun[head] = head.read("unit") or self._emit(head, members)

    def _emit(self, head: Specialisation, members: list[Specialisation]) -> Future[Any]:
        texts = list(dict.fromkeys(text for member in members for text in lowered(member).texts))
        symbol = head.symbol
        task = self._helpers.submit("object_code", "emit", symbol, texts, processor())

        def keep(done: Future[Any]) -> None:
            if not done.cancelled() and done.exception() is None:
                head.write("unit", Unit(symbol, *done.result()))

        task.add_done_callback(keep)
        return task

    def finish(self) -> list[Unit]:
        """All the units that were begun, each after those that it calls."""
        return [
            begun if isinstance(begun, Unit) else Unit(head.symbol, *result_of(begun))
            for head, begun in self._begun.items()
        ]
