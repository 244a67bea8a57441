"""`noma-opt run`: one set of channels, from clusters to powers."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from noma_opt.cli import channel_options
from noma_opt.cli.exits import ExitCode
from noma_opt.cli.scenario_flags import PROBLEM, SIMULATED, numbers, with_scenario_flags

_SOLVING, _BASELINES, _GAINS, _OUTPUT = "Solving", "Baselines", "Your own precoding", "Output"


def _flag(panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


@with_scenario_flags
def run(
    channel_file: Annotated[
        Path | None,
        typer.Argument(help="Channels as .npy, .npz, .mat, HDF5 or text. Without it, a drop is simulated."),
    ] = None,
    *,
    objective: Annotated[
        str,
        _flag(
            PROBLEM,
            "ee, sum-rate, proportional-fair, alpha-fair, max-min, least-power, sum-cluster-ee or "
            "min-cluster-ee.",
            "NAME",
        ),
    ] = "ee",
    weights: Annotated[
        str | None,
        _flag(
            PROBLEM,
            "A weight for each place in a cluster, head first, as in 1,2; for the cluster-ee objectives, "
            "one for each cluster.",
            "LIST",
        ),
    ] = None,
    alpha: Annotated[
        float | None, _flag(PROBLEM, "For alpha-fair: 0 is the sum rate, and 1 proportional.")
    ] = None,
    per_power: Annotated[
        bool, _flag(PROBLEM, "Divide a fair objective by the consumed power.", None, "--per-power")
    ] = False,
    min_sinr: Annotated[
        str | None, _flag(PROBLEM, "Every user's least SINR, such as 3dB, beside --min-rate.", "RATIO")
    ] = None,
    power_budget: Annotated[str | None, _flag(PROBLEM, "A limit on all clusters together.", "POWER")] = None,
    per_antenna_power: Annotated[str | None, _flag(PROBLEM, "A limit on each antenna.", "POWER")] = None,
    rate_cap: Annotated[float | None, _flag(PROBLEM, "A limit on each user's rate, in bit/s/Hz.")] = None,
    backhaul_cap: Annotated[float | None, _flag(PROBLEM, "A limit on the sum rate, in bit/s/Hz.")] = None,
    method: Annotated[str, _flag(_SOLVING, "auto, global, block or sca.", "NAME")] = "auto",
    solver: Annotated[
        str | None,
        _flag(_SOLVING, "native, closed-form, subgradient, or a cvxpy solver such as CLARABEL.", "NAME"),
    ] = None,
    gap: Annotated[
        float | None,
        _flag(_SOLVING, "Search until the optimum is proved to within this share, such as 1e-3."),
    ] = None,
    time_limit: Annotated[
        float | None, _flag(_SOLVING, "Then stop, with the best allocation so far.", "SECONDS")
    ] = None,
    slots: Annotated[
        str | None,
        _flag(
            _BASELINES,
            "OMA's time slots: equal, optimal, or their proportions head first, as in 3,1. Default: equal.",
            "NAME|LIST",
        ),
    ] = None,
    shares: Annotated[
        str | None,
        _flag(_BASELINES, "The fixed split of a cluster's cap, head first. Default: 1,4,16,64.", "LIST"),
    ] = None,
    decay: Annotated[
        float | None,
        _flag(_BASELINES, "The fractional split gives gain to the power of minus this. Default: 0.4."),
    ] = None,
    seed: Annotated[int, _flag(SIMULATED, "Seeds the drop, --csi-error and --pairing random.")] = 0,
    variable: channel_options.Variable = None,
    axes: channel_options.Axes = None,
    select: channel_options.Select = None,
    conjugate: channel_options.Conjugate = False,
    noise: channel_options.Noise = None,
    columns: channel_options.Columns = None,
    imaginary: channel_options.Imaginary = None,
    subcarriers: channel_options.Subcarriers = None,
    gains: Annotated[
        Path | None,
        _flag(
            _GAINS, "Gains |h w|^2 over the noise, clusters x users x beams, in place of channels.", "FILE"
        ),
    ] = None,
    circuit_power: Annotated[
        str | None, _flag(_GAINS, "With --gains, in place of the sum over the hardware.", "POWER")
    ] = None,
    as_json: Annotated[
        bool, _flag(_OUTPUT, "Print one JSON object instead of tables.", None, "--json")
    ] = False,
    save: Annotated[Path | None, _flag(_OUTPUT, "Write the result as .npz, .mat, .json or .csv.")] = None,
    plot: Annotated[
        Path | None, _flag(_OUTPUT, "Draw the beams, powers and rates (.png, .pdf or .svg).")
    ] = None,
    tradeoff: Annotated[Path | None, _flag(_OUTPUT, "Draw the EE-SE trade-off (.png, .pdf or .svg).")] = None,
    **parameters: Any,
) -> None:
    """Form clusters, precode and allocate power, on a channel file or a simulated drop."""
    from noma_opt.cli.allocation import AllocationRun
    from noma_opt.cli.baselines import Baselines
    from noma_opt.cli.outputs import Outputs
    from noma_opt.cli.sources import open_source
    from noma_opt.cli.term_flags import TermFlags
    from noma_opt.compiled import one_off

    outputs = Outputs(as_json, save, plot, tradeoff)
    outputs.check(inputs=(channel_file, imaginary, gains))
    limits = _given(
        power_budget=power_budget,
        per_antenna_power=per_antenna_power,
        rate_cap=rate_cap,
        backhaul_cap=backhaul_cap,
        min_sinr=min_sinr,
    )
    job = AllocationRun(
        TermFlags(objective, _given(weights=weights, alpha=alpha, per_power=per_power or None), limits),
        Baselines(None if shares is None else numbers("shares", shares), decay, slots),
        method,
        solver,
        _given(gap=gap, time_limit=time_limit),
        outputs,
    )
    reading = _given(
        variable=variable,
        axes=axes,
        select=select or None,
        conjugate=conjugate or None,
        noise=noise,
        columns=columns,
        imaginary=imaginary,
        subcarriers=subcarriers,
        circuit_power=circuit_power,
    )
    with one_off():
        failure = job.run(open_source(channel_file, gains, _given(**parameters), reading, seed))
    if failure:
        print(failure, file=sys.stderr)
        raise typer.Exit(ExitCode.NO_ALLOCATION)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
