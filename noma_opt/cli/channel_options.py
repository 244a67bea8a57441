"""The options that say how to read a channel file, for every command that takes one.

Each value goes unchanged to the `load_channels` keyword of the same name.
"""

from pathlib import Path
from typing import Annotated

import typer

_PANEL = "Channel file"

Variable = Annotated[
    str | None,
    typer.Option(
        "--variable",
        metavar="NAME",
        help="The array to read, where the file holds several: H, 'H{2}', data.H or 'user{:}.channel'.",
        rich_help_panel=_PANEL,
    ),
]
Axes = Annotated[
    str | None,
    typer.Option(
        "--axes",
        metavar="NAMES",
        help="The array's axes in order, such as antennas,users or users,rows,columns, or a preset: "
        "sionna-rt, sionna-phy, deepmimo, quadriga. For --gains, such as users,clusters,beams.",
        rich_help_panel=_PANEL,
    ),
]
Select = Annotated[
    list[str] | None,
    typer.Option(
        "--select",
        metavar="AXIS=INDEX",
        help="The index to take along each further axis, counted from 0, such as subcarrier=2,time=0.",
        rich_help_panel=_PANEL,
    ),
]
Conjugate = Annotated[
    bool,
    typer.Option(
        "--conjugate",
        help="The file holds h for y = h^H x (h'*x in MATLAB), rather than H for y = Hx.",
        rich_help_panel=_PANEL,
    ),
]
Noise = Annotated[
    str | None,
    typer.Option(
        "--noise",
        metavar="POWER",
        help="The noise power, such as -97dBm, or 'normalized' for channels that are already divided by "
        "the noise. Thermal noise applies otherwise.",
        rich_help_panel=_PANEL,
    ),
]
Columns = Annotated[
    str | None,
    typer.Option(
        "--columns",
        metavar="LAYOUT",
        help="For a text table of real numbers: pairs (re,im,re,im), halves (re,re,im,im) or "
        "plain (one coefficient a column).",
        rich_help_panel=_PANEL,
    ),
]
Imaginary = Annotated[
    Path | None,
    typer.Option(
        "--imaginary",
        metavar="FILE",
        help="A second file with the imaginary parts, where the channel file holds the real ones.",
        rich_help_panel=_PANEL,
    ),
]
Subcarriers = Annotated[
    int | None,
    typer.Option(
        "--subcarriers",
        metavar="N",
        help="The channels were divided by the root of this number, as DeepMIMO does; that is undone. "
        "1 if not given, but 512 with --axes deepmimo.",
        rich_help_panel=_PANEL,
    ),
]
