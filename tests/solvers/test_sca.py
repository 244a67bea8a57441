import numpy as np
import pytest

import noma_opt as no
from noma_opt.model.terms.structure import plain_structure
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.problem import ConicProblem
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.samples import inner_powers
from tests import oracle


@pytest.mark.parametrize("solver", ["native", "CLARABEL"])
@pytest.mark.parametrize("part", range(4))
def test_reference_optima(part, solver):
    for case in oracle.CASES[part::4]:
        problem, expected = no.Problem(**case["problem"]), case["expected"]
        result = no.solve(problem, "sca", solver)
        assert result.feasible == expected["feasible"]
        if expected["feasible"]:
            oracle.assert_feasible(problem, result)
            assert result.energy_efficiency == pytest.approx(expected["energy_efficiency"], rel=1e-4)
            assert result.upper_bound >= expected["energy_efficiency"] * (1 - 5e-8)


@pytest.mark.parametrize(
    "case", oracle.FEASIBLE_CASES[::9], ids=lambda case: str(np.shape(case["problem"]["gain"]))
)
def test_the_ascent_gets_there_without_the_relaxation_and_never_falls(case):
    problem = no.Problem(**case["problem"])
    posed = ConicProblem(problem, plain_structure(problem))
    run = Climb(posed, Runner("CLARABEL"), posed.measure(inner_powers(posed, 1.0))).run()
    assert run.converged
    assert run.best.value == pytest.approx(case["expected"]["energy_efficiency"], rel=1e-4)
    assert (np.diff([row[0] for row in run.history]) > 0).all()


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_an_ascent_that_is_cut_short_is_feasible_and_stalled(monkeypatch, pairs, steps):
    monkeypatch.setattr("noma_opt.solvers.conic.climb._MAX_STEPS", steps)
    problem = pairs.replace(objective=no.ProportionalFairness(per_power=True), constraints=[no.RateCap(4)])
    result = no.solve(problem, "sca", "CLARABEL")
    assert result.status == "stalled"
    oracle.assert_feasible(problem, result)
    assert result.rate.max() <= 4 + 1e-6


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"precoder": "mf"}, "heads hear other beams"),
        ({"precoder": "mf", "min_rate": 0}, "heads hear other beams"),
        ({"sic_residual": 0.02}, "imperfect SIC"),
        ({"sic_residual": 0.02, "min_rate": 0, "users_per_cluster": 3}, "imperfect SIC"),
        ({"sic_residual": 0.001, "precoder": "rzf"}, "imperfect SIC"),
    ],
)
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_non_convex_physics_against_slsqp(changes, cause, solver):
    scenario = no.Scenario(clusters=3, **changes)
    problem = no.build_system(scenario, scenario.simulate(1)).problem()
    result, reference = (
        no.solve(problem, solver=solver),
        oracle.multistart(problem, lambda rate, q: rate.sum()),
    )
    assert result.method == "sca" or result.status == "optimal"
    assert result.status == ("optimal" if result.gap <= 1e-7 else "converged")
    assert cause in result.reason
    oracle.assert_feasible(problem, result)
    assert result.value >= reference * (1 - 1e-3)
    assert result.upper_bound >= reference


def test_only_the_leaky_problems_of_a_batch_go_to_sca(monkeypatch, pairs):
    leaky, pairs = pairs.gain.copy(), pairs.replace(min_rate=0.1)
    leaky[:, 0] += 0.05 * np.einsum("ll->l", leaky[:, 0])[:, None]
    result = no.solve(pairs.replace(gain=[pairs.gain, leaky]))
    assert list(result.status) == ["optimal", "converged"]
    assert "sca took over 1" in result.reason
    asked = no.solve(pairs.replace(gain=leaky), "global")
    assert asked.status == "optimal"
    assert asked.value == pytest.approx(result.value[1], rel=1e-7)
    monkeypatch.setattr("noma_opt.solvers.tree.growth.BUDGET", 1e7)
    asked = no.solve(pairs.replace(gain=leaky), "global", "CLARABEL")
    assert "`method='sca'` or asking for a `gap` may do better" in asked.message
    asked = no.solve(pairs.replace(gain=leaky), "global", "CLARABEL", gap=1e-7)
    assert "branch and bound stopped" in asked.message
    assert asked.value == pytest.approx(result.value[1], rel=1e-6)
    assert result.value[1] <= asked.upper_bound
