"""Running Algorithm 1 on the paper's problem with each kind of solver for eq. 17."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from noma_opt.compiled import Floats, over_batch, working_time
from noma_opt.model.base import flat_arrays
from noma_opt.model.cluster_rates import reachable_users
from noma_opt.progress import progress
from noma_opt.solvers.block.algorithm1 import Stage
from noma_opt.solvers.block.answers import SubproblemData, ask
from noma_opt.solvers.block.kkt import closed_form, has_room_to_iterate, power_needed
from noma_opt.solvers.block.plain_sweep import (
    KKT_TOLERANCE,
    STOPPING_RULE,
    BlockBatch,
    SweepState,
    after_sweep,
    begin,
    kkt_sweep,
    solve_by_kkt,
    stop_early,
)
from noma_opt.solvers.block.subproblem import subproblem_of
from noma_opt.solvers.draft import CONVERGED, STALLED, Draft, history_buffer
from noma_opt.solvers.names import CONIC, OWN, kind_of, name_of
from noma_opt.solvers.options import Options
from noma_opt.solvers.route import Task

_CONIC_TOLERANCE = 1e-6
"""The accuracy to which a conic solve is checked."""
_ERRORS_PER_TOLERANCE = 3
"""Sweeps by a user's solver settle to this many times its error, as two in a row may err in opposite ways."""
_LOOSEST_TOLERANCE = 1e-5
_MAX_POOR_SWEEPS = 300
"""So many in a row with an answer that is not optimal end the run."""
_FULL_CAP = 1 - 1e-9
"""Floors that take this share of the cap leave a user's solver no choice."""


class _KktSweeper:
    """Sweeps of problem `b` from Python, by the closed form or the sub-gradient method.

    Attributes:
        tolerance: The change of the powers under which the last sweep counts as settled.
        remark: What the result should say, such as why a sweep failed.
        poor_sweeps: How many of the last sweeps in a row had an answer that was not optimal.
    """

    tolerance = KKT_TOLERANCE
    remark = ""
    poor_sweeps = 0

    def __init__(self, batch: BlockBatch, b: int, solver: Any, options: Options) -> None:
        self.batch = batch
        self.b = b
        self.solver = solver
        self.options = options

    def sweep(self, state: SweepState, dinkelbach_lambda: float) -> bool:
        """Fill `state.rate`, and say whether that worked."""
        return kkt_sweep(self.batch.arrays, self.b, state, dinkelbach_lambda, self.solver == "subgradient")

    def subproblems(
        self, state: SweepState, dinkelbach_lambda: float
    ) -> Iterator[tuple[int, SubproblemData, Floats]]:
        """Each cluster that can be served, its subproblem, and the rates to fill."""
        arrays = self.batch.arrays
        b = self.b
        price = float(dinkelbach_lambda / arrays.amplifier_efficiency[b])
        for l, cap in enumerate(arrays.cap[b].tolist()):
            if users := reachable_users(arrays.gain[b], l):
                data = SubproblemData(state.noise[l, :users], arrays.min_rate[b, l, :users], cap, price)
                yield l, data, state.rate[l, :users]


class _ConicSweeper(_KktSweeper):
    tolerance = _CONIC_TOLERANCE

    def sweep(self, state: SweepState, dinkelbach_lambda: float) -> bool:
        from noma_opt.solvers.block.rate_program import shared_program

        # The time is checked between sweeps, which leaves a result.
        options = replace(self.options, time_limit=None)
        for _, data, rate in self.subproblems(state, dinkelbach_lambda):
            if not has_room_to_iterate(data.noise, data.floor, data.cap):
                closed_form(*data, rate)
                continue
            report = shared_program(self.solver, len(rate)).solve(self.solver, data, rate, options)
            if not report.solved:
                self.remark = f'{report.detail} on a subproblem; try `solver="closed-form"`'
                return False
        return True


class _OwnSweeper(_KktSweeper):
    """A user's function. Each answer is checked, and the sweeps settle to within the error that it shows."""

    _answers = 0
    _poor_answers = 0
    _worst_value_error = 0.0

    def sweep(self, state: SweepState, dinkelbach_lambda: float) -> bool:
        name = name_of(self.solver)
        poor_before = self._poor_answers
        power_error = 0.0
        for l, data, rate in self.subproblems(state, dinkelbach_lambda):
            if not power_needed(data.noise, data.floor) < _FULL_CAP * data.cap:
                rate[:] = data.floor
                continue
            answer = ask(self.solver, subproblem_of(data), data, self.options.solver_options)
            if answer.fault:
                self.remark = f"{name} {answer.fault}, for cluster {l}: {subproblem_of(data)!r}"
                return False
            rate[:] = answer.rate
            power_error = max(power_error, answer.power_error)
            self._answers += 1
            self._poor_answers += not answer.is_optimal
            self._worst_value_error = max(self._worst_value_error, answer.value_error)
        self.tolerance = min(max(_ERRORS_PER_TOLERANCE * power_error, KKT_TOLERANCE), _LOOSEST_TOLERANCE)
        self.poor_sweeps = self.poor_sweeps + 1 if self._poor_answers > poor_before else 0
        if self._poor_answers:
            self.remark = (
                f"{self._poor_answers} of the {self._answers} answers of {name} were feasible but not "
                f"optimal, by up to {self._worst_value_error:.1e} (relative)"
            )
        return True


def _describe(stage: Stage) -> str:
    if stage.sweeps:
        return f"the powers change by {stage.change:.1e}"
    return f"round {stage.rounds} ends at {stage.dinkelbach_lambda:.10g}"


def _run(sweeper: _KktSweeper) -> str:
    """Algorithm 1 on one problem. Returns a remark on it."""
    batch = sweeper.batch
    b = sweeper.b
    deadline = sweeper.options.deadline()
    state, stage = begin(batch, b)
    while stage.is_running:
        if working_time() >= deadline:
            stop_early(batch, b, state, stage)
            return "; ".join(filter(None, ["`time_limit` was reached", sweeper.remark]))
        if sweeper.poor_sweeps == _MAX_POOR_SWEEPS:
            stop_early(batch, b, state, stage)
            break
        if not sweeper.sweep(state, stage.dinkelbach_lambda):
            break
        stage = after_sweep(batch, b, state, stage, sweeper.tolerance)
        if sweeper.options.verbose:
            print(f"sweep {batch.drafted.iterations[b]}: {_describe(stage)}", flush=True)
    if sweeper.poor_sweeps and batch.drafted.code[b] == CONVERGED:  # Not a fixed point of Algorithm 1.
        batch.drafted.code[b] = STALLED
    return sweeper.remark


def solve_block(task: Task, solver: str | Callable[..., Any]) -> Draft:
    """Run Algorithm 1 on the paper's problem."""
    problem = task.problem
    options = task.options
    draft = task.blank()
    batch = BlockBatch(
        arrays=flat_arrays(problem),
        per_power=problem.objective.per_power,
        start=np.empty((0, 0, 0)) if options.start is None else options.start,
        drafted=draft.arrays,
        history=history_buffer(problem, STOPPING_RULE.max_rounds * STOPPING_RULE.max_sweeps),
    )
    size = len(batch.arrays.gain)
    sweeper = {CONIC: _ConicSweeper, OWN: _OwnSweeper}.get(kind_of(solver), _KktSweeper)
    if sweeper is _KktSweeper and options.time_limit in (None, np.inf) and not options.verbose:
        over_batch(solve_by_kkt, size, batch, solver == "subgradient")
    else:
        with progress("Algorithm 1", size if size > 1 else None) as advance:
            for b in range(size):
                draft.remarks[b] = _run(sweeper(batch, b, solver, options))
                advance()
    draft.keep_history(batch.history)
    return draft
