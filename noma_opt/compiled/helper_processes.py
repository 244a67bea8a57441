"""Processes that take work off the one that compiles.

A helper is a new interpreter that runs this file, so it needs no `__main__` guard and inherits no threads.
It loads just the file that it is asked to call, since importing the package would take longer than most
of its tasks. It ends when its input closes, so also when its parent is killed.
"""

import importlib.util
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Self


class HelperProcesses:
    """Up to `count` processes, each driven by a thread that waits for its answer."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads = ThreadPoolExecutor(count)
        self._processes: list[subprocess.Popen[bytes]] = []
        self._idle: queue.LifoQueue[Any] = queue.LifoQueue()
        self._tasks: list[Future[Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            with suppress(OSError), process:  # Closes the pipes and reaps it.
                pass

    def submit(self, module: str, function: str, *arguments: Any) -> Future[Any]:
        """Call a function from a module of this folder. If it fails, the error is a `ChildProcessError`."""
        busy = sum(not task.done() for task in self._tasks)
        if len(self._processes) <= busy and len(self._processes) < self._count:
            self._start_process()
        self._tasks.append(self._threads.submit(self._ask, (module, function, arguments)))
        return self._tasks[-1]

    def _start_process(self) -> None:
        process = subprocess.Popen(
            [sys.executable, "-P", __file__, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is the parent's to handle.
        )
        self._processes.append(process)
        self._idle.put(process)

    def _ask(self, request: tuple[str, str, tuple[Any, ...]]) -> Any:
        process = self._idle.get()
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            value, failure = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            process.kill()
            raise ChildProcessError(f"a helper process ended with code {process.wait()}") from None
        finally:
            self._idle.put(process)
        if failure:
            raise ChildProcessError(failure)
        return value


def _module(name: str) -> Any:
    full_name = f"noma_opt.compiled.{name}"
    if full_name not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(full_name, Path(__file__).with_name(f"{name}.py"))
        sys.modules[full_name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[full_name])
    return sys.modules[full_name]


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _serve() -> None:
    sys.path[:] = sys.argv[1:]
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What numba's debugging settings print must not end up among the answers.
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        module, function, arguments = requests.get()
        try:
            answer = getattr(_module(module), function)(*arguments), ""
        except Exception as error:
            answer = None, traceback.format_exception_only(error)[0].strip()
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
