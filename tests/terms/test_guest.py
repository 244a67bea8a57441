"""A conic solve leaves the user's process as it was: its warnings, and its Ctrl-C."""

import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest

import noma_opt as no
from tests.terms.small import given

BALL = given(lambda v: cp.norm(v.cluster_power) <= 0.05)
INTERRUPTED = {"SCS": {"status_val": -5}, "ECOS": {"exitFlag": -4}}


@pytest.fixture(params=INTERRUPTED)
def interrupted_solver(request, monkeypatch):
    """A solver that answers its first call as it does after Ctrl-C."""
    module = pytest.importorskip(request.param.lower())
    solve, pending = module.solve, [INTERRUPTED[request.param]]

    def interrupted_once(*data, **settings):
        found = solve(*data, **settings)
        found["info"].update(pending.pop() if pending else {})
        return found

    monkeypatch.setattr(module, "solve", interrupted_once)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield request.param
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_that_a_solver_caught_stops_the_solve(interrupted_solver):
    with pytest.raises(KeyboardInterrupt):
        no.solve(BALL, solver=interrupted_solver)
    assert no.solve(BALL, solver=interrupted_solver).status == "optimal"


def test_a_users_own_handler_gets_the_ctrl_c_and_the_solve_goes_on(interrupted_solver):
    caught = []
    signal.signal(signal.SIGINT, lambda number, frame: caught.append(number))
    assert no.solve(BALL, solver=interrupted_solver).status == "optimal"
    assert caught == [signal.SIGINT]


def test_solves_in_threads_leave_the_warnings_as_they_were():
    right, before = no.solve(BALL).value, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert {result.value for result in pool.map(no.solve, [BALL] * 24)} == {right}
    assert warnings.filters == before
