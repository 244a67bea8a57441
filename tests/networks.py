"""Networks: the reference cases, a hostile generator, and a second rate model and judges in plain NumPy."""

import json

import noma_opt as no
from tests import oracle

CASES = [json.loads(line) for line in (oracle.DATA / "networks.jsonl").read_text().splitlines()]


def name(case):
    return f"{case['kind']}-{case['size']}"


def reference(case):
    terms = case["terms"]
    per_power = terms["per_power"]
    objective = {
        "sum": lambda: (no.EnergyEfficiency if per_power else no.SumRate)(weights=terms.get("weights")),
        "log": lambda: no.ProportionalFairness(per_power=per_power),
        "min": lambda: no.MaxMinRate(per_power=per_power),
        "power": no.LeastPower,
    }[terms["utility"]]()
    return no.Network(**case["network"], objective=objective)
