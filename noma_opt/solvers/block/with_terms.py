"""A sweep of Algorithm 1 under users' terms: eq. 17 with the terms, and the other clusters as parameters.

See docs/subproblem.md, "Under further terms".
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.cluster_rates import referred_noise
from noma_opt.model.terms.evaluation import fill_atoms
from noma_opt.model.tolerances import TERM_TOLERANCE
from noma_opt.solvers.block.algorithm1 import Stage, StoppingRule, SweepOutcome, first_stage, next_stage
from noma_opt.solvers.block.answers import SubproblemData
from noma_opt.solvers.block.kkt import closed_form, has_room_to_iterate, power_needed
from noma_opt.solvers.block.rate_program import power_estimate
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.clusters import Clusters
from noma_opt.solvers.conic.problem import ConicProblem, Point, best_of
from noma_opt.solvers.conic.program import Affine, Program
from noma_opt.solvers.conic.rate_cones import needs_power
from noma_opt.solvers.conic.relaxation import Relaxation, refuted
from noma_opt.solvers.conic.run import OUT_OF_TIME, Runner
from noma_opt.solvers.conic.starts import NO_START, some_starts
from noma_opt.solvers.conic.term_cones import Scaling, add_terms
from noma_opt.solvers.draft import CONVERGED, STALLED, Draft

_STOPPING_RULE = StoppingRule(max_rounds=30, max_sweeps=60, max_shortened=4, unsettled_tolerance=1e-5)
"""Each of these sweeps costs milliseconds, so there are fewer than on the paper's problem."""
_TOLERANCE = 1e-6
"""The relative change of the objective under which sweeps have settled: a conic solve's accuracy."""
_POWER_TOLERANCE = 1e-4
"""The same for the powers, which a solver finds less exactly where the objective is flat."""
_STALE_LAMBDA = 0.1
"""A round ends once a sweep moves the objective by less than this share of its distance from λ."""
_BISECTIONS = 20
"""They find the edge of the feasible set to the tolerance."""
_DOMAIN_MARGIN = 1e-8
"""How far inside their domains the atoms' arguments stay, in the units of the scaled program."""
_UNIT_GROWTH = 100.0
"""A cluster's unit of power is at most this many times its present power and noise."""
_VALUE_ROUNDING = 1e-9
"""The share of U − λ P that a step may fall short of its promise by, for the solver's error."""
_STEP_VIOLATION = TERM_TOLERANCE / 10
"""By so much a plan may break a term, which leaves room for the error of the next solve."""
_NO_POWER = 1e-300
"""Stands in for a total power of 0, to divide by."""
_REFUTING_GAP = 1e-3
"""The relaxation is only to prove infeasibility or to give a start, so a rough one will do."""

Plan = Floats
"""What the clusters intend, as the table's columns. Until the sweeps settle, it rests on old interference."""


class _Replies(NamedTuple):
    """Each cluster's best reply to a plan, and whether the solver left any of them unsolved."""

    plans: list[Plan]
    is_stuck: bool


def _with_atoms(problem: ConicProblem, plan: Plan) -> Plan:
    plan[: problem.layout.size] = np.maximum(plan[: problem.layout.size], 0.0)
    return fill_atoms(problem.table, plan[None])[0]


def _difference(problem: ConicProblem, plan: Plan, dinkelbach_lambda: float) -> float:
    """U − λ P."""
    utility, consumption = problem.ratios.parts(plan)
    return float(utility[0] - dinkelbach_lambda * consumption[0])


def _best_reply(
    clusters: Clusters, runner: Runner, plan: Plan, l: int, noise: Floats, dinkelbach_lambda: float
) -> Plan | None:
    """The plan after cluster `l` has chosen its best by eq. 17, or None if the solver finds no choice."""
    problem = clusters.problem
    layout = problem.layout
    served = clusters.reachable & (np.arange(len(problem.cap)) == l)[:, None]
    own_columns = np.append(np.flatnonzero(served), layout.cluster_power.start + l)  # Its rates, its power.
    price = max(dinkelbach_lambda * problem.ratios.consumption.weight[0, layout.cluster_power][l], 0.0)
    data = SubproblemData(
        noise[served], clusters.floor[served], float(problem.most_transmitted[l]), float(price)
    )
    has_room = has_room_to_iterate(data.noise, data.floor, data.cap)
    if not has_room and (data.cap == 0 or _favours_head(problem, own_columns[:-1])):
        return _reply_without_room(problem, plan, own_columns, data, dinkelbach_lambda)

    known = plan[: layout.size]
    power_unit = min(power_estimate(*data), _UNIT_GROWTH * (known[own_columns[-1]] + data.noise[-1]))
    rate_unit = np.maximum(known[own_columns[:-1]], min(1.0, power_unit / data.noise[0]))
    unit = known.copy()
    unit[own_columns] = np.append(rate_unit, power_unit)
    program = Program()
    chosen = program.variables(len(own_columns)) * unit[own_columns]
    power = chosen[-1]
    columns = np.eye(layout.size)[:, own_columns] @ (chosen - known[own_columns]) + known
    program.require(Affine.stack([chosen - np.append(data.floor, 0.0), problem.cap[l] - power]))
    needs_power(program, columns[layout.rate], power, noise, served, np.array([power_unit]))
    scaling = Scaling(unit, plan, is_guess=True)
    terms = add_terms(program, problem.table, problem.ratios, columns, scaling, _DOMAIN_MARGIN)
    report = runner.maximise(program, terms.utility - terms.consumption * dinkelbach_lambda)
    return _with_atoms(problem, terms.columns.at(report.x)) if report.solved else None


def _favours_head(problem: ConicProblem, rate_columns: Ints) -> bool:
    """Whether the utility is linear, and no rate of this cluster counts for more than the head's."""
    weight = problem.ratios.utility.weight
    is_linear = len(weight) == 1 and not weight[:, problem.layout.size :].any()
    return bool(is_linear and weight[0, rate_columns].argmax() == 0)


def _reply_without_room(
    problem: ConicProblem, plan: Plan, own_columns: Ints, data: SubproblemData, dinkelbach_lambda: float
) -> Plan | None:
    """Where a solver could not tell the choices apart: a step toward the closed form, if that gains."""
    if power_needed(data.noise, data.floor) > data.cap * (1 + _TOLERANCE):
        return None
    rate = np.empty(len(data.noise))
    closed_form(*data, rate)
    step = np.zeros(len(plan))
    step[own_columns] = np.append(rate, power_needed(data.noise, rate)) - plan[own_columns]
    for halvings in range(_BISECTIONS):
        reply = _with_atoms(problem, plan + step / 2**halvings)
        if problem.violation(reply) <= _STEP_VIOLATION:
            gains = _difference(problem, reply, dinkelbach_lambda) > _difference(
                problem, plan, dinkelbach_lambda
            )
            return reply if gains else plan
    return plan


class _TermSweeper:
    """Sweeps, each from where the last one ended.

    Attributes:
        best: The best feasible allocation met.
        equilibrium: The allocation at which the last sweep settled, if it did.
        shortened: How many sweeps were cut back.
    """

    def __init__(self, problem: ConicProblem, runner: Runner, start: Point) -> None:
        self._problem = problem
        self._clusters = Clusters(problem)
        self._runner = runner
        self._plan = self._feasible_plan = start.x
        self.best = start
        self.equilibrium: Point | None = None
        self.history: list[tuple[float, float, float, int]] = []
        self.shortened = 0

    def sweep(self, stage: Stage) -> SweepOutcome | None:
        """Let all clusters reply to the plan at once. Returns None if the time is up."""
        problem = self._problem
        self.equilibrium = None
        dinkelbach_lambda = stage.dinkelbach_lambda
        if problem.ratios.has_curved_consumption(problem.table):
            dinkelbach_lambda = max(dinkelbach_lambda, 0.0)  # Else U − λ P would not be concave.
        replies = self._replies(dinkelbach_lambda)
        if self._runner.is_late:
            return None
        if replies is None:
            self._shorten()
            return SweepOutcome(
                self.best.value,
                np.inf,
                _TOLERANCE,
                has_settled=False,
                is_lambda_stale=False,
                was_shortened=True,
            )

        before = self._plan
        self._plan = self._combine(replies.plans, dinkelbach_lambda)
        point = self._realise(self._plan)
        powers = problem.layout.cluster_power
        moved = np.abs(self._plan[powers] - before[powers]).sum()
        change = float(moved / max(before[powers].sum(), _NO_POWER))
        value = float(problem.ratios.value(self._plan))
        self.history.append((value, dinkelbach_lambda, change, stage.rounds))
        self._runner.say(f"sweep {len(self.history)}: value {value:.9g}, change {change:.2g}")

        value_change = abs(value - float(problem.ratios.value(before)))
        value_tolerance = _TOLERANCE * abs(value)
        has_settled = change <= _POWER_TOLERANCE and value_change <= value_tolerance
        if has_settled and not replies.is_stuck:
            self.equilibrium = point
        lambda_error = abs(value - dinkelbach_lambda) if problem.given.objective.per_power else 0.0
        is_lambda_stale = max(value_change, value_tolerance) < _STALE_LAMBDA * lambda_error
        return SweepOutcome(value, change, _TOLERANCE, has_settled, is_lambda_stale, was_shortened=False)

    def _replies(self, dinkelbach_lambda: float) -> _Replies | None:
        """None if some cluster has no feasible choice."""
        problem = self._problem
        clusters = self._clusters
        plan = self._plan
        rate = plan[problem.layout.rate].reshape(clusters.shape)
        cluster_power = plan[problem.layout.cluster_power]
        noise = referred_noise(clusters.gain, cluster_power)
        plans = []
        is_stuck = False
        for l in np.flatnonzero(clusters.reachable[:, 0]).tolist():
            reply = _best_reply(clusters, self._runner, plan, l, noise, dinkelbach_lambda)
            if reply is None:  # A cluster that is pinned from all sides leaves a solver no inside to work in.
                users = clusters.reachable[l]
                if power_needed(noise[l, users], rate[l, users]) > cluster_power[l] * (1 + _TOLERANCE):
                    return None
                reply = plan
                is_stuck = True
            plans.append(reply)
        return _Replies(plans, is_stuck)

    def _toward(self, plan: Plan, others: list[Plan], step: float) -> Plan:
        """`plan` plus `step` times each of the differences to `others`."""
        with np.errstate(invalid="ignore"):
            return _with_atoms(self._problem, plan + step * sum(other - plan for other in others))

    def _realise(self, plan: Plan) -> Point | None:
        """The allocation that `plan` stands for, if feasible; the best and the latest of them are kept."""
        if point := self._clusters.realise(plan):
            self.best = best_of([self.best, point]) or point
            self._feasible_plan = point.x
        return point

    def _shorten(self) -> None:
        """Cut the plan back toward the latest feasible allocation, to the edge of the feasible set."""
        anchor = self._feasible_plan
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            step = (low + high) / 2
            if self._realise(self._toward(anchor, [self._plan], step)):
                low = step
            else:
                high = step
        self._plan = self._feasible_plan
        self.shortened += 1

    def _combine(self, replies: list[Plan], dinkelbach_lambda: float) -> Plan:
        """Take all replies at once, in full if the terms let them, as they do when they couple no clusters.

        The step is halved until it gains half of what the replies promise. Their mean always meets convex
        terms, so it need never be shorter than 1/L.
        """
        problem = self._problem
        base = _difference(problem, self._plan, dinkelbach_lambda)
        promise = sum(_difference(problem, reply, dinkelbach_lambda) - base for reply in replies)
        step = 1.0
        while step * len(replies) > 1:
            plan = self._toward(self._plan, replies, step)
            least_gain = step * (promise - abs(promise) / 2) - _VALUE_ROUNDING * abs(base)
            gain = _difference(problem, plan, dinkelbach_lambda) - base
            if gain >= least_gain and problem.violation(plan) <= _STEP_VIOLATION:
                return plan
            step /= 2
        return self._toward(self._plan, replies, 1 / max(len(replies), 1))


def _feasible_start(problem: ConicProblem, runner: Runner, draft: Draft) -> Point | None:
    """The caller's start or the least-power point, or one near it if that breaks a term.

    If there is none, `draft` says why.
    """
    wanted = problem.rows.least_power if problem.options.start is None else problem.options.start[0]
    if start := Climb(problem, runner, problem.measure(wanted)).until_feasible():
        return start
    relaxation = Relaxation(problem, runner, tighten=True).run(_REFUTING_GAP)
    if relaxation.is_refuted:
        refuted(draft, problem)
        return None
    for point in some_starts(problem, relaxation):
        if start := Climb(problem, runner, point).until_feasible():
            return start
    draft.remarks[0] = f"{NO_START}: {relaxation.first.detail}".removesuffix(": ")
    return None


def solve_block_with_terms(problem: ConicProblem, solver: str) -> Draft:
    """Run Algorithm 1 on one problem with terms."""
    draft = problem.blank_draft()
    runner = Runner(solver, problem.options)
    if (start := _feasible_start(problem, runner, draft)) is None:
        return draft
    sweeper = _TermSweeper(problem, runner, start)
    stage = first_stage(True, 0.0, start.value)
    while stage.is_running and (sweep := sweeper.sweep(stage)):
        stage = next_stage(stage, sweep, _STOPPING_RULE, problem.given.objective.per_power)

    equilibrium = sweeper.equilibrium if stage.has_converged else None
    problem.report(equilibrium or sweeper.best, draft)
    draft.arrays.code[0] = CONVERGED if equilibrium else STALLED
    draft.arrays.iterations[0] = len(sweeper.history)
    draft.arrays.shortened[0] = sweeper.shortened
    draft.history = sweeper.history
    draft.remarks[0] = OUT_OF_TIME if runner.is_late and not equilibrium else ""
    return draft
