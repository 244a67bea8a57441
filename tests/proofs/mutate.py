"""Plant each small unsound change of `planted/*.toml` in a copy of the project, and see that its tests fail.

Run it with `make planted`. Names of files in `planted/` or parts of the changes' names choose among them.
The kernels are interpreted, so that no change has to be compiled.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
CHANGES = [
    change | {"group": path.stem}
    for path in sorted(Path(__file__).with_name("planted").glob("*.toml"))
    for change in tomllib.loads(path.read_text(encoding="utf-8"))["change"]
]
TESTS_FAILED = 1  # pytest's exit code.


def exit_code(tests, copy):
    settings = {"PYTHONPATH": str(copy), "NOMA_OPT_COMPILE": "never", "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "--exitfirst", "--tb=no", *tests.split()]
    return subprocess.run(command, cwd=copy, env=os.environ | settings, capture_output=True).returncode


def is_caught(change, copy):
    path = copy / change["file"]
    sound = path.read_text(encoding="utf-8")
    path.write_text(sound.replace(change["old"], change["new"]), encoding="utf-8")
    has_failed = exit_code(change["tests"], copy) == TESTS_FAILED
    path.write_text(sound, encoding="utf-8")
    return has_failed


def main(wanted):
    chosen = [
        c for c in CHANGES if not wanted or any(word == c["group"] or word in c["name"] for word in wanted)
    ]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in ("noma_opt", "tests"):
            shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        for tests in dict.fromkeys(change["tests"] for change in chosen):
            if exit_code(tests, copy):
                sys.exit(f"{tests} fails with nothing planted.")
        caught = 0
        for change in chosen:
            caught += (verdict := is_caught(change, copy))
            print("caught" if verdict else "MISSED", f"{change['group']}: {change['name']}", flush=True)
    print(f"The tests catch {caught} of {len(chosen)}.")
    return caught < len(chosen)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
