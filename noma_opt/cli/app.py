"""The entry point. Commands import the solvers only when they run, so that `--help` answers at once."""

import gc
import sys
from typing import Annotated, Any

import typer

from noma_opt import __version__
from noma_opt.cli.compile import compile
from noma_opt.cli.exits import guarded
from noma_opt.cli.matlab_path import matlab_path
from noma_opt.cli.messages import speaking_as
from noma_opt.cli.reproduce import reproduce
from noma_opt.cli.run import run
from noma_opt.cli.solve import solve
from noma_opt.cli.sweep import sweep

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (run, solve, sweep, reproduce, compile, matlab_path):
    app.command()(guarded(command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"noma-opt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Energy-efficient power allocation for mmWave massive-MIMO NOMA."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit with 0 or an `ExitCode`."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A legacy console must not turn a message into a traceback.
            stream.reconfigure(errors="replace")
    if arguments is None:  # The process is ours, and imports make many objects of which none is garbage.
        gc.set_threshold(50_000)
    typed = sys.argv[1:] if arguments is None else arguments
    group: Any = typer.main.get_command(app)
    command = next((group.commands[word] for word in typed if word in group.commands), group)
    flags = {name for option in command.params for name in option.opts}
    if (
        command.name == "solve"
    ):  # What was not typed came from the file, and keeps the name that it has there.
        flags &= {word.partition("=")[0] for word in typed}
    with speaking_as(flags, typed):
        group(arguments, prog_name="noma-opt")
