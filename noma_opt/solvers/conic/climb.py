"""The local search: convex steps from one start, judged by the objective less a fine for unearned rates."""

from collections.abc import Callable

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.result import relative_gap
from noma_opt.solvers.conic.meter import Meter, Point, best_of
from noma_opt.solvers.conic.run import OUT_OF_TIME, Runner
from noma_opt.solvers.conic.step import Iterate, Model, Step

_MAX_STEPS = 150
_LEAST_GAIN = 1e-8
_WIDEST, _NARROWEST = 3.0, 1e-7
_FIRST_PENALTY, _HIGHEST_PENALTY = 1e2, 1e7
_MET = 1e-8  # A miss of the equation, in units of a rate, that is only the solver's tolerance.
_MAX_SETBACKS = 4


class Climb:
    """One ascent from `start`, which need not be feasible.

    Attributes:
        best: The best feasible point on the way.
        here: The last iterate.
        last_step: The last step that was solved for, with its multipliers.
        remark: Why it ended, unless it `converged`.
        history: A row for each new best point.
    """

    def __init__(self, meter: Meter, runner: Runner, start: Point, radius: float = 1.0) -> None:
        self._meter, self._runner, self._radius, self._penalty = meter, runner, radius, _FIRST_PENALTY
        self.here = Iterate(start.x, start.value, np.zeros(start.rate.size))
        self.best: Point | None = None
        self.history: list[tuple[float, float, float, int]] = []
        self.converged, self.remark, self.steps = False, "the steps ran out", 0
        self.last_step: Step | None = None
        self._came_from: Floats | None = None
        self._fine, self._setbacks, self._is_inside = np.zeros(start.rate.size), 0, start.feasible
        self._keep(start)

    def run(self, give_up: Callable[["Climb", float], bool] = lambda climb, promise: False) -> "Climb":
        """Climb to the end, or until `give_up(self, what the last step promised)`."""
        while self.steps < _MAX_STEPS and not self.converged:
            self.steps += 1
            promise = self._advance() if self._is_inside else self._enter()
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
        step = Model(self._meter, self.here, None, None).solve(self._runner, self._radius, self._penalty)
        return None if isinstance(step, str) else step

    def _stop(self, remark: str) -> None:
        self.remark, self._setbacks = remark, _MAX_SETBACKS + 1

    def _enter(self) -> float:
        """Go to the nearest point that meets the terms."""
        step = Model(self._meter, self.here, None, None).solve(self._runner, np.inf, 0.0)
        if isinstance(step, str):
            self._stop(step)
            return np.inf
        self.here = step.reached
        self._is_inside = bool(np.isfinite(self.here.value) and self._meter.violation(self.here.x) <= 1e-6)
        self._setbacks += not self._is_inside
        self.remark = "no step reaches a point that meets the terms"
        return np.inf

    def _advance(self) -> float:
        """Take a step, or learn from one that is not taken. Return what it promised."""
        here, model = self.here, Model(self._meter, self.here, self.last_step, self._came_from)
        step = model.solve(self._runner, self._radius, self._penalty)
        if isinstance(step, str):
            self.remark, self._setbacks, self._radius = step, self._setbacks + 1, self._radius / 3
            self.last_step, self._is_inside = None, self._setbacks != 2  # The region may have lost the terms.
            return np.inf
        self.last_step, self.remark = step, "the steps ran out"
        pull = np.bincount(self._meter.decoders.user, np.abs(step.pull), len(self._fine))
        ceiling = self._penalty * step.scale / model.bit
        self._fine = np.minimum(
            np.maximum(1.5 * pull, (self._fine + pull) / 2) + 1e-4 * step.scale / model.bit, ceiling
        )
        promise = step.gain + self._fine @ (np.abs(here.mismatch) - step.missed)
        missed, before = (step.missed / model.bit).sum(), (np.abs(here.mismatch) / model.bit).sum()
        is_missed = missed > _MET * len(pull)
        least = _LEAST_GAIN * min(step.scale, max(abs(here.value), 1e-3 * step.scale))
        noise = 1e-14 * abs(here.value) + 1e-11 * self._fine @ model.bit  # Rounding's, and the solver's.
        is_small = promise <= least + noise + 1e-3 * is_missed * (self._fine @ step.missed)
        if is_missed and (is_small or missed > before):
            self._penalty *= 30
            if self._penalty > _HIGHEST_PENALTY or (is_small and self._penalty > 1e3 * _FIRST_PENALTY):
                self._stop("no step brings the rates nearer to the terms")
            return np.inf
        if is_small:
            self._finish(step)
        else:
            self._try(model, step, promise)
        return promise

    def _finish(self, step: Step) -> None:
        """Converge at the end of a step that promised next to nothing, if that end is feasible."""
        self.here, end = step.reached, best_of(self._readings(step))
        self._keep(end)
        near = self.best is not None and self.best.value >= self.here.value - 1e-6 * step.scale
        self.converged = (end is not None or near) and (step.length < self._radius / 2 or self._radius > 1e-4)
        self._setbacks += not self.converged
        self.remark = "no feasible step improves the objective"

    def _try(self, model: Model, step: Step, promise: float) -> None:
        reached, earned = self._best_end(step)
        if earned < 0.3 * promise:
            corrected = model.solve(self._runner, self._radius, self._penalty, step)
            if not isinstance(corrected, str):
                reached, earned = max((reached, earned), self._best_end(corrected), key=lambda end: end[1])
        if earned >= 0.05 * promise:
            self._came_from, self.here = self.here.x, reached
        if earned < 0.3 * promise:
            self._radius = min(step.length, self._radius) / (2 if earned > 0 else 4)
        elif earned > 0.6 * promise:
            self._radius = min(max(self._radius, 2.5 * step.length), _WIDEST)
        if self._radius < _NARROWEST:
            self._stop("no feasible step improves the objective")

    def _best_end(self, step: Step) -> tuple[Iterate, float]:
        """The step's own end, or a true allocation near it if that is better; and the merit that it gains."""
        ends, point = [step.reached], best_of(self._readings(step))
        if point is not None:
            self._keep(point)
            if point.violation <= 1e-9:
                ends.append(Iterate(point.x, point.value, np.zeros(len(self._fine))))
        merits = np.array([end.value - self._fine @ np.abs(end.mismatch) for end in (self.here, *ends)])
        gains = np.nan_to_num(merits[1:] - merits[0], nan=-np.inf, neginf=-np.inf)
        return ends[gains.argmax()], float(gains.max())

    def _readings(self, step: Step) -> list[Point]:
        """The allocations with the step's powers, and with its rates."""
        meter, x = self._meter, step.reached.x
        rate, power = (x[part].reshape(meter.floor.shape) for part in (meter.layout.rate, meter.layout.power))
        return [meter.measure(power, x), meter.measure(meter.powers_for(rate), x)]

    def _keep(self, point: Point | None) -> None:
        if point is None or best_of([self.best, point]) is not point:
            return
        before = np.nan if self.best is None else self.best.value
        while self.history and self.history[-1][0] >= point.value:  # It had used up more of the tolerance.
            self.history.pop()
        watt_worth = np.nan_to_num(before) * self._meter.native.per_power
        self.history.append((point.value, watt_worth, relative_gap(before, point.value), len(self.history)))
        self.best = point
