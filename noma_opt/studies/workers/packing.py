"""A study packed for other processes, and the one function that runs a chunk of it anywhere."""

import io
import pickle
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
from threadpoolctl import threadpool_limits

from noma_opt import __version__
from noma_opt.compiled import limit_threads
from noma_opt.errors import InputError
from noma_opt.model.problem import Problem
from noma_opt.progress import silenced
from noma_opt.radio.array import Complexes
from noma_opt.solvers.dispatch import solve
from noma_opt.studies.evaluate import Evaluator
from noma_opt.studies.measurements import Measurements, Portion
from noma_opt.studies.storage.checksums import Checksums, agree, term_checksums

_ONE_AT_A_TIME = threading.RLock()
_WORKER_SERIALS = 2**30  # Far above those of any sender, and within the 32 bits of cvxpy's compiled part.
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


class PackedStudy(NamedTuple):
    """A pickled `Evaluator` with the checksums of its terms, the sender's version, and the serial number
    from which a worker counts its cvxpy objects, or 0 if it will make none."""

    pickled: bytes
    version: str
    cvxpy_serial: int


@contextmanager
def one_core() -> Iterator[None]:
    """Compute on one thread, which also makes BLAS round the same way in every process.

    That limit, and users' cvxpy objects, belong to the whole process, so its threads take turns.
    """
    with _ONE_AT_A_TIME, threadpool_limits(1), limit_threads(1):
        yield


def _is_users_own(module: ModuleType | None) -> bool:
    """Whether `module` is a file that is not installed, so that a worker may not be able to import it."""
    file = getattr(module, "__file__", None)
    if module is None or file is None or module.__name__.partition(".")[0] in ("noma_opt", "__main__"):
        return False
    path = Path(file)
    return not (path.is_relative_to(_STANDARD_LIBRARY) or {"site-packages", "dist-packages"} & {*path.parts})


def _pickled(value: Any, *, with_own_modules: bool) -> bytes:
    with ExitStack() as registered:

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, item: Any) -> Any:
                if with_own_modules and isinstance(item, ModuleType | FunctionType | type):
                    name = item.__name__ if isinstance(item, ModuleType) else item.__module__
                    module = sys.modules.get(name)
                    if _is_users_own(module) and name not in cloudpickle.list_registry_pickle_by_value():
                        cloudpickle.register_pickle_by_value(module)
                        registered.callback(cloudpickle.unregister_pickle_by_value, module)
                return super().reducer_override(item)

        try:
            Pickler(file := io.BytesIO()).dump(value)
        except Exception as error:  # Pickling raises whatever the object likes.
            raise InputError(
                f"The schemes cannot be sent to workers ({error}). Let their functions use plain values, "
                "arrays and functions, or run with `workers=1`."
            ) from None
        return file.getvalue()


def pack(evaluator: Evaluator, checksums: list[Checksums]) -> PackedStudy:
    """Users' own modules travel by value where they can, so that workers need no copy of their files."""
    try:
        pickled = _pickled((evaluator, checksums), with_own_modules=True)
    except InputError:
        pickled = _pickled((evaluator, checksums), with_own_modules=False)
    counter = sys.modules.get("cvxpy.lin_ops.lin_utils")
    has_terms = any(
        each.constraints
        or each.allocate
        or each.network
        or not (each.objective is None or each.objective.is_plain)
        for each in evaluator.schemes
    )
    if counter is None or not (has_terms or b"cvxpy." in pickled):
        return PackedStudy(pickled, __version__, 0)
    return PackedStudy(pickled, __version__, max(counter.ID_COUNTER.count, _WORKER_SERIALS))


@lru_cache(maxsize=1)
def _unpack(job: PackedStudy) -> Evaluator:
    if job.version != __version__:
        raise InputError(f"A worker has noma-opt {__version__}, not {job.version}. Install the same on all.")
    if job.cvxpy_serial:
        # cvxpy tells variables apart by serial numbers. Those made here, some of which the model keeps, must
        # not repeat any that arrive with this study or a later one.
        from cvxpy.lin_ops.lin_utils import ID_COUNTER

        ID_COUNTER.count = max(ID_COUNTER.count, job.cvxpy_serial)
    evaluator: Evaluator
    evaluator, checksums = pickle.loads(job.pickled)
    found = term_checksums(evaluator.schemes, evaluator.scenarios)
    for scheme, sent, here in zip(evaluator.schemes, checksums, found, strict=True):
        if not agree(sent, here):
            raise InputError(
                f"Scheme {scheme.name!r}: its terms come out differently on a worker. They draw random "
                "numbers, or read a file or a module that is not the same there, or was edited since."
            )
    return evaluator


def warm_up() -> None:
    """Have a new process import the package, and numba too if there are compiled kernels to load."""
    with silenced():
        solve(Problem([[[100.0]]]))


def run_chunk(
    job: PackedStudy | Evaluator, portion: Portion, snapshots: Complexes | None
) -> tuple[Measurements, float]:
    """The measurements on `portion`, and the seconds that they took."""
    with one_core(), silenced():
        evaluator = _unpack(job) if isinstance(job, PackedStudy) else job
        began = time.perf_counter()
        return evaluator.evaluate(portion, snapshots), time.perf_counter() - began
