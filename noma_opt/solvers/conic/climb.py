"""The local search from one start: a trust-region method on an exact penalty function.

Its merit is the objective, less a penalty on the rates that the powers do not give. See
docs/conic-solvers.md#local-optima.
"""

from collections.abc import Callable

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.result import relative_gap
from noma_opt.solvers.conic.dinkelbach import Round
from noma_opt.solvers.conic.problem import ConicProblem, Point, best_of
from noma_opt.solvers.conic.run import OUT_OF_TIME, Runner
from noma_opt.solvers.conic.step import ClimbIterate, LocalModel, Step

_MAX_STEPS = 150
_MAX_SETBACKS = 4  # Steps that the solver does not find, or that end at no feasible point.

# The trust region. Its radius is the logarithm of the factor by which a power may change.
_WIDEST_RADIUS = 3.0
_NARROWEST_RADIUS = 1e-7
_TRUSTED_RADIUS = 1e-4  # Within a wider one, a step that promises nothing marks an optimum.
_ACCEPTABLE = 0.05  # A step is taken if it earns this share of what it promised.
_POOR = 0.3  # Under this share, the step is corrected to second order, and the region shrinks.
_GOOD = 0.6  # Over this share, the region grows.
_GROWTH = 2.5  # The radius after a good step, over its length.
_SHRINK_AFTER_GAIN = 2.0
_SHRINK_AFTER_FAILURE = 3.0
_SHRINK_AFTER_LOSS = 4.0

# The penalty in the step's program, over the objective's slope.
_FIRST_PENALTY = 1e2
_PENALTY_GROWTH = 30.0
_HIGHEST_PENALTY = 1e7
_HIGHEST_IDLE_PENALTY = 1e5  # The same, while the steps promise nothing.
# The penalty in the merit, for each stream.
_OVER_MULTIPLIER = 1.5  # It must exceed the multiplier to be exact.
_LEAST_WEIGHT = 1e-4  # Over the objective's slope.

# What counts as nothing.
_LEAST_GAIN = 1e-8  # Of the objective, or of its slope if that is less.
_LEAST_VALUE = 1e-3  # Of its slope: the size of an objective that is 0.
_ROUNDING = 1e-14
_SOLVER_ERROR = 1e-11  # In the unit of a rate.
_MET = 1e-8  # A miss of the equation, in the unit of a rate, that is only the solver's tolerance.
_LEAST_REPAIR = 1e-3  # Of the penalty on what a step still misses.
_NEARLY_FEASIBLE = 1e-6  # A violation of the terms from which steps can go on.
_EXACTLY_FEASIBLE = 1e-9  # One at which a measured allocation can be the next iterate.
_SAME_VALUE = 1e-6  # Of the objective's slope.

_OUT_OF_STEPS = "the steps ran out"
_NO_ASCENT = "no feasible step improves the objective"


class Climb:
    """One ascent from `start`, which need not be feasible.

    Attributes:
        best: The best feasible point on the way.
        here: The last iterate.
        last_step: The last step that was solved for, with its multipliers.
        remark: Why it ended, unless it `converged`.
        history: A row for each new best point.
    """

    def __init__(self, problem: ConicProblem, runner: Runner, start: Point, radius: float = 1.0) -> None:
        self._problem = problem
        self._runner = runner
        self._radius = radius
        self._penalty = _FIRST_PENALTY
        self._merit_weight = np.zeros(len(start.power))
        self._setbacks = 0
        self._meets_terms = start.feasible
        self._came_from: Floats | None = None
        self.here = _iterate_of(start)
        self.best: Point | None = None
        self.last_step: Step | None = None
        self.history: list[Round] = []
        self.converged = False
        self.remark = _OUT_OF_STEPS
        self.steps = 0
        self._keep(start)

    def run(self, give_up: Callable[["Climb", float], bool] = lambda climb, promise: False) -> "Climb":
        """Climb to the end, or until `give_up(self, what the last step promised)`."""
        while self.steps < _MAX_STEPS and not self.converged:
            self.steps += 1
            promise = self._advance() if self._meets_terms else self._enter()
            self._runner.say(f"step {self.steps}: value {self.here.value:.9g}, radius {self._radius:.2g}")
            if self._runner.is_late and not self.converged:
                self.remark = OUT_OF_TIME
                break
            if self._setbacks > _MAX_SETBACKS or (self.last_step is not None and give_up(self, promise)):
                break
        return self

    def until_feasible(self) -> Point | None:
        """The first feasible point on the way."""
        return self.best or self.run(lambda climb, promise: climb.best is not None).best

    def first_step(self) -> Step | None:
        """The step from the start, which is not taken; None if the solver finds none."""
        model = LocalModel(self._problem, self.here, None, None)
        step = model.solve(self._runner, self._radius, self._penalty)
        return None if isinstance(step, str) else step

    def _stop(self, remark: str) -> None:
        self.remark = remark
        self._setbacks = _MAX_SETBACKS + 1

    def _enter(self) -> float:
        """Go to the nearest point that meets the terms."""
        step = LocalModel(self._problem, self.here, None, None).solve(self._runner, np.inf, 0.0)
        if isinstance(step, str):
            self._stop(step)
            return np.inf
        self.here = step.reached
        violation = self._problem.violation(self.here.x)
        self._meets_terms = bool(np.isfinite(self.here.value) and violation <= _NEARLY_FEASIBLE)
        self._setbacks += not self._meets_terms
        self.remark = "no step reaches a point that meets the terms"
        return np.inf

    def _advance(self) -> float:
        """Take a step, or learn from one that is not taken. Return what it promised."""
        here = self.here
        model = LocalModel(self._problem, here, self.last_step, self._came_from)
        step = model.solve(self._runner, self._radius, self._penalty)
        if isinstance(step, str):
            self._recover_from(step)
            return np.inf
        self.last_step = step
        self.remark = _OUT_OF_STEPS
        self._update_merit_weight(model, step)
        weight = self._merit_weight
        promise = step.gain + float(weight @ (np.abs(here.mismatch) - step.missed))

        missed = (step.missed / model.rate_unit).sum()
        missed_before = (np.abs(here.mismatch) / model.rate_unit).sum()
        is_missed = missed > _MET * len(weight)
        least_gain = _LEAST_GAIN * min(step.scale, max(abs(here.value), _LEAST_VALUE * step.scale))
        noise = _ROUNDING * abs(here.value) + _SOLVER_ERROR * weight @ model.rate_unit
        is_small = promise <= least_gain + noise + _LEAST_REPAIR * is_missed * (weight @ step.missed)
        if is_missed and (is_small or missed > missed_before):
            self._penalty *= _PENALTY_GROWTH
            if self._penalty > (_HIGHEST_IDLE_PENALTY if is_small else _HIGHEST_PENALTY):
                self._stop("no step brings the rates nearer to the terms")
            return np.inf
        if is_small:
            self._finish(step)
        else:
            self._try(model, step, promise)
        return promise

    def _recover_from(self, failure: str) -> None:
        self.remark = failure
        self.last_step = None
        self._setbacks += 1
        self._radius /= _SHRINK_AFTER_FAILURE
        self._meets_terms = self._setbacks != 2  # After a second failure, the region may have lost the terms.

    def _update_merit_weight(self, model: LocalModel, step: Step) -> None:
        """Keep it above each stream's multiplier, and let it fall only slowly, as Powell does."""
        multiplier = np.bincount(self._problem.rows.stream, np.abs(step.rate_price))
        slope = step.scale / model.rate_unit
        weight = np.maximum(_OVER_MULTIPLIER * multiplier, (self._merit_weight + multiplier) / 2)
        self._merit_weight = np.minimum(weight + _LEAST_WEIGHT * slope, self._penalty * slope)

    def _finish(self, step: Step) -> None:
        """Converge at the end of a step that promised next to nothing, if that end is feasible."""
        self.here = step.reached
        end = best_of(self._problem.readings(step.reached.x))
        self._keep(end)
        is_near = self.best is not None and self.best.value >= self.here.value - _SAME_VALUE * step.scale
        is_trusted = step.length < self._radius / 2 or self._radius > _TRUSTED_RADIUS
        self.converged = (end is not None or is_near) and is_trusted
        self._setbacks += not self.converged
        self.remark = _NO_ASCENT

    def _try(self, model: LocalModel, step: Step, promise: float) -> None:
        reached, earned = self._best_end(step)
        if earned < _POOR * promise:
            corrected = model.solve(self._runner, self._radius, self._penalty, step)
            if not isinstance(corrected, str):
                reached, earned = max((reached, earned), self._best_end(corrected), key=lambda end: end[1])
        if earned >= _ACCEPTABLE * promise:
            self._came_from = self.here.x
            self.here = reached
        if earned < _POOR * promise:
            shrink = _SHRINK_AFTER_GAIN if earned > 0 else _SHRINK_AFTER_LOSS
            self._radius = min(step.length, self._radius) / shrink
        elif earned > _GOOD * promise:
            self._radius = min(max(self._radius, _GROWTH * step.length), _WIDEST_RADIUS)
        if self._radius < _NARROWEST_RADIUS:
            self._stop(_NO_ASCENT)

    def _best_end(self, step: Step) -> tuple[ClimbIterate, float]:
        """The step's own end, or a true allocation near it if that is better; and the merit that it gains."""
        ends = [step.reached]
        if (point := best_of(self._problem.readings(step.reached.x))) is not None:
            self._keep(point)
            if point.violation <= _EXACTLY_FEASIBLE:
                ends.append(_iterate_of(point))
        merits = np.array(
            [end.value - self._merit_weight @ np.abs(end.mismatch) for end in (self.here, *ends)]
        )
        gains = np.fmax(merits[1:] - merits[0], -np.inf)  # NaN counts as the worst.
        return ends[gains.argmax()], float(gains.max())

    def _keep(self, point: Point | None) -> None:
        if point is None or best_of([self.best, point]) is not point:
            return
        before = np.nan if self.best is None else self.best.value
        while self.history and self.history[-1].value >= point.value:  # It had used up more of the tolerance.
            self.history.pop()
        has_lambda = self.best is not None and self._problem.given.objective.per_power
        dinkelbach_lambda = before if has_lambda else 0.0
        rise = relative_gap(before, point.value)
        self.history.append(Round(point.value, dinkelbach_lambda, rise, len(self.history)))
        self.best = point


def _iterate_of(point: Point) -> ClimbIterate:
    return ClimbIterate(point.x, point.value, np.zeros(len(point.power)))
