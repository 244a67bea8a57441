"""The cache on disk: a folder for each version of each kernel, of which old ones are cleared."""

import hashlib
import os
import shutil
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from noma_opt.compiled.definition import Definition
from noma_opt.interrupts import allow_interrupt

ENTRY = "entry"
"""How the name begins of a file that holds all that a call from Python needs."""

_KEPT_VERSIONS = 3
_KEPT_SECONDS = 60 * 24 * 3600
_DIGIT = "[0-9a-f]"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LONGEST_WAIT_SECONDS = 300
_POLL_SECONDS = 0.1


@cache
def _roots() -> list[Path]:
    """The places that are read. A writable `NUMBA_CACHE_DIR` stands in for the others that are writable."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [Path(__file__).parents[1] / "__pycache__", Path(user_cache, "noma_opt")]
    usual = [place.absolute() / "noma_opt-kernels" for place in places]
    if not (named := os.environ.get("NUMBA_CACHE_DIR")):
        return usual
    chosen = Path(named).absolute() / "noma_opt-kernels"
    if _is_writable(chosen):
        return [chosen, *(root for root in usual if os.path.isdir(root) and not _is_writable(root))]
    return [chosen, *usual]


def _is_writable(root: Path) -> bool:
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return False
    return True


@cache
def writable_root() -> Path | None:
    """The place to which machine code is written, or None if there is none."""
    return next(filter(_is_writable, _roots()), None)


def _folder(root: Path, definition: Definition) -> Path:
    """Its name changes with all that the kernel depends on."""
    return root / f"{definition.name}-{definition.digest}"


def is_cached(definition: Definition) -> bool:
    """Whether some process has compiled the kernel for calls from Python."""
    for root in _roots():
        with suppress(OSError):
            if any(name.startswith(ENTRY) for name in os.listdir(_folder(root, definition))):
                return True
    return False


def exists(definition: Definition, name: str) -> bool:
    """Whether the kernel has such a file, whole or damaged."""
    return any(os.path.exists(_folder(root, definition) / name) for root in _roots())


def read(definition: Definition, name: str) -> bytes | None:
    """What `write` has kept. A damaged file counts as missing, as its code would crash the process."""
    for root in _roots():
        folder = _folder(root, definition)
        try:
            stored = (folder / name).read_bytes()
        except OSError:
            continue
        checksum, packed = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(packed).digest() == checksum:
            with suppress(OSError):
                os.utime(folder)  # It is in use, so `clear_old` keeps it.
            return zlib.decompress(packed)
    return None


def write(definition: Definition, name: str, content: bytes) -> None:
    """Keep `content` in the kernel's folder, if there is room for it."""
    if (root := writable_root()) is None:
        return
    folder = _folder(root, definition)
    partial = folder / f".{uuid.uuid4().hex}"
    packed = zlib.compress(content, zlib.Z_BEST_SPEED)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(hashlib.sha256(packed).digest() + packed)
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def one_process_at_a_time(definition: Definition, on_waiting: Callable[[], None]) -> Iterator[None]:
    """Wait for any other process that compiles the kernel. Where locks fail, each compiles for itself."""
    from filelock import FileLock, Timeout

    with ExitStack() as held:
        if (root := writable_root()) is not None:
            with suppress(OSError, NotImplementedError):
                folder = _folder(root, definition)
                folder.mkdir(parents=True, exist_ok=True)
                lock = FileLock(folder / "lock", timeout=_POLL_SECONDS)
                for attempt in range(round(_LONGEST_WAIT_SECONDS / _POLL_SECONDS)):
                    with suppress(Timeout):
                        held.enter_context(lock)
                        break
                    if attempt == 0:
                        on_waiting()
                    allow_interrupt()
        yield


def clear_old() -> None:
    """Keep the last few versions of each kernel, as installations may share a cache, and none long unused."""
    if (root := writable_root()) is None:
        return
    with suppress(OSError):  # Another process may be clearing too.
        versions: dict[str, list[tuple[float, Path]]] = {}
        for folder in root.glob(f"*-{_DIGIT * 16}"):
            versions.setdefault(folder.name.rpartition("-")[0], []).append((folder.stat().st_mtime, folder))
        for folder in root.parent.glob(f"kernels-{_DIGIT * 12}"):  # Those of version 0.1.0.
            versions[folder.name] = [(folder.stat().st_mtime, folder)]
        for folders in versions.values():
            for rank, (used, folder) in enumerate(sorted(folders, reverse=True)):
                if rank >= _KEPT_VERSIONS or used < time.time() - _KEPT_SECONDS:
                    shutil.rmtree(folder, ignore_errors=True)
