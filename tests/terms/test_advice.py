"""What a refused term is told: the smallest part at fault, as it was written, and only a hint that fits."""

import re

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import noma_opt as no
from noma_opt.model.terms.expressions import Terms
from noma_opt.model.terms.written import written

PAIRS = no.Problem([[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]])
UPLINK = no.Network.uplink([900, 200, 40])
# It is solved as the paper's downlink, but its terms are written for a network.
AS_STREAMS = no.Network(PAIRS.network().gain, PAIRS.network().decodes, transmitter=[0, 0, 1, 1])
NAMES = {"cp": cp, "np": np, "band": cp.Variable(2, name="band")}
NO_HINT = "By cvxpy's rules"


def term(source):
    return eval(f"lambda v: {source}", NAMES)


def stated(problem, source):
    if re.search("[<>=]=", source):
        return problem.replace(constraints=[term(source)])
    return problem.replace(objective=no.Objective(term(source)))


def refusal(problem):
    with pytest.raises(no.InputError) as caught:
        no.solve(problem)
    return str(caught.value)


# In each source, the part at fault stands in braces.
CLUSTER_RATE = "cp.sum(v.rate, axis=1)"
CASES = [
    (PAIRS, "-cp.sum({1 / v.rate})", "Write it as cp.inv_pos(v.rate)"),
    (PAIRS, "cp.sum({1 / v.rate})", NO_HINT),
    (PAIRS, "-cp.sum({v.power / v.rate})", NO_HINT),
    (PAIRS, "{-cp.sum(v.power) / cp.sum(v.rate)}", "least energy for each bit"),
    (PAIRS, "2 * ({cp.sum(v.rate) / (cp.sum(v.power) + 1)})", "EnergyEfficiency"),
    (PAIRS, "{-cp.sum(v.rate) / (cp.sum(v.power) + 1)}", NO_HINT),
    (PAIRS, "v.rate[0, 1] + {cp.sum(v.rate) / (cp.sum(v.power) + 1)}", NO_HINT),
    (PAIRS, "{cp.sum(v.rate) / cp.max(v.rate)}", NO_HINT),
    (PAIRS, f"cp.sum({{{CLUSTER_RATE} / (v.cluster_power + 1)}})", "SumClusterEfficiency"),
    (PAIRS, f"cp.min({{{CLUSTER_RATE} / (v.cluster_power + 1)}})", "MinClusterEfficiency"),
    (PAIRS, f"cp.sum(cp.log({{{CLUSTER_RATE} / (v.cluster_power + 1)}}))", NO_HINT),
    (PAIRS, "cp.sum({v.rate / (v.power + 1)})", NO_HINT),
    (UPLINK, "cp.sum({v.rate / (v.power + 1)})", "transmitters' own efficiencies"),
    (AS_STREAMS, "cp.sum({v.rate / (v.power + 1)})", NO_HINT),
    (PAIRS, "cp.sum(cp.log(1 + {v.cluster_power / (0.02 + 0.1 * v.cluster_power)}))", "n * cp.inv_pos("),
    (PAIRS, "cp.log(1 + {v.power[0, 0] / (0.01 * v.cluster_power[0] + 0.0002)})", "give `evm`"),
    (UPLINK, "cp.log(1 + {v.power[0] / (0.01 * cp.sum(v.transmitter_power) + 1)})", "give `distortion`"),
    (PAIRS, "cp.sum(cp.multiply(band, cp.log(1 + {v.cluster_power / band})))", "cp.rel_entr"),
    (PAIRS, "{v.rate[0, 0] * v.rate[0, 1]} * v.rate[1, 1]", "[v.rate[0, 0], v.rate[0, 1], v.rate[1, 1]]"),
    (PAIRS, "{v.rate[0, 0] * v.rate[0, 1]} + v.rate[1, 1]", NO_HINT),
    (PAIRS, "{v.rate[0] @ v.rate[1]}", NO_HINT),
    (PAIRS, "cp.log({cp.prod(v.rate[v.present])})", "sum of its factors' logarithms"),
    (PAIRS, "cp.sum(cp.log(v.rate)) + 3 * {cp.sum_squares(v.rate[:, 1:] - 2)}", "must be concave"),
    (PAIRS, "cp.sum(cp.log(1 + {cp.square(v.rate)}))", "inside cp.log(1 + cp.square(v.rate))"),
    (PAIRS, "cp.log(cp.sum({cp.exp(-v.rate)}))", NO_HINT),
    (AS_STREAMS, "{cp.max(v.stream_rate[[0, 2]])} - v.transmitter_power[0]", NO_HINT),
    (PAIRS, "{v.power[0, 1] / (v.power[0, 0] + 0.0001)} >= 3", "SinrFloor"),
    (PAIRS, "{cp.sum(v.rate) / (cp.sum(v.power) + 1)} >= band[0]", NO_HINT),
    (PAIRS, "{v.rate[0, 0] * v.rate[1, 0]} >= 4", "cp.geo_mean"),
    (PAIRS, "{cp.log(v.rate[0, 0])} == 1", "limit this part from below"),
]


@pytest.mark.parametrize(("problem", "source", "hint"), CASES, ids=[source for _, source, _ in CASES])
def test_the_part_at_fault_is_named_with_the_hint_that_fits(problem, source, hint):
    before, part, after = re.split("[{}]", source)
    message = refusal(stated(problem, before + part + after))
    assert re.search(rf"is not con(cave|vex): {re.escape(part)} (divides|multiplies|is) ", message), message
    assert hint in message


def test_an_sinr_without_distortion_gets_no_hint_on_it():
    message = refusal(
        stated(PAIRS, "cp.log(1 + v.power[0, 1] / (v.cluster_power[0] - v.power[0, 1] + 1e-4))")
    )
    assert "log2(1 + SINR)" in message
    assert "evm" not in message


def test_a_utility_that_is_divided_already_is_not_sent_to_an_efficiency():
    objective = no.EnergyEfficiency(term("cp.sum(v.rate) / (cp.sum(v.power) + 1)"))
    assert NO_HINT in refusal(PAIRS.replace(objective=objective))


@pytest.fixture
def v():
    """With values, at which two ways of writing can be compared."""
    variables = Terms.standalone(PAIRS, PAIRS.present).v
    own = {name: getattr(variables, name) for name in ("rate", "cluster_power", "power")}
    own = {name: cp.Variable(like.shape, nonneg=True) for name, like in own.items()}
    rng = np.random.default_rng(0)
    for variable in own.values():
        variable.value = rng.uniform(0.5, 2, variable.shape)
    return type(variables)(present=PAIRS.present, **own)


@pytest.mark.parametrize(
    "source",
    [
        "-cp.sum({np.array([2, 3]) / (v.rate[:, 1] + 1)})",
        "cp.sum({-2 / v.rate})",
        "-cp.sum({cp.multiply(v.power, v.power)})",
        "-cp.sum({cp.multiply(v.rate, cp.log(v.rate))})",
        "-{cp.sqrt(cp.sum_squares(v.power))}",
        "-{cp.sqrt(cp.sum(cp.square(v.cluster_power)))}",
        "-{cp.log(cp.sum(cp.exp(-v.rate)))}",
        "-cp.sum({cp.log(1 + cp.exp(3 - v.rate))})",
        "{cp.square(v.power[0, 0]) / v.rate[0, 0]} <= 1",
    ],
)
def test_a_rewriting_has_the_same_value_and_is_accepted(v, source):
    before, part, after = re.split("[{}]", source)
    message = refusal(stated(PAIRS, before + part + after))
    rewritten = re.search(r"Write .*? as (.*?)(, which|\.$)", message)[1]
    np.testing.assert_allclose(term(rewritten)(v).value, term(part)(v).value)
    Terms.standalone(stated(PAIRS, f"{before}({rewritten}){after}"), PAIRS.present)


def test_a_constraint_that_is_multiplied_out_holds_where_it_did(v):
    for source in "v.rate[0, 0] / (v.rate[0, 1] + 1) <= {}", "1 / v.rate[0, 0] >= {}":
        for limit in 0.1, 3:
            rewritten = re.search(r"write (.*)\.$", refusal(stated(PAIRS, source.format(limit))))[1]
            assert term(rewritten)(v).is_dcp()
            assert term(rewritten)(v).value() == term(source.format(limit))(v).value()


@pytest.mark.parametrize(
    "source",
    [
        "cp.harmonic_mean(v.rate[:, 0]) - cp.norm(v.cluster_power) / 2",
        "-(v.rate[0, 0] + 1) / (2 * v.power[1, 0])",
        "cp.max(cp.power(v.rate.T, 0.3), axis=0) - (v.cluster_power - 1)",
        "cp.geo_mean(cp.hstack([v.rate[0, 0], cp.sqrt(v.power[1, ::2])]))",
        "[1, 2] @ cp.log1p(cp.minimum(v.rate, 4))",
    ],
)
def test_an_expression_is_written_back_as_it_was(v, source):
    assert written(term(source)(v), v) == source


def test_a_long_part_loses_its_inside_and_not_its_end():
    many = no.Problem(np.ones((30, 1, 30)))
    source = "cp.square(sum(cp.abs(np.arange(30) @ v.rate[:, 0] - l * v.power[l, 0]) for l in range(30)))"
    message = refusal(stated(many, source))
    assert len(message) < 300
    assert message.count("(") == message.count(")")
    assert "cp.square(cp.abs(" in message


def test_one_of_cvxpys_transforms_can_be_at_fault():
    def least(v):
        own = cp.Variable()
        return partial_optimize(cp.Problem(cp.Minimize(cp.square(own)), [own >= v.rate[0, 0]]), [own])

    assert "is convex, where it must be concave" in refusal(PAIRS.replace(objective=no.Objective(least)))


def test_python_and_numpy_in_a_term():
    assert "cp.log for np.log" in refusal(stated(PAIRS, "np.log(v.rate).sum()"))
    assert "list two constraints" in refusal(stated(PAIRS, "1 <= v.rate[0, 0] <= 2"))
    assert "v.transmitter_power" in refusal(stated(AS_STREAMS, "v.watts <= 1"))
