"""Choosing among the methods' routes, and running the choice."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled import Ints
from noma_opt.errors import InputError
from noma_opt.solvers.block import routes as block
from noma_opt.solvers.draft import INFEASIBLE, Draft, WhatRan
from noma_opt.solvers.names import default_of, kind_of, name_of
from noma_opt.solvers.optimum import routes as optimum
from noma_opt.solvers.route import Route, Task
from noma_opt.solvers.sca import routes as sca

ROUTES = (*optimum.ROUTES, *sca.ROUTES, *block.ROUTES)
"""In order of preference."""
_SAME_VALUE = 1e-9  # Relative: what rounding leaves between two routes' values.
_WHY_OPEN = {
    "global": "the solver proved no closer bound",
    "sca": "`method='sca'` does not branch; use `method='global'`",
    "block": "`method='block'` gives no bound; use `method='global'`",
}


class Choice(NamedTuple):
    route: Route
    solver: Any
    reason: str

    @property
    def what_ran(self) -> WhatRan:
        return WhatRan(self.route.method, name_of(self.solver), self.reason)


def _choices(task: Task, method: str | None, solver: Any, objections: list[str]) -> Iterator[Choice]:
    """Each route that fits what was asked and can run. What the others object to joins `objections`."""
    for route in ROUTES:
        if method not in (None, route.method) or (
            solver is not None and kind_of(solver) not in route.solvers
        ):
            continue
        if method is None and not route.is_automatic(task):
            continue
        if objection := route.objection(task):
            objections.append(objection)
            continue
        reason = "as asked" if method else route.promise or "the solver belongs to this method"
        if not method and not route.promise and objections:
            reason = f"the problem is not known to be convex with {objections[0]}"
        chosen = default_of(route.solvers[0]) if solver is None else solver
        if solver is None and chosen != route.solvers[0] and task.structure.beyond_native:
            reason += f"; {task.structure.beyond_native} needs a conic solver"
        yield Choice(route, chosen, reason)


def _refusal(task: Task, method: str | None, solver: Any, objection: str) -> InputError:
    """An error that names a solver, or else a method, that would work."""
    if solver is not None and (other := next(_choices(task, method, None, []), None)) and method:
        return InputError(
            f"`solver={name_of(solver)!r}` cannot honour {objection}. Use `solver={other.solver!r}`."
        )
    other = next(_choices(task, None, None, []))
    asked = f"method={method!r}" if method else f"solver={name_of(solver)!r}"
    advice = f"`method={other.route.method!r}`" + (f" and `solver={other.solver!r}`" * (solver is not None))
    return InputError(f"`{asked}` cannot honour {objection}. Use {advice}.")


def run_methods(task: Task, method: str | None, solver: Any) -> tuple[Draft, WhatRan]:
    """Draft the task, and say what ran and why. A `gap` that stays open gets a remark."""
    draft, ran = _run_routes(task, method, solver)
    if task.options.asked_gap is not None:
        _remark_on_open_gaps(task, draft, ran.method)
    return draft, ran


def _remark_on_open_gaps(task: Task, draft: Draft, method: str) -> None:
    for b in task.open_gaps(draft).tolist():
        remark = draft.remarks.get(b, "")
        if draft.arrays.code[b] < INFEASIBLE and "`gap`" not in remark:  # A tree says so itself.
            unhonoured = f"`gap` was not honoured, as {_WHY_OPEN[method]}"
            draft.remarks[b] = f"{remark}; {unhonoured}" if remark else unhonoured


def _run_routes(task: Task, method: str | None, solver: Any) -> tuple[Draft, WhatRan]:
    """Run the first route that takes the task, and the next on what it leaves."""
    objections: list[str] = []
    choices = _choices(task, method, solver, objections)
    if (first := next(choices, None)) is None:
        raise _refusal(task, method, solver, objections[-1])
    draft = first.route.run(task, first.solver)
    ran = first.what_ran
    if first.route.leftovers is None:
        return draft, ran
    left, cause = first.route.leftovers(task, draft)
    if not len(left):
        return draft, ran
    second = next(choice for choice in choices if choice.route.leftovers is None)  # A tree, or `sca`.
    if not (second.route.takes_over_unasked or second.route.is_automatic(task)):
        advice = f"{cause}, so `method='sca'` or asking for a `gap` may do better"
        draft.remarks.update(dict.fromkeys(left.tolist(), advice))
        return draft, ran
    _merge(draft, left, second.route.run(task.part(left), second.solver))
    if second.solver == first.solver and not task.is_open(draft)[left].any():
        certified = f"{cause}, but the optimum was certified all the same"
        return draft, ran if method else ran._replace(reason=certified)
    if len(left) == np.count_nonzero(draft.arrays.code != INFEASIBLE):
        return draft, second.what_ran._replace(reason=f"the problem is not convex, as {cause}")
    took_over = f"{second.route.method} took over {len(left)} of the batch, in which {cause}"
    return draft, ran._replace(reason=f"{ran.reason}; {took_over}")


def _merge(draft: Draft, left: Ints, second: Draft) -> None:
    """For each problem that was `left`, keep the better allocation and the lower bound."""
    value = draft.arrays.value[left]
    bound = np.fmin(draft.arrays.bound[left], second.arrays.bound)
    is_worse = second.arrays.value < value - _SAME_VALUE * np.abs(value)
    for theirs in np.flatnonzero(~is_worse & ((second.arrays.code <= INFEASIBLE) | np.isnan(value))).tolist():
        draft.adopt(int(left[theirs]), second, theirs)
    draft.arrays.bound[left] = bound
