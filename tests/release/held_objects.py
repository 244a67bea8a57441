"""One of every kind of object that a user can hold, and what each of them says of itself.

With a release on the path, `python tests/release/held_objects.py FOLDER` writes its `held-objects.pickle`.
"""

import dataclasses
import pickle
import sys
from pathlib import Path

import numpy as np

import noma_opt as no

GAIN = np.array([[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]])
BATCH = GAIN * np.array([[1, 1e-3, 0.5], [1e-4, 2, 2e-3]])[..., None, None, None]  # Half are infeasible.
PRECODER = [[0.6, 0.8], [0.8, 0.6]]


def raised(call):
    try:
        call()
    except no.InputError as error:
        return error.with_traceback(None)
    raise AssertionError("Nothing was raised.")


def no_answer(subproblem):
    return [np.nan, np.nan]


def terms():
    return {
        "efficiency": no.EnergyEfficiency(),
        "weighted efficiency": no.EnergyEfficiency(weights=[2, 1]),
        "weighted sum rate": no.SumRate([[1, 2], [3, 1]]),
        "borrowed utility": no.Objective(no.SumRate([1, 3]).utility, per_power=True),
        "proportional": no.ProportionalFairness(per_power=True),
        "alpha": no.AlphaFairness(2, [1, 3]),
        "max-min": no.MaxMinRate(),
        "least power": no.LeastPower(),
        "cluster sum": no.SumClusterEfficiency([1, 2]),
        "cluster min": no.MinClusterEfficiency(),
        "budget": no.TotalPower(0.1),
        "linear": no.LinearPowerLimit([[1, 4]], 0.1),
        "antennas": no.PerAntennaPower(PRECODER, 0.03),
        "interference": no.InterferenceLimit([[1e-5, 0]], PRECODER, 2e-12),
        "rate cap": no.RateCap([[4, 5], [6, np.inf]]),
        "backhaul": no.BackhaulCap([6, 7]),
        "SINR floor": no.SinrFloor(3),
    }


def problems_and_results():
    single = no.Problem(GAIN, [2, 1], 0.2, 10, 0.5, objective=no.SumRate([2, 1]))
    batch = no.Problem(BATCH, 3, circuit_power=[5, 10, 20])
    scale = np.arange(1.0, 7).reshape(2, 3)
    limits = [no.TotalPower(0.03 * scale), no.LinearPowerLimit(scale[..., None, None] * [1, 2], 0.5)]
    limited = no.Problem(BATCH, 3, np.inf, constraints=limits)
    solved = no.solve(batch)
    read = no.solve(batch)
    assert "dBm" in read.message[0, 1]
    return {
        "problem": single,
        "uneven problem": no.Problem(GAIN, sic_residual=0.01, cluster_size=[2, 1]),
        "batch": batch,
        "limits for each problem": limited,
        "limit for each problem": limited.constraints[0],
        "result": no.solve(no.Problem(GAIN)),
        "history": no.solve(no.Problem(GAIN), "block").history,
        "status": no.Status.STALLED,
        "infeasible": no.solve(no.Problem(GAIN, 9)),
        "failed": no.solve(no.Problem(GAIN), "block", no_answer),
        "batch result": solved,
        "result that was read": read,
        "picked result": solved[::-1][0, ::2],
        "picked single result": solved[1][2],
        "priced result": no.solve(no.Problem(BATCH, 3, constraints=[no.TotalPower(0.03 * scale)])),
        "stacked result": no.tradeoff_curve(no.Problem(GAIN, 9), points=3),
        "OMA": no.solve_oma([[[2e5, 8e3]], [[2e5, 1]], [[2e5, 0]]]),
        "feasibility": no.check_feasibility(batch),
        "single feasibility": no.check_feasibility(no.Problem(GAIN, 9)),
        "verification": no.verify(no.Problem(GAIN), [[0.2, 0.01], [0.01, 0.05]]),
        "subproblem": no.Subproblem([1e5, 2e3], 0.5, max_cluster_power=0.05, efficiency=2),
        "subproblem solution": no.Subproblem([1e5, 2e3], efficiency=2).solve(),
        "solver check": no.check_solver("closed-form", 2),
    }


def systems_and_studies(folder):
    scenario = no.Scenario(clusters=2, antennas=8, array_rows=2, serve=[1])
    drop = scenario.simulate(1)
    system = no.build_system(scenario, drop)
    leaking = no.build_system(scenario.replace(csi_error=0.1, min_rate=8), drop)
    np.save(folder / "channels.npy", drop.H)
    channels = no.load_channels(folder / "channels.npy", axes="users,antennas", noise="-90dBm")
    scheme = no.Scheme("Fair", objective=no.AlphaFairness(2), constraints=[no.TotalPower(0.5)], gap=1e-4)
    study = no.Study(scenario=scenario, vary={"total_power": ["20dBm", 1.0]}, drops=2, seed=3)
    sweep = no.run_study(study, folder / "sweep", workers=1, progress=False)
    assert len(sweep.table) == 8  # Read now, as the folder will be gone.
    return {
        "scenario": scenario,
        "drop": drop,
        "system": system,
        "noisier system": dataclasses.replace(system, scenario=scenario.replace(bandwidth=1e8)),
        "system with other gains": dataclasses.replace(system, gain=system.gain * [1, 0.5]),
        "system with leaks": leaking,
        "OMA with leaks": leaking.solve_oma(),
        "SDMA": system.solve_sdma(),
        "violated": system.measure(np.ones((2, 2))),
        "channels": channels,
        "scheme": scheme,
        "study": study,
        "study on channels": no.Study(scenario=no.Scenario(clusters=2), schemes=[scheme], channels=channels),
        "sweep": sweep,
        "input error": raised(lambda: no.Scenario(clusters=0)),
        "no clusters": raised(lambda: no.build_system(no.Scenario(), np.zeros((4, 8)) + np.eye(4, 8))),
        "cannot save": raised(lambda: no.save_result(system.fixed_split(), folder / "channels.npy/a.json")),
    }


def held_objects(folder):
    exported = {f"noma_opt.{name}": getattr(no, name) for name in no.__all__}
    return terms() | problems_and_results() | systems_and_studies(folder) | exported


def public_values(thing):
    names = [name for name in dir(thing) if not name.startswith("_")]
    values = {name: getattr(thing, name) for name in names}
    return {name: value for name, value in values.items() if not callable(value)}


def behaviour(thing):
    """What the methods of `thing` compute from its private parts."""
    if isinstance(thing, no.Objective):
        return {"value": no.solve(no.Problem(GAIN, objective=thing)).value}
    if isinstance(thing, no.Problem):
        return {"value": no.solve(thing).value}
    if isinstance(thing, no.Subproblem):
        return {"value": thing.solve().value}
    if isinstance(thing, no.System) and thing.oma_gain is not None:
        noisier = dataclasses.replace(thing, scenario=thing.scenario.replace(noise_power=1e-12))
        has_channels = not any("gains were replaced" in note for note in thing.notes)
        sdma = {"SDMA": thing.solve_sdma().value} if has_channels else {}
        return {"OMA": thing.solve_oma().value, "noisier": noisier.gain, **sdma}
    if isinstance(thing, no.Sweep):
        return {"lines": len(str(thing).splitlines())}
    if isinstance(thing, no.Study):
        return {"scenarios": thing.scenarios()}
    if hasattr(thing, "limit"):
        return {"value": no.solve(no.Problem(GAIN, constraints=[thing])).value}
    return {}


def described(thing):
    """`thing` in built-in types alone."""
    if isinstance(thing, type) or type(thing) is type(described):
        return thing.__name__
    if isinstance(thing, str):
        return str(thing)
    if hasattr(thing, "to_dict"):
        return described(thing.astype(str).to_dict("list"))
    if isinstance(thing, np.ndarray | np.generic):
        return described(thing.tolist())
    if isinstance(thing, dict):
        return {key: described(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [described(item) for item in thing]
    if type(thing).__module__.startswith("noma_opt"):
        if not isinstance(thing, Exception) and hasattr(thing, "batch_shape") and callable(thing):
            return repr(thing)  # It has a meaning only in its problem.
        return described(public_values(thing) | {"behaviour": behaviour(thing)})
    return thing


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        objects = held_objects(Path(scratch))
        stored = {name: pickle.dumps(thing, 4) for name, thing in objects.items()}
        stored = {name: (stored[name], described(thing)) for name, thing in objects.items()}
    Path(sys.argv[1], "held-objects.pickle").write_bytes(pickle.dumps(stored, 4))
