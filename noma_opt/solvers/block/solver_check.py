"""Checking a solver of eq. 17 on hostile subproblems, beside the closed form and cvxpy."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.checks import in_range
from noma_opt.progress import progress
from noma_opt.solvers.block.answers import Answer, SubproblemData, ask, measured, no_answer
from noma_opt.solvers.block.kkt import power_needed
from noma_opt.solvers.block.subproblem import Subproblem, subproblem_of
from noma_opt.solvers.names import CONIC, checked_solver, default_of, name_of

_KINDS = (
    "typical",
    "no price on power",
    "power too dear to use",
    "no floors",
    "high floors",
    "a cap just above the floors",
    "equal noises",
    "nearly equal noises",
    "gains twelve decades apart",
    "low SNR",
)


def _hostile(rng: np.random.Generator, kind: str, users: int) -> SubproblemData:
    """A feasible subproblem. Under most kinds the optimum may lie at the floors, at the cap or between."""
    noise = np.sort(10 ** rng.uniform(-7, -2, users))
    floor = rng.choice([0, 0.5, 1, 2], users)
    match kind:
        case "no floors":
            floor[:] = 0
        case "high floors":
            floor = rng.uniform(3, 8, users)
        case "equal noises":
            noise[-1] = noise[max(users - 2, 0)]
        case "nearly equal noises":
            noise = noise[0] * np.cumprod(1 + 10 ** rng.uniform(-9, -3, users))
        case "gains twelve decades apart":
            noise = np.geomspace(1e-12, 1, users) * 10 ** rng.uniform(-0.5, 0.5)
        case "low SNR":
            noise = noise / noise[0] * 10 ** rng.uniform(1, 3)
            floor = floor * 1e-4
    need = power_needed(noise, floor)
    room = 10 ** rng.uniform(-3, 1)
    if kind == "a cap just above the floors":
        room = (need or noise[0]) * 10 ** rng.uniform(-8, -3)
    price = 10 ** rng.uniform(-1, 2.5) / (need + room + noise[0])
    price = {"no price on power": 0.0, "power too dear to use": 1e3 / noise[0]}.get(kind, price)
    return SubproblemData(noise, floor, float(need + room), float(price))


@dataclass(frozen=True, eq=False, repr=False)
class SolverCheck:
    """How a solver did on N subproblems. `print` it for a table. Numbers are NaN where it gave no rates.

    Attributes:
        name: The solver's.
        subproblems: The N subproblems.
        kind: (N,), what is hard about each.
        optimal: (N,), whether the answer is feasible, and optimal to 1e-6.
        value_error: (N,), the distance from the closed form's value, over 1 + |that value|.
        floor_violation: (N,), the most by which a rate lies below its floor, in bit/s/Hz.
        cap_violation: (N,), the power above the cap, relative to the cap.
        fault: (N,), why the answer was of no use; empty if it was feasible.
        seconds: The median time of a call.
        references: The same check of `closed-form` and of cvxpy with `CLARABEL`, by name.
    """

    name: str
    subproblems: tuple[Subproblem, ...]
    kind: tuple[str, ...]
    optimal: NDArray[np.bool_]
    value_error: Floats
    floor_violation: Floats
    cap_violation: Floats
    fault: tuple[str, ...]
    seconds: float
    references: dict[str, SolverCheck] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether every answer is feasible and optimal."""
        return bool(self.optimal.all())

    @property
    def worst(self) -> Subproblem:
        """The subproblem with the worst answer: none at all, else an infeasible one, else the least exact."""
        return self.subproblems[self._worst_index()]

    def __bool__(self) -> bool:
        return self.passed

    def _worst_index(self) -> int:
        is_faulty = np.array(self.fault) != ""
        size = np.where(is_faulty, np.maximum(self.floor_violation, self.cap_violation), self.value_error)
        return int(np.lexsort((np.nan_to_num(size, nan=np.inf, posinf=np.inf), is_faulty))[-1])

    def _cells(self) -> list[str]:
        faulty = np.count_nonzero(self.fault)
        unanswered = np.isnan(self.floor_violation).sum()
        counts = self.optimal.sum(), (~self.optimal).sum() - faulty, faulty - unanswered, unanswered
        errors = self.value_error, self.floor_violation, self.cap_violation
        worst = [f"{np.fmax.reduce(error):.1e}" for error in errors]
        return [self.name, *map(str, counts), *worst, f"{self.seconds * 1e6:,.0f}"]

    def __repr__(self) -> str:
        head = ["solver", "optimal", "short", "infeasible", "no answer", "value error", "floor", "cap", "µs"]
        rows = [head, *(check._cells() for check in (self, *self.references.values()))]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        table = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
        at = self._worst_index()
        verdict = "passed" if self.passed else "did not pass"
        cause = self.fault[at] or f"has a value error of {self.value_error[at]:.1e}"
        lines = [f"{self.name} {verdict} on {len(self.kind)} subproblems; errors are the worst.", *table]
        return "\n".join([*lines, f"Worst case ({self.kind[at]}): {self.name} {cause}", f"  {self.worst!r}"])


def _answers(solver: Any, cases: list[SubproblemData]) -> Iterator[tuple[Answer, float]]:
    """Each answer, and the seconds that the solver took for it."""
    seconds = np.nan

    def timed(subproblem: Subproblem) -> Any:
        nonlocal seconds
        began = time.perf_counter()
        try:
            return solver(subproblem) if callable(solver) else subproblem.solve(solver)
        finally:
            seconds = time.perf_counter() - began

    for data in cases:
        if callable(solver):
            answer = ask(timed, subproblem_of(data), data, {})
        elif np.isnan((found := timed(subproblem_of(data))).value):
            answer = no_answer(data, f"gave no answer: {found.message}")
        else:
            answer = measured(data, found.rate)
        yield answer, seconds


def _whole_numbers(name: str, value: Any, low: int) -> list[int]:
    numbers = in_range(name, value, low=low).ravel()
    if not numbers.size or (numbers % 1).any() or (name != "users" and np.ndim(value)):
        raise InputError(f"`{name}` must be a whole number, not {value!r:.60}.")
    return [int(number) for number in numbers]


def check_solver(
    solver: str | Callable[[Subproblem], ArrayLike],
    count: int = 200,
    *,
    users: int | Iterable[int] = (1, 2, 3, 4),
    seed: int = 0,
) -> SolverCheck:
    """Run a solver of eq. 17 over hostile subproblems, beside the closed form and cvxpy.

    All are feasible. They have tied and far-apart gains, low SNR, zero and high floors, caps that leave
    almost no room, and prices on power from 0 to prohibitive.

    Args:
        solver: A function that takes a `Subproblem` and returns the rates (K,), or a solver's name.
        count: How many subproblems.
        users: The cluster sizes K to draw; 2 for a solver that takes only pairs.
        seed: Of the draws.

    Examples:
        >>> import noma_opt as no
        >>> check = no.check_solver(lambda subproblem: subproblem.min_rate, count=10)
        >>> check.passed, float(check.cap_violation.max())
        (False, 0.0)
    """
    solver = checked_solver("block", solver)
    sizes = _whole_numbers("users", users, 1)
    (count,) = _whole_numbers("count", count, 1)
    (seed,) = _whole_numbers("seed", seed, 0)
    rng = np.random.default_rng(seed)
    kinds = tuple(_KINDS[i % len(_KINDS)] for i in range(count))
    cases = [_hostile(rng, kind, sizes[i // len(_KINDS) % len(sizes)]) for i, kind in enumerate(kinds)]
    subproblems = tuple(map(subproblem_of, cases))
    references = ("closed-form", default_of(CONIC))

    def check(each: Any, references: dict[str, SolverCheck]) -> SolverCheck:
        answers = []
        seconds = []
        for answer, taken in _answers(each, cases):
            answers.append(answer)
            seconds.append(taken)
            advance()
        return SolverCheck(
            name=name_of(each),
            subproblems=subproblems,
            kind=kinds,
            optimal=np.array([answer.is_optimal for answer in answers]),
            value_error=np.array([answer.value_error for answer in answers]),
            floor_violation=np.array([answer.floor_violation for answer in answers]),
            cap_violation=np.array([answer.cap_violation for answer in answers]),
            fault=tuple(answer.fault for answer in answers),
            seconds=float(np.median(seconds)),
            references=references,
        )

    with progress("Checking the solver", count * (1 + len(references))) as advance:
        return check(solver, {name: check(name, {}) for name in references})
