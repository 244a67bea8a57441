"""Follows the manual's shell examples, as far as a test can."""

import re
import shlex
import tomllib

import typer

from noma_opt.cli.app import app, main
from tests.manual.pages import ROOT

STUDIES = ("sweep", "reproduce")
# Programs of others, with which a reader sets up the shell, a venv or a cluster.
SETTING_UP = {".", "dask", "export", "jupyter", "pytest", "python3"}


def commands(script):
    """The words of each line."""
    lines = script.replace("\\\n", "").splitlines()
    split = (shlex.split(line.removeprefix(".venv/bin/"), comments=True) for line in lines)
    return [words for words in split if words]


def follow(script):
    for program, *arguments in commands(script):
        if program not in SETTING_UP:
            assert program in FOLLOWERS, f"No test knows how to follow {program}"
            FOLLOWERS[program](arguments)


def local_studies(scripts):
    """The distinct commands among them that run a study on this machine."""
    lines = [words for script in scripts for words in commands(script) if words[0] == "noma-opt"]
    return sorted({tuple(words[1:]) for words in lines if words[1] in STUDIES and "--scheduler" not in words})


def run_command(arguments):
    try:
        main(arguments)
    except SystemExit as end:
        code = end.code
    assert code == 0, f"noma-opt {shlex.join(arguments)} exits with {code}"


def follow_command(arguments):
    """Run it. Of the long ones, which have tests of their own, only read the flags."""
    name, *flags = arguments
    if name in (*STUDIES, "compile"):
        typer.main.get_command(app).commands[name].make_context(name, flags)
    else:
        run_command(arguments)


def check_targets(arguments):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(encoding="utf-8"), re.MULTILINE)
    for word in arguments:
        assert word in targets or "=" in word, f"The Makefile has no target {word}"


def check_extras(arguments):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for extras in re.findall(r"\.\[(.*?)\]", " ".join(arguments)):
        assert set(extras.split(",")) <= set(project["optional-dependencies"]), f"No extra {extras}"


def check_script(arguments):
    script = arguments[1].replace(".", "/") if arguments[0] == "-m" else arguments[0]
    assert (ROOT / script).exists() or (ROOT / f"{script}.py").exists(), f"There is no {script}"


FOLLOWERS = {"noma-opt": follow_command, "make": check_targets, "pip": check_extras, "python": check_script}
