"""Running an exponential-cone solver, and measuring what it returns instead of reading its status."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from noma_opt.compiled import Floats, working_time
from noma_opt.errors import InputError
from noma_opt.solvers.conic.backends import Raw, call, missing_cones
from noma_opt.solvers.conic.program import NONNEG, Affine, Cones, Handle, Program, Standard
from noma_opt.solvers.options import DEFAULT_OPTIONS, Options
from noma_opt.thread_warnings import warnings_hidden

ACCURACY = 1e-6
"""The largest relative residual or duality gap of a solve that is accepted."""
OUT_OF_TIME = "`time_limit` was reached"

# Settings to try in turn: a solver that gives up at a tight tolerance often finishes at a looser one.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
        {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_step_fraction": 0.8},
        {"max_step_fraction": 0.6, "equilibrate_enable": False},
    ],
    "ECOS": [
        {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11, "max_iters": 300},
        {"abstol": 1e-8, "reltol": 1e-8, "feastol": 1e-8, "max_iters": 300},
    ],
    "SCS": [
        {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 20_000},
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000, "acceleration_lookback": 0},
    ],
    "COPT": [{"FeasTol": 1e-9, "DualTol": 1e-9}, {}],
    "MOSEK": [
        {"mosek_params": {f"MSK_DPAR_INTPNT_CO_TOL_{name}": 1e-10 for name in ("PFEAS", "DFEAS", "REL_GAP")}},
        {},
    ],
}
_SECONDS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}
"""The name of each solver's own time limit."""
_LEAST_SECONDS = 1e-3  # A limit of 0 would be none.


class ConicReport(NamedTuple):
    """The verdict on a solve of a maximisation.

    Attributes:
        solved: The point is primal and dual feasible, with no gap, all to `ACCURACY`.
        detail: The cause of a failure, in the solver's own words.
        dual: The multipliers of the rows of `program`, whose gain is the objective's over `scale`. Those of a
            failure can still serve in a proof.
    """

    solved: bool
    program: Standard
    x: Floats
    dual: Floats
    iterations: int = 0
    detail: str = ""
    scale: float = 1.0

    def price(self, rows: Handle) -> Floats:
        """The objective gained for each unit that is added to these rows."""
        first = rows.first + self.program.cones.zero * (rows.kind == NONNEG)
        price = np.zeros(len(rows.kept))
        price[rows.kept] = self.dual[first : first + len(rows.scale)] * self.scale / rows.scale
        return price


class Runner:
    """A solver with the caller's options, and the time that is left to one problem."""

    def __init__(self, solver: str, options: Options = DEFAULT_OPTIONS) -> None:
        self.solver = solver
        self._options = options
        self._deadline = options.deadline()

    @property
    def is_late(self) -> bool:
        return working_time() > self._deadline

    def say(self, line: str) -> None:
        if self._options.verbose:
            print(line, flush=True)

    def maximise(self, program: Program, objective: Affine, scale: float | None = None) -> ConicReport:
        """Solve with the objective in units of `scale`, which by default is its largest coefficient."""
        for kind, name in missing_cones(self.solver).items():
            if program.count(kind):
                owner = program.cone_owners.get(kind, "this problem")
                raise InputError(
                    f"`solver={self.solver!r}` cannot honour {owner}, as it has no {name} cones. "
                    "Use `solver='CLARABEL'`."
                )
        scale = scale or float(objective.slope[0]) or 1.0
        return self.solve(program.standard(objective / scale))._replace(scale=scale)

    def solve(self, program: Standard) -> ConicReport:
        failed = ConicReport(False, program, np.zeros(len(program.gain)), np.zeros(len(program.offset)))
        if not all(np.isfinite(part).all() for part in program[:3]):
            return failed._replace(detail="a term overflows, or has no value")
        used = program.matrix.any(axis=0) | (program.gain != 0)
        compact = program._replace(gain=program.gain[used], matrix=program.matrix[:, used])
        for settings in _ATTEMPTS.get(self.solver, [{}]):
            if self.is_late:
                return failed._replace(detail=OUT_OF_TIME)
            raw = self._call(compact, settings)
            if isinstance(raw, str):
                failed = failed._replace(detail=f"{self.solver} failed: {raw}")
                continue
            x = np.zeros(len(used))
            error = _error(compact, raw)
            x[used] = raw.x
            if error <= ACCURACY:
                return ConicReport(True, program, x, raw.dual, raw.iterations)
            if np.isfinite(raw.dual).all():
                failed = failed._replace(dual=raw.dual)
            failed = failed._replace(detail=f"{self.solver} ended with {raw.words!r} (error {error:.0e})")
            if "infeasible" in raw.words.lower():
                break
        return failed

    def _call(self, program: Standard, settings: dict[str, Any]) -> Raw | str:
        """The solver's answer, or its complaint."""
        own = self._options.solver_options
        settings = {"verbose": self._options.verbose, **settings}
        if self._deadline < np.inf and self.solver in _SECONDS:
            settings[_SECONDS[self.solver]] = max(self._deadline - working_time(), _LEAST_SECONDS)
        with warnings_hidden(), np.errstate(all="ignore"):  # Doubts about accuracy are settled by measuring.
            try:
                return call(self.solver, program, {**settings, **own})
            except (KeyboardInterrupt, SystemExit, MemoryError):
                raise
            except BaseException as error:  # Solvers raise what they like, and a Rust panic is no Exception.
                words = " ".join(str(error).split())[:200].rstrip(".")
                if own and not isinstance(error, cp.SolverError) and self._works(program, settings):
                    raise InputError(
                        f"{self.solver} refuses `solver_options` {dict(own)}: {words}."
                    ) from None
                return words

    def _works(self, program: Standard, settings: dict[str, Any]) -> bool:
        try:
            call(self.solver, program, settings)
        except Exception:  # As in `_call`.
            return False
        return True


def _error(program: Standard, raw: Raw) -> float:
    """The largest of the relative residuals and the duality gap."""
    with np.errstate(all="ignore"):
        gain = program.gain @ raw.x
        hidden = np.abs(program.gain + raw.dual @ program.matrix) @ (1 + np.abs(raw.x))
        size = 1 + np.abs(program.offset) + np.abs(raw.slack)
        residual = np.abs(program.matrix @ raw.x + program.offset - raw.slack) / size
        gap = abs(program.offset @ raw.dual - gain)
        return float(np.max([residual.max(initial=0.0), (gap + hidden) / (1 + abs(gain))]))


def conic_data(problem: cp.Problem) -> tuple[Standard, Any, Any, Any]:
    """A cvxpy `problem` as matrices; and cvxpy's own data, chain and inverse data, all for SCS."""
    with np.errstate(all="ignore"):
        data, chain, inverse = problem.get_problem_data("SCS", solver_opts={"use_quad_obj": False})
    sizes = data["dims"]
    if sizes.p3d:
        raise cp.SolverError("power cones are not supported inside an atom")
    cones = Cones(sizes.zero, sizes.nonneg, list(sizes.soc), list(sizes.psd), sizes.exp)
    return Standard(-data["c"], -data["A"].toarray(), data["b"], cones), data, chain, inverse


def solve_conic(problem: cp.Problem, solver: str, options: Options = DEFAULT_OPTIONS) -> ConicReport:
    """Solve a cvxpy `problem`. If it is `solved`, its variables and constraints hold the solution."""
    program, _, chain, inverse = conic_data(problem)
    report = Runner(solver, options).solve(program)
    if report.solved:
        cost = -program.gain @ report.x
        slack = program.matrix @ report.x + program.offset
        info = {
            "status_val": 1,
            "solve_time": 0.0,
            "setup_time": 0.0,
            "iter": report.iterations,
            "pobj": cost,
        }
        problem.unpack(chain.invert({"x": report.x, "y": report.dual, "s": slack, "info": info}, inverse))
    return report
