"""Holding back Ctrl-C during work that must not be left half done.

An import that is cut short leaves modules that are half made, and importing them again does not mend them.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class _HeldInterrupt:
    """A signal handler that notes Ctrl-C, and passes it on to the former handler when asked."""

    def __init__(self, former: Callable[[int, FrameType | None], Any]) -> None:
        self._former = former
        self._is_pending = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._is_pending = True

    def deliver(self) -> None:
        if self._is_pending:
            self._is_pending = False
            self._former(signal.SIGINT, None)


def _handler() -> Any:
    """The handler of Ctrl-C. Other threads than the main one are never interrupted, and have none."""
    return signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let Ctrl-C take effect only at the end of the block, or where it calls `allow_interrupt`."""
    former = _handler()
    if not callable(former) or isinstance(former, _HeldInterrupt):
        yield
        return
    held = _HeldInterrupt(former)
    try:
        signal.signal(signal.SIGINT, held)
        yield
    finally:
        signal.signal(signal.SIGINT, former)
        held.deliver()


def allow_interrupt() -> None:
    """Let a Ctrl-C that was held back take effect here."""
    if isinstance(held := _handler(), _HeldInterrupt):
        held.deliver()
