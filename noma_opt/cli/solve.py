"""`noma-opt solve`: the problem that a file states, or a batch of them."""

from pathlib import Path
from typing import Annotated, Any

import typer

from noma_opt.cli.exits import ExitCode

_FILE, _PROBLEM, _TERMS = "How to read the file", "Problem", "Objective and limits"
_SOLVING, _OUTPUT = "Solving", "Output"


def _flag(panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def solve(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A .mat, .npz or JSON file with the arguments of Problem or Network."
        ),
    ],
    *,
    axes: Annotated[
        str | None,
        _flag(
            _FILE,
            "The axes of gain in order, such as users,clusters,beams or receivers,streams,batch.",
            "NAMES",
        ),
    ] = None,
    network: Annotated[
        str | None, _flag(_FILE, "uplink, carriers or rate-splitting, in place of decodes.", "NAME")
    ] = None,
    count_from: Annotated[
        int | None, _flag(_FILE, "The first stream and user: 1 in a MATLAB file, and otherwise 0.", "0|1")
    ] = None,
    min_rate: Annotated[str | None, _flag(_PROBLEM, "The users' floors, in bit/s/Hz.", "LIST")] = None,
    max_cluster_power: Annotated[str | None, _flag(_PROBLEM, "The clusters' caps.", "POWER")] = None,
    max_power: Annotated[
        str | None, _flag(_PROBLEM, "The caps of a network's transmitters.", "POWER")
    ] = None,
    circuit_power: Annotated[str | None, _flag(_PROBLEM, "Consumed whatever is sent.", "POWER")] = None,
    amplifier_efficiency: Annotated[float | None, _flag(_PROBLEM, "Radiated over consumed power.")] = None,
    sic_residual: Annotated[
        float | None, _flag(_PROBLEM, "The share of a cancelled signal that remains.")
    ] = None,
    evm: Annotated[float | None, _flag(_PROBLEM, "The hardware's error vector magnitude.")] = None,
    objective: Annotated[
        str | None,
        _flag(
            _TERMS,
            "ee (the default), sum-rate, proportional-fair, alpha-fair, max-min, least-power, "
            "sum-cluster-ee or min-cluster-ee.",
            "NAME",
        ),
    ] = None,
    weights: Annotated[
        str | None,
        _flag(_TERMS, "One for each place in a cluster, or each user of a network, as in 1,2.", "LIST"),
    ] = None,
    alpha: Annotated[
        float | None, _flag(_TERMS, "For alpha-fair: 0 is the sum rate, 1 proportional.")
    ] = None,
    per_power: Annotated[
        bool, _flag(_TERMS, "Divide a fair objective by the consumed power.", None, "--per-power")
    ] = False,
    power_budget: Annotated[str | None, _flag(_TERMS, "A limit on all powers together.", "POWER")] = None,
    per_antenna_power: Annotated[
        str | None, _flag(_TERMS, "A limit on each antenna, if the file holds the precoder.", "POWER")
    ] = None,
    rate_cap: Annotated[
        str | None, _flag(_TERMS, "A limit on each user's rate, in bit/s/Hz.", "LIST")
    ] = None,
    backhaul_cap: Annotated[
        str | None, _flag(_TERMS, "A limit on the sum rate, in bit/s/Hz.", "LIST")
    ] = None,
    min_sinr: Annotated[str | None, _flag(_TERMS, "Every stream's least SINR, such as 3dB.", "RATIO")] = None,
    method: Annotated[
        str | None, _flag(_SOLVING, "auto (the default), global, block or sca.", "NAME")
    ] = None,
    solver: Annotated[
        str | None, _flag(_SOLVING, "native, or a cvxpy solver such as CLARABEL.", "NAME")
    ] = None,
    gap: Annotated[
        float | None,
        _flag(_SOLVING, "Search until the optimum is proved to within this share, such as 1e-3."),
    ] = None,
    time_limit: Annotated[
        float | None,
        _flag(_SOLVING, "For each problem: then stop, with the best allocation so far.", "SECONDS"),
    ] = None,
    save: Annotated[
        Path | None, _flag(_OUTPUT, "Write the result as .mat, .npz, .json or .csv.", "OUT")
    ] = None,
    as_json: Annotated[bool, _flag(_OUTPUT, "Print the result as one JSON object.", None, "--json")] = False,
    gain_price: Annotated[
        bool, _flag(_OUTPUT, "Add the derivative of the objective in each gain.", None, "--gain-price")
    ] = False,
    plot: Annotated[Path | None, _flag(_OUTPUT, "Draw the powers and rates (.png, .pdf or .svg).")] = None,
) -> None:
    """Solve the problem or network that a file states. A flag replaces the file's variable of that name."""
    flags = {name: value for name, value in locals().items() if value is not None and value is not False}
    from noma_opt.cli.file_solving import solve_file
    from noma_opt.cli.outputs import Outputs
    from noma_opt.compiled import one_off

    variables = {
        name: value for name, value in flags.items() if name not in ("file", "save", "as_json", "plot")
    }
    with one_off():
        has_allocation = solve_file(file, variables, Outputs(as_json, save, plot, tradeoff=None))
    if not has_allocation:
        raise typer.Exit(ExitCode.NO_ALLOCATION)
