"""The problems that are not convex: the default solve, branch and bound, and generic solvers beside them."""

import time
from collections import Counter
from importlib.util import find_spec

import numpy as np

import noma_opt as no
from benchmarks import non_convex_peers, peers
from benchmarks.measure import time_each
from benchmarks.report import Table, percent
from tests import nonconvex, oracle
from tests.problems import default_gains

_SECONDS = 3
_SHAPES = [(1, 2), (2, 1), (2, 2), (1, 4), (3, 1), (2, 3), (3, 2), (4, 2), (8, 2), (3, 4)]


def _timed(problem, *how, **options):
    began = time.perf_counter()
    return no.solve(problem, *how, **options), time.perf_counter() - began


def _shortfall(cases, powers):
    """How far the worst of `powers` is below the best known value. A rate above its cap counts as the cap."""
    worst = 0.0
    for case, power in zip(cases, powers, strict=True):
        (problem, twin), best = nonconvex.reference(case), case["expected"]["value"]
        rate = np.minimum(problem.rates(power), twin.rate_cap)
        consumed = oracle.consumed(problem, power) if problem.objective.per_power else 1
        is_feasible = twin._replace(rate_cap=np.inf).measure(problem, power, 1e-6)[1]
        worst = max(worst, (best - twin.utility(rate) / consumed) / abs(best) if is_feasible else np.inf)
    return float(worst)


def default_table(quick):
    """Everyone takes a turn on each kind, the plain problem included, so that a busy spell favours nobody."""
    kinds, gains, rows = dict.fromkeys(case["kind"] for case in nonconvex.CASES), default_gains(20), []
    for kind in kinds:
        cases = [
            case for case in nonconvex.CASES if case["kind"] == kind and len(case["problem"]["gain"]) == 8
        ]
        problems, twins = zip(*map(nonconvex.reference, cases), strict=True)
        batch = problems[0].replace(gain=[problem.gain for problem in problems] * (20 if quick else 200))
        together = time_each(no.solve, [batch])[0] / len(batch.gain)
        afresh = time_each(peers.cvxpy_afresh, gains)[0]
        each = [time_each(no.solve, [problem] * 9) for problem in problems]
        alone = np.mean([seconds for seconds, _ in each])
        conic, found = time_each(lambda problem: no.solve(problem, "sca", "CLARABEL").power, problems)
        row = [kind, 1e3 * alone, alone / afresh, together / afresh]
        row += [
            _shortfall(cases, [results[0].power for _, results in each]),
            1e3 * conic,
            _shortfall(cases, found),
        ]
        if twins[0].alpha:
            rows.append([*row, "-", "-"])
        else:
            generic, found = time_each(
                lambda pair: non_convex_peers.slsqp(*pair), [*zip(problems, twins, strict=True)]
            )
            rows.append([*row, 1e3 * generic, _shortfall(cases, found)])
    medians = [float(np.median([row[column] for row in rows])) for column in (1, 2, 3, 5)]
    rows.append(["median", *medians[:3], "", medians[3], "", "", ""])
    columns = ["kind", "native ms", "one call / plain cvxpy", "in a batch / plain cvxpy", "native shortfall"]
    columns += ["cvxpy route ms", "cvxpy route shortfall", "SLSQP ms", "SLSQP shortfall"]
    return Table("The default solve on the reference cases of 8 clusters", columns, rows)


def closing_table(quick):
    rows = []
    no.solve(nonconvex.reference(nonconvex.CASES[0])[0], "global", time_limit=1)
    for clusters in (2, 4, 8):
        cases = [case for case in nonconvex.CASES if len(case["problem"]["gain"]) == clusters]
        problems = [nonconvex.reference(case)[0] for case in cases]
        runs = [
            _timed(problem, "global", gap=1e-3, time_limit=0.1 if quick else _SECONDS) for problem in problems
        ]
        closed = [seconds for result, seconds in runs if result.status == "optimal"]
        left = ", ".join(percent(result.gap) for result, _ in runs if result.status != "optimal")
        quickly = sum(seconds <= 0.1 for seconds in closed)
        rows.append(
            [
                clusters,
                len(cases),
                len(closed),
                quickly,
                1e3 * np.median(closed),
                1e3 * max(closed),
                left or "-",
            ]
        )
    columns = ["clusters", "cases", "closed", "closed in 0.1 s", "median ms", "longest ms", "gaps left"]
    return Table(f"Branch and bound on the reference cases, to a gap of 1e-3 in {_SECONDS} s", columns, rows)


def _closing(problems, gap, seconds):
    """The median time to `gap`, or the median gap that is left if most do not get there."""
    runs = [_timed(problem, "global", gap=gap, time_limit=seconds) for problem in problems]
    closed = sum(result.status == "optimal" for result, _ in runs)
    if 2 * closed <= len(runs):
        return f"{percent(np.median([result.gap for result, _ in runs]))} left"
    return f"{1e3 * np.median([taken for _, taken in runs]):,.1f} ms" + f" ({closed} of {len(runs)})" * (
        closed < len(runs)
    )


def gap_table(quick):
    (count, seconds), rows, has_scip = (1, 0.2) if quick else (5, _SECONDS), [], find_spec("pyscipopt")
    for kind in nonconvex.DROP_KINDS:
        batch, twin = nonconvex.drops(kind, count)
        problems, row = (
            [batch[b] for b in range(count)],
            [kind, percent(np.median(no.solve(batch).gap))],
        )
        for gap in (1e-2, 1e-3, 1e-5, 1e-7):
            row.append("-" if "left" in row[-1] or row[-1] == "-" else _closing(problems, gap, seconds))
        left = non_convex_peers.scip_gap(problems[0], twin, seconds) if has_scip else None
        rows.append(
            [
                *row,
                "not run" if left is None else "no allocation" if left > 1e6 else f"{percent(left)} left",
            ]
        )
    columns = ["kind", "gap without branching", "to 1e-2", "to 1e-3", "to 1e-5", "to 1e-7", "SCIP"]
    return Table(f"Time against gap: {count} drops of 8 clusters, {seconds} s each at most", columns, rows)


def growth_table(quick):
    count, rows = 1 if quick else 3, []
    for clusters in (2, 4) if quick else (2, 4, 8, 12, 16, 24):
        row = [clusters]
        for kind in ("imperfect SIC", "weights 1, 2"):
            batch = nonconvex.drops(kind, count, clusters)[0]
            problems = [batch[b] for b in range(count)]
            conic = time_each(lambda problem: no.solve(problem, "sca", "CLARABEL"), problems[:1])[0]
            row += [1e3 * time_each(no.solve, problems)[0], 1e3 * conic, _closing(problems, 1e-3, 1)]
        rows.append(row)
    columns = [
        f"{kind}: {what}"
        for kind in ("SIC", "weights")
        for what in ("native ms", "cvxpy route ms", "to 1e-3")
    ]
    return Table("Growth with L, for imperfect SIC and for weights 1, 2 (1 s at most)", ["L", *columns], rows)


def hostile_table(quick):
    count, rows = 10 if quick else 200, []
    for kind in nonconvex.KINDS:
        totals = Counter()
        for shape in _SHAPES:
            rng, users = np.random.default_rng([nonconvex.KINDS.index(kind), *shape]), shape[0] * shape[1]
            problem, twin = nonconvex.hostile(rng, kind, count, *shape)
            result, searched = no.solve(problem), count // 20 * (users <= 4)
            totals.update(nonconvex.audit(problem, twin, result, rng, searched), problems=count)
            totals.update(
                {str(status): int((result.status == status).sum()) for status in ("optimal", "stalled")}
            )
            if users <= 8:
                best = no.solve(problem, "global", gap=1e-4, time_limit=0.2)
                faults = nonconvex.audit(problem, twin, best, rng, searched)
                totals.update({name: faults[name] for name in faults if name != "feasible"})
                totals["false bounds"] += int(
                    (best.value > result.upper_bound + 1e-9 * abs(best.value)).sum()
                )
                totals["left open"] += int((best.feasible & (best.status != "optimal")).sum())
                totals["default 1e-4 low"] += int((best.value > result.value + 1e-4 * abs(best.value)).sum())
        columns = ["problems", "feasible", "optimal", "stalled", "failed", "violations", "wrongly infeasible"]
        columns += ["false bounds", "left open", "default 1e-4 low"]
        rows.append([kind, *(totals[name] for name in columns)])
    return Table("Hostile problems that are not convex", ["kind", *columns], rows)


def run(quick):
    return [table(quick) for table in (default_table, closing_table, gap_table, growth_table, hostile_table)]
