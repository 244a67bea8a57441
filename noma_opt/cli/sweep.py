"""`noma-opt sweep`: run a study file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from noma_opt.cli import channel_options
from noma_opt.cli.exits import ExitCode
from noma_opt.cli.messages import say

if TYPE_CHECKING:
    from noma_opt.studies.sweep import Sweep

_PANEL = "Where and how it runs"

Out = Annotated[
    Path,
    typer.Option("--out", metavar="DIR", help="The folder for the results. Work saved there is reused."),
]
Workers = Annotated[
    int | None,
    typer.Option(
        help="Local processes. By default one a core, if the work repays it.", rich_help_panel=_PANEL
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.", rich_help_panel=_PANEL),
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.", rich_help_panel=_PANEL)]
Recompute = Annotated[
    bool,
    typer.Option(
        "--recompute",
        help="Compute anew the schemes whose saved rows no longer hold. The earlier results are kept.",
        rich_help_panel=_PANEL,
    ),
]


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    """On Ctrl-C, say how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. Finished drops are saved in {out}; the same command resumes.", err=True)
        raise typer.Exit(ExitCode.INTERRUPTED) from None


def sweep(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study to run.")],
    out: Out,
    drops: Annotated[int | None, typer.Option(help="How many drops, in place of the file's.")] = None,
    seed: Annotated[int | None, typer.Option(help="The seed, in place of the file's.")] = None,
    against: Annotated[
        str | None,
        typer.Option(metavar="SCHEME", help="Also give each scheme's lead over this one, with its interval."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_size: Annotated[
        int | None,
        typer.Option(help="Drops saved at a time. By default about 2 s of work.", rich_help_panel=_PANEL),
    ] = None,
    quiet: Quiet = False,
    recompute: Recompute = False,
    channels: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Take this file's snapshots as the drops.", rich_help_panel="Channel file"
        ),
    ] = None,
    variable: channel_options.Variable = None,
    axes: channel_options.Axes = None,
    select: channel_options.Select = None,
    conjugate: channel_options.Conjugate = False,
    noise: channel_options.Noise = None,
    columns: channel_options.Columns = None,
    imaginary: channel_options.Imaginary = None,
    subcarriers: channel_options.Subcarriers = None,
) -> None:
    """Compare schemes on a grid of scenarios, over simulated drops or a channel file's snapshots."""
    with resumable(out):
        from noma_opt.studies.differences import require_reference
        from noma_opt.studies.loading import load_study
        from noma_opt.studies.run import run_study

        reading = {
            "file": channels,
            "variable": variable,
            "axes": axes,
            "select": select or None,
            "conjugate": conjugate or None,
            "noise": noise,
            "columns": columns,
            "imaginary": imaginary,
            "subcarriers": subcarriers,
        }
        study = load_study(study_file, drops=drops, seed=seed, channels=reading)
        if against is not None:
            require_reference(against, [scheme.name for scheme in study.schemes])
        result = run_study(
            study,
            out,
            workers=workers,
            scheduler=scheduler,
            chunk_size=chunk_size,
            progress=not quiet,
            recompute=recompute,
        )
    print(str(result).removesuffix("".join(f"\n{note}" for note in result.notes)))
    for note in result.notes:
        say(note)
    print(f"\nSaved results.parquet, summary.csv and plot.png in {out}")
    if against is not None:
        _compare(result, against, out)


def _compare(result: "Sweep", against: str, out: Path) -> None:
    """Print the differences from the scheme `against`, and save them."""
    from noma_opt.plots.files import save_figure
    from noma_opt.studies.summary import write_csv
    from noma_opt.studies.sweep import as_folder, differences_text

    differences = result.differences(against)
    print(f"\n{differences_text(result, differences)}")
    write_csv(differences, as_folder(out, "out") / "differences.csv")
    save_figure(result.plot(against), as_folder(out, "out") / "differences.png")
    print(f"\nSaved differences.csv and differences.png in {out}")
