import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from noma_opt.solvers.baselines.oma import own_gain_problem
from noma_opt.solvers.baselines.oma_leaks import solve_with_leaks


def by_cvxpy(gain, floors, cap, per_power):
    """Charnes–Cooper on the time-sharing problem, with power in units of the cap."""
    slots, t, share = gain.shape[1], cp.Variable(nonneg=True), cp.Variable(gain.shape, nonneg=True)
    snr = gain * cap[:, None]
    bits = (t * np.log(snr) - cp.rel_entr(t, t / snr + share)) / (slots * np.log(2))
    average = cp.sum(share, axis=1) / slots
    constraints = [share >= t * (2 ** (slots * floors) - 1) / snr, average <= t]
    constraints.append((cap @ average / 0.38 + 5 * t) == 1 if per_power else t == 1)
    return cp.Problem(cp.Maximize(cp.sum(bits)), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
@pytest.mark.parametrize("slots", [1, 2, 4])
def test_the_optimum_matches_cvxpy(objective, slots):
    rng = np.random.default_rng(slots)
    gain, floors = 10 ** rng.uniform(0.7, 6, (25, 4, slots)), rng.uniform(0, 1.5, (25, 4, slots))
    cap = 10 ** rng.uniform(-2, 0.5, (25, 4))
    result = no.solve_oma(gain, floors, cap, 5, objective=objective)
    assert set(result.status) == {"optimal", "infeasible"}
    for b in range(25):
        expected = by_cvxpy(gain[b], floors[b], cap[b], objective.per_power)
        assert result.feasible[b] == np.isfinite(expected)
        if result.feasible[b]:
            assert result.value[b] == pytest.approx(expected, rel=1e-6)
            np.testing.assert_allclose(result.rate[b], np.log2(1 + gain[b] * result.power[b]) / slots)
            assert (result.power[b].mean(1) <= cap[b] * (1 + 1e-9)).all()


def test_prices_match_finite_differences():
    gain, floors, cap = np.array([[1e4, 30], [1e5, 1e3]]), np.ones((2, 2)), np.array([0.07, 1])
    result = no.solve_oma(gain, floors, cap)
    assert result.cap_price[0] == pytest.approx(
        (no.solve_oma(gain, floors, cap + 1e-8).value - result.value) / 1e-8, rel=1e-4
    )
    assert result.floor_price[0, 1] == pytest.approx(
        (no.solve_oma(gain, floors - 1e-7, cap).value - result.value) / 1e-7, rel=1e-4
    )


def test_infeasibility_is_explained_and_other_objectives_are_refused():
    assert no.solve_oma([[6, 6]]).message == "cluster 0 needs 27.0 dBm, the cap is 21.0 dBm"
    assert "user 1 of cluster 0" in no.solve_oma([[1e4, 0]]).message
    assert no.solve_oma([[1e4, 0]], cluster_size=1).status == "optimal"
    with pytest.raises(no.InputError, match="MaxMinRate"):
        no.solve_oma([[1e4, 1e3]], objective=no.MaxMinRate())


@pytest.mark.parametrize("length", [[0.5, 0.5], [0.45, 0.55]])
@pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
def test_prices_under_leaks_match_finite_differences(objective, length):
    own = np.array([[1e4, 30], [1e5, 1e3]])
    heard = np.einsum("lk,lj,km->lkjm", own, np.eye(2) + 1e-6, np.eye(2))

    def solved(floor=1.0, cap=0.07):
        return solve_with_leaks(
            own_gain_problem(own, objective, floor, cap), heard, np.array(length), "oma", {}
        )

    result = solved()
    assert result.status == "optimal" if length[0] == length[1] else result.feasible
    cap_slope = (solved(cap=0.0701).value - solved(cap=0.0699).value) / 2e-4
    floor_slope = (solved(floor=0.999).value - solved(floor=1.001).value) / 2e-3
    assert result.cap_price.sum() == pytest.approx(cap_slope, rel=1e-3)
    assert result.floor_price.sum() == pytest.approx(floor_slope, rel=1e-3)


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="min_rates"):
        no.solve_oma([[1e4, 1e3]], min_rates=2)
