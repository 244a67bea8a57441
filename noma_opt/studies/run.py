"""`run_study`: checking what a folder holds, computing the rest, and writing the results."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.atomic import CannotSaveError
from noma_opt.compiled import compiling
from noma_opt.errors import InputError
from noma_opt.progress import progress as showing_progress
from noma_opt.progress import silenced
from noma_opt.studies.definition import MAX_DROPS, Study, whole_number
from noma_opt.studies.evaluate import Evaluator
from noma_opt.studies.measurements import Portion
from noma_opt.studies.storage.folder import PLOT, RESULTS, SUMMARY, held, is_outdated
from noma_opt.studies.storage.recheck import is_beyond_doubt, settle
from noma_opt.studies.storage.store import Store
from noma_opt.studies.summary import write_csv
from noma_opt.studies.sweep import Sweep, as_folder
from noma_opt.studies.workers.packing import one_core
from noma_opt.studies.workers.schedule import Backlog, Workers

_MOST_NOTES = 3
_WORTH_COMPILING_ROWS = 500


def run_study(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    progress: bool = True,
    recompute: bool = False,
) -> Sweep:
    """Run `study`, or what is left of it. The numbers do not depend on where or in what chunks it runs.

    Args:
        study: What to run.
        out: The folder that gets the table, the summary and the plot. Rows already saved there are reused,
            also if drops, points or schemes have been added since. With None, nothing is kept on disk.
        workers: How many local processes compute; 1 is this process alone. None takes one for each core, if
            there is enough work to repay starting them.
        scheduler: A Dask scheduler's address or a `distributed.Client`, whose workers then compute.
        chunk_size: How many drops are saved at a time. None takes about two seconds' worth.
        progress: Whether a run of more than two seconds shows its progress, on the standard error stream.
        recompute: Whether to compute anew the schemes whose saved rows no longer hold, as they or the
            package have changed. The earlier results are kept beside the new ones.

    Returns:
        The table of all drops, and its summary.

    Raises:
        InputError: A scheme cannot be solved as asked; or `out` is in use, holds another study, or holds
            rows that this one would not give.

    Examples:
        >>> import noma_opt as no
        >>> no.run_study(no.Study(vary={"total_power": ["20dBm", "30dBm"]}, drops=3), progress=False)
        Sweep(3 drops, 2 points, 2 schemes)
    """
    if not isinstance(study, Study):
        raise InputError(f"`study` must be a Study, not {study!r:.60}. load_study reads one from a file.")
    if not isinstance(recompute, bool):
        raise InputError(f"`recompute` is {recompute!r:.60}, but must be True or False.")
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1, MAX_DROPS)
    folder = None if out is None else as_folder(out, "out")
    with silenced(not progress), closing(Workers(workers, scheduler)) as where:
        if folder is None:
            with tempfile.TemporaryDirectory() as temporary:
                sweep = complete(study, Path(temporary), where, chunk_size)
                _ = sweep.table  # Read while the file is still there.
            return sweep
        with kept_in(folder):
            sweep = complete(study, folder, where, chunk_size, recompute=recompute)
            write_csv(sweep.summary, folder / SUMMARY)
            if is_outdated(folder / PLOT, folder / RESULTS):
                with showing_progress("Drawing the plot"):
                    from noma_opt.plots.files import save_figure

                    save_figure(sweep.plot(), folder / PLOT)
    return sweep


@contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """Hold `folder`, and add to an error of the system that nothing is lost."""
    with held(folder):
        try:
            yield
        except OSError as error:
            cause = (error.strerror or str(error)).rstrip(".")
            advice = f"{cause}. Finished drops are saved in {folder}; run the study again to resume."
            stopped = (CannotSaveError if isinstance(error, CannotSaveError) else OSError)(advice)
            stopped.errno = error.errno
            raise stopped from error


def complete(
    study: Study, folder: Path, where: Workers, chunk_size: int | None = None, *, recompute: bool = False
) -> Sweep:
    """Compute what `folder` lacks of `study`, and write its table."""
    with showing_progress("Reading the saved drops"), one_core():  # The record calls users' functions.
        store = Store(folder, study)
    if store.missing() or not is_beyond_doubt(store) or not store.is_merged():
        evaluator, drops = Evaluator(study), study.drop_count()
        notes = _begin(study, store, evaluator, recompute=recompute)
        backlog = Backlog(store.missing(), study.snapshots(), chunk_size)
        checksums = [scheme["term_checksums"] for scheme in store.record["study"]["schemes"]]
        with showing_progress("Drops", drops, done=drops - backlog.left) as advance:
            for block in where.compute(evaluator, checksums, backlog, advance):
                store.save(block)
                advance(len(block.values))
        with showing_progress("Writing the table"):
            store.merge(notes)
    with showing_progress("Summing up"):
        return Sweep(folder / RESULTS)


def _begin(study: Study, store: Store, evaluator: Evaluator, *, recompute: bool) -> list[str]:
    """Claim the folder, and return the notes for the results.

    Drop 0 runs here first. That tries every scheme before anything is written, and compiles the kernels once
    for all workers.
    """
    snapshots, warnings = study.snapshots(), list[str]()
    is_long = sum(len(drops) * len(rows) for drops, rows in store.missing()) > _WORTH_COMPILING_ROWS
    with showing_progress("Trying the schemes"), one_core(), compiling(is_long):
        first = evaluator.evaluate(Portion(range(1), range(len(evaluator.scenarios))), snapshots, warnings)
        on_saved_rows = settle(store, evaluator, snapshots, first, recompute=recompute)
    store.claim()
    for drops, rows in store.missing()[:1]:
        if drops.start == 0:
            store.save(first.pick(rows))
    on_first_drop = [f"Drop 0: {note}" for note in dict.fromkeys(warnings)][:_MOST_NOTES]
    return [*getattr(study.channels, "notes", ()), *_repeats(study), *on_first_drop, *on_saved_rows]


def _repeats(study: Study) -> Iterator[str]:
    """A note on snapshots that repeat others. If all do, `Sweep` sees it in the results."""
    if (snapshots := study.snapshots()) is not None:
        used = [snapshot for snapshot in snapshots[: study.drop_count()] if snapshot.any()]
        distinct = len({hashlib.sha256(np.ascontiguousarray(snapshot).data).digest() for snapshot in used})
        if 1 < distinct < len(used):
            yield (
                f"{len(used) - distinct:,} of the {study.drop_count():,} drops are identical to an earlier "
                "one, so the confidence intervals are too narrow."
            )
