"""Networks: our solves beside those of generic solvers, many carriers, and hostile networks."""

import time
from collections import Counter
from importlib.util import find_spec

import numpy as np

import noma_opt as no
from benchmarks import network_peers, peers
from benchmarks.measure import time_each
from benchmarks.report import Table, percent
from tests import networks
from tests.problems import default_gains

_SECONDS = 3
_SIZES = ("small", "medium", "large")


def _shortfall(case, power, rate):
    """How far an allocation is below the best known value, relative to it; infinite if it is infeasible."""
    value, is_feasible = networks.judge_of(case).measure(networks.reference(case), power, rate, 1e-6)
    best = case["expected"]["value"]
    return max((best - value) / abs(best), 0.0) if is_feasible and np.isfinite(value) else np.inf


def default_table(quick):
    """Everyone takes a turn on each case, the plain problem included, so that a busy spell favours nobody."""
    gains, rows = default_gains(3), []
    for size in _SIZES:
        cases = [case for case in networks.CASES if case["size"] == size][:: 6 if quick else 1]
        seconds = {"plain": [], "native": [], "cvxpy route": [], "SLSQP": []}
        shortfall = {name: [] for name in seconds}
        certified = false_bounds = 0
        for case in cases:
            network, judge = networks.reference(case), networks.judge_of(case)
            seconds["plain"].append(time_each(peers.cvxpy_afresh, gains)[0])
            native_seconds, (native, *_) = time_each(no.solve, [network] * 3)
            conic, conic_seconds = _timed(network, "sca", "CLARABEL")
            generic_seconds, (generic,) = time_each(
                lambda pair: network_peers.slsqp(*pair), [(network, judge)]
            )
            for name, taken, allocation in (
                ("native", native_seconds, (native.power, native.rate)),
                ("cvxpy route", conic_seconds, (conic.power, conic.rate)),
                ("SLSQP", generic_seconds, generic),
            ):
                seconds[name].append(taken)
                shortfall[name].append(_shortfall(case, *allocation))
            certified += native.status == "optimal"
            best = case["expected"]["value"]
            false_bounds += not native.upper_bound >= best - 5e-8 * abs(best)
        row = [size, len(cases), float(np.median(seconds["native"]) / np.median(seconds["plain"]))]
        for name in ("native", "cvxpy route", "SLSQP"):
            row += [1e3 * np.median(seconds[name]), int((np.array(shortfall[name]) <= 1e-4).sum())]
        rows.append([*row, int(certified), int(false_bounds)])
    columns = ["size", "cases", "native / plain cvxpy"]
    columns += [
        f"{name} {what}" for name in ("native", "cvxpy route", "SLSQP") for what in ("ms", "within 1e-4")
    ]
    return Table("The default solve on the reference networks", [*columns, "optimal", "false bounds"], rows)


def _timed(network, *how, **options):
    began = time.perf_counter()
    return no.solve(network, *how, **options), time.perf_counter() - began


def closing_table(quick):
    seconds, rows = 0.1 if quick else _SECONDS, []
    for case in networks.CASES[::6]:
        no.solve(networks.reference(case), gap=1e-3, time_limit=1)
    for size in _SIZES:
        cases = [case for case in networks.CASES if case["size"] == size]
        runs = [_timed(networks.reference(case), gap=1e-3, time_limit=seconds) for case in cases]
        closed = [taken for result, taken in runs if result.status == "optimal"]
        left = [
            f"{case['kind']} {percent(result.gap)}"
            for case, (result, _) in zip(cases, runs, strict=True)
            if result.status != "optimal"
        ]
        by_scip = "not run"
        if find_spec("pyscipopt"):
            pairs = [(networks.reference(case), networks.judge_of(case)) for case in cases]
            by_scip = sum(network_peers.scip_gap(*pair, seconds) <= 1e-3 for pair in pairs)
        timing = [1e3 * np.median(closed), 1e3 * max(closed)]
        rows.append([size, len(cases), len(closed), *timing, ", ".join(left) or "-", by_scip])
    columns = ["size", "cases", "closed", "median ms", "longest ms", "gaps left", "closed by SCIP"]
    return Table(
        f"Branch and bound on the reference networks, to a gap of 1e-3 in {seconds} s", columns, rows
    )


def many_carriers(carriers, seed, **changes):
    """16 users at mean SNRs over 30 dB, in Rayleigh fading, two to a carrier, under a budget and floors."""
    rng = np.random.default_rng(seed)
    gain = carriers * np.geomspace(1e2, 1e5, 16)[:, None] * rng.exponential(size=(16, carriers))
    users = np.concatenate([rng.permutation(16) for _ in range(carriers // 8)]).reshape(carriers, 2)
    return no.Network.carriers(gain, users, min_rate=0.2, max_power=1, circuit_power=1, **changes)


def carriers_table(quick):
    rows, first = [], {}
    for carriers in (32, 80) if quick else (32, 80, 160, 320):
        row = [carriers]
        for sic_residual in (0, 0.01):
            drops = [many_carriers(carriers, seed, sic_residual=sic_residual) for seed in range(5)]
            seconds, results = time_each(no.solve, drops)
            ratio = seconds / first.setdefault(sic_residual, seconds)
            row += [1e3 * seconds, ratio, percent(max(result.gap for result in results))]
        rows.append(row)
    columns = [f"{sic}: {what}" for sic in ("perfect SIC", "1% residual") for what in ("ms", "ratio", "gap")]
    return Table("Growth with the carriers: the default solve, over 5 drops", ["carriers", *columns], rows)


def hostile_table(quick):
    count, rows = 5 if quick else 300, []
    columns = ["networks", "feasible", "optimal", "stalled", "failed", "violations", "wrongly infeasible"]
    columns += ["false bounds", "left open", "default 1e-4 low"]
    for number, system in enumerate(networks.SYSTEMS):
        totals = Counter()
        for seed in range(count):
            rng = np.random.default_rng([number, seed])
            network, judge = networks.hostile(rng, system, int(rng.integers(1, 5)))
            result = no.solve(network)
            best = no.solve(network, gap=1e-4, time_limit=0.2)
            totals.update({str(result.status): 1}, networks=1, feasible=int(result.feasible))
            for each in (result, best):
                faults = networks.audit(network, judge, each, rng, 1000)
                totals.update({name: int(found) for name, found in faults.items() if name != "failed"})
            totals["false bounds"] += int(best.value > result.upper_bound + 1e-9 * abs(best.value))
            totals["left open"] += int(best.feasible and best.status != "optimal")
            totals["default 1e-4 low"] += int(best.value > result.value + 1e-4 * abs(best.value))
        rows.append([system, *(totals[name] for name in columns)])
    return Table("Hostile networks", ["system", *columns], rows)


def run(quick):
    return [table(quick) for table in (default_table, closing_table, carriers_table, hostile_table)]
