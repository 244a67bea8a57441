"""When kernels are compiled, and what the cache serves. Each run is a new process, on a toy package."""

import os
import shutil
from pathlib import Path

import noma_opt
from noma_opt.compiled import folders
from tests.compiled.toy import COMPILED, INTERPRETED, LOADED, PROGRAM, outcome

READ_ONLY = """
import errno, os, sys
def refuse_writing(event, details):
    writes = event in ("os.mkdir", "os.rename", "os.remove", "os.utime")
    if writes or event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR):
        if f"{details[0]}{os.sep}".startswith(os.environ["READ_ONLY"] + os.sep):
            raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(refuse_writing)
"""
"""Makes a folder refuse what a read-only file system refuses, as permissions do not stop root."""


def test_a_small_job_needs_no_numba_and_two_processes_compile_once(project):
    assert project.run() == (6, INTERPRETED)
    processes = [project.start("always") for _ in range(2)]
    assert sorted(map(outcome, processes)) == [(6, COMPILED), (6, LOADED)]
    project.edit("toy.py", "@kernel", "# A comment moves the lines.\n@kernel")
    assert project.run() == (6, LOADED)
    assert project.run(NUMBA_DISABLE_JIT="1") == project.run(ONE_OFF="1") == (6, INTERPRETED)


def test_no_edit_meets_stale_code(project):
    assert project.run("always") == (6, COMPILED)
    project.edit("constants.py", "first: float\n    second", "second: float\n    first")
    assert project.run() == (10, LOADED)  # It looked, found nothing for this tuple, and interpreted.
    project.edit("constants.py", "2.0", "4.0")
    assert project.run("always") == (20, COMPILED)
    project.edit("toy.py", "SCALE * x", "SCALE + x")
    assert project.run("always") == (9, COMPILED)


def test_a_damaged_cache_is_rebuilt(project):
    project.run("always")
    for damage in (lambda data: b"", lambda data: data[:60] + bytes(20) + data[80:]):
        for path in project.cache.glob("*/toy.*/*"):
            path.write_bytes(damage(path.read_bytes()))
        assert project.run() == (6, COMPILED)
    assert project.run() == (6, LOADED)


def test_a_read_only_install_uses_the_users_cache_or_none(project):
    """A file blocks the copy's `__pycache__`, which stops even root."""
    copy = project.folder / "noma_opt"
    shutil.copytree(Path(noma_opt.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    (copy / "__pycache__").touch()
    project.skip_self_check(project.cache / "noma_opt")
    for home, later in ((project.cache, LOADED), (copy / "__pycache__", INTERPRETED)):
        variables = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(home)}
        assert project.run("always", **variables) == (6, COMPILED)
        assert project.run(**variables) == (6, later)


def test_a_read_only_cache_is_read_and_what_it_lacks_goes_elsewhere(project):
    """As in a cluster's image: named by NUMBA_CACHE_DIR, or in a usual place while that names another."""
    image = project.cache / "noma_opt"
    project.skip_self_check(image)
    assert project.run("always", NUMBA_CACHE_DIR=str(image)) == (6, COMPILED)
    before = {path: path.stat().st_mtime_ns for path in image.rglob("*")}
    guarded = {"program": READ_ONLY + PROGRAM, "READ_ONLY": str(image)}
    assert project.run(NUMBA_CACHE_DIR=str(image), **guarded) == (6, LOADED)
    assert project.run(XDG_CACHE_HOME=str(project.cache), **guarded) == (6, LOADED)
    project.edit("toy.py", "_scaled(pair.first)", "_scaled(pair.second)")
    assert project.run("always", XDG_CACHE_HOME=str(project.cache), **guarded) == (10, COMPILED)
    assert project.run() == (10, LOADED)
    assert {path: path.stat().st_mtime_ns for path in image.rglob("*")} == before


def test_old_folders_are_cleared(tmp_path, monkeypatch):
    root, day = tmp_path / "noma_opt-kernels", 24 * 3600
    ages = {f"edited-{age:016x}": age for age in range(5)} | {f"removed-{0:016x}": 100, "notes": 100}
    for name, age in ages.items():
        (root / name).mkdir(parents=True)
        os.utime(root / name, (0, (root / name).stat().st_mtime - age * day))
    for name in ("kernels-00000000000a", "kernels-00000000000b"):
        (tmp_path / name).mkdir()
    os.utime(tmp_path / "kernels-00000000000b", (0, 0))
    monkeypatch.setattr(folders, "writable_root", lambda: root)
    folders.clear_old()
    assert {path.name for path in tmp_path.rglob("*")} == {
        root.name,
        "kernels-00000000000a",
        "notes",
        *list(ages)[:3],
    }
