"""Runs a page's examples in order, as a reader would. `make docs-outputs` stores what they print."""

import contextlib
import io
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.io import savemat

from tests.manual import shell
from tests.manual.pages import EXAMPLE, PAGES, ROOT, examples, is_shown, without_trailing_blanks

TWO_PAIRS = np.array([[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]])


def furnish(folder):
    """Put there the files of a clone that examples name, and stand-ins for the reader's own."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "tests/data").mkdir(parents=True)
    shutil.copy(ROOT / "tests/data/etoile_28ghz.npz", folder / "tests/data")
    shutil.copy(ROOT / "examples/antennas.toml", folder / "study.toml")
    savemat(folder / "problem.mat", {"gain": TWO_PAIRS, "min_rate": 2})
    (folder / "problem.json").write_text(json.dumps({"gain": TWO_PAIRS.tolist()}))
    users_first = TWO_PAIRS.transpose(1, 0, 2)
    np.savez(folder / "drops.npz", gain=np.stack([users_first, 2 * users_first], axis=-1))


def outputs(text, title):
    """Each example of a page, with what it prints."""
    names = {"__name__": "__main__"}
    found = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        furnish(Path(folder))
        for number, example in enumerate(examples(text)):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if example.language == "python":
                    exec(compile(example.code, f"{title}, example {number}", "exec"), names)
                else:
                    shell.follow(example.code)
            found.append((example, without_trailing_blanks(printed.getvalue())))
    return found


def is_current(example, printed):
    """Python examples show all that they print. A shell example may leave its output out."""
    return is_shown(printed, example.shown) or (example.language == "sh" and not example.shown)


def refreshed(text, title):
    """The page with what its examples print now."""
    fresh = (
        example if is_current(example, printed) else example._replace(shown=printed)
        for example, printed in outputs(text, title)
    )
    return EXAMPLE.sub(lambda _: next(fresh).markdown(), text)


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        text = refreshed(PAGES[path], path.name)
        if text != PAGES[path]:
            path.write_text(text, encoding="utf-8")
            print(f"Refreshed {path.relative_to(ROOT)}")
