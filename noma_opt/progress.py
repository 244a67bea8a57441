"""The one progress display: a line of text on the standard error stream, for work that takes a while.

A terminal or a notebook gets one line that is redrawn, and a pipe or a log gets a new line now and then.
"""

from __future__ import annotations

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import Protocol

QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.2
_FIRST_LOG_GAP = 5.0  # Seconds between the lines of a log; the gap doubles.
_LONGEST_LOG_GAP = 60.0
_BAR_WIDTH = 20


class Advance(Protocol):
    """Counts `steps` as done. A `note` replaces the words shown after the count."""

    def __call__(self, steps: float = 1, note: str = "") -> None: ...


class _Bar:
    def __init__(self, description: str, total: float | None, done: float) -> None:
        self.description = description
        self.total = total
        self.note = ""
        self.done = self._done_before = done
        self.started = time.monotonic()
        self.inner: _Bar | None = None

    def advance(self, steps: float = 1, note: str = "") -> None:
        self.done += steps
        self.note = note or self.note

    def text(self, *, with_bar: bool) -> str:
        inner = self.inner
        if self.total is None and inner is not None:
            return f"{self.description}: {inner.text(with_bar=with_bar)}"
        head = self.description
        seconds = time.monotonic() - self.started
        if self.total:
            filled = int(_BAR_WIDTH * min(self.done / self.total, 1))
            head += f" [{'#' * filled:-<{_BAR_WIDTH}}]" * with_bar + f" {self.done:,.0f}/{self.total:,.0f}"
        elif self.done:
            head += f" {self.done:,.0f}"
        parts = [head, self.note, _clock(seconds)]
        if self.total and self._done_before < self.done < self.total:
            parts.append(
                f"{_clock(seconds * (self.total - self.done) / (self.done - self._done_before))} left"
            )
        return ", ".join(filter(None, parts))


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


class _Line:
    """Draws an outermost task."""

    def __init__(self, task: _Bar) -> None:
        self._task = task
        self._due = task.started + QUIET_SECONDS
        self._gap = _FIRST_LOG_GAP
        self._width = 0
        self.is_unfinished = False
        self.context = copy_context()  # By this a notebook knows which cell the output belongs to.

    def draw(self, *, last: bool = False) -> None:
        if not (self._width if last else time.monotonic() >= self._due):
            return
        with suppress(OSError, ValueError, AttributeError):  # A closed or missing stream stops no work.
            stream = sys.stderr
            in_terminal = stream.isatty() and os.environ.get("TERM") != "dumb"
            redrawn = in_terminal or type(stream).__module__.startswith("ipykernel")
            text = self._task.text(with_bar=redrawn)
            if in_terminal:
                text = text[: shutil.get_terminal_size().columns - 1]
            stream.write(f"\r{text:<{self._width}}" + "\n" * last if redrawn else text + "\n")
            stream.flush()
            self._width = len(text)
            self.is_unfinished = redrawn and not last
            if not redrawn:
                self._due = time.monotonic() + self._gap
                self._gap = min(2 * self._gap, _LONGEST_LOG_GAP)


class _Watcher:
    """A thread that draws the open lines, also during one long step. It ends when it finds none."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._lines: list[_Line] = []
        self._running = False

    def open(self, line: _Line) -> None:
        with self._lock:
            self._lines.append(line)
            if not self._running:
                threading.Thread(target=self._watch, name="noma_opt progress", daemon=True).start()
                self._running = True

    def close(self, line: _Line) -> None:
        with self._lock:
            if line in self._lines:
                self._lines.remove(line)
                line.draw(last=True)

    def announce(self, text: str) -> None:
        with self._lock, suppress(OSError, ValueError, AttributeError):
            is_mid_line = any(line.is_unfinished for line in self._lines)
            sys.stderr.write("\n" * is_mid_line + text + "\n")
            sys.stderr.flush()
            for line in self._lines:
                line.is_unfinished = False

    def _watch(self) -> None:
        while True:
            time.sleep(_TICK_SECONDS)
            with self._lock:
                if not self._lines:
                    self._running = False
                    return
                self._lines[0].context.run(self._lines[0].draw)


_watcher = _Watcher()
_current: ContextVar[_Bar | None] = ContextVar("current_task", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_watcher.reset)


@contextmanager
def progress(description: str, total: float | None = None, *, done: float = 0) -> Iterator[Advance]:
    """Show how the block gets on, once it has run for `QUIET_SECONDS`.

    Only the outermost block has a line. If that has no `total`, it shows the count of the block inside it.

    Args:
        total: How many steps there are, if that is known.
        done: How many of them were done beforehand. They are left out of the estimate of the time left.
    """
    task = _Bar(description, total, done)
    line = _Line(task)
    outer = _current.get()
    token = _current.set(task)
    if outer is not None:
        outer.inner = task
    elif not _silent.get():
        _watcher.open(line)
    try:
        yield task.advance
    finally:
        _current.reset(token)
        if outer is None:
            _watcher.close(line)
        else:
            outer.inner = None


def announce(text: str) -> bool:
    """Print `text` at once, on a line of its own, unless progress is silenced. Returns whether it did."""
    if _silent.get():
        return False
    _watcher.announce(text)
    return True


@contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    """Show no progress inside the block, if `silent`. It holds for this thread only."""
    token = _silent.set(silent or _silent.get())
    try:
        yield
    finally:
        _silent.reset(token)
