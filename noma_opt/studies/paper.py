"""The two figures of Hao et al., as studies of the default scenario."""

from noma_opt.model.terms.objectives import SumRate
from noma_opt.studies.definition import Study
from noma_opt.studies.scheme import Scheme
from noma_opt.system.scenario import Scenario

_ACCESSES = ("NOMA", "OMA")
GOALS = {"MaxEE": None, "MaxSE": SumRate()}
ARRAYS = {"hybrid": "hybrid", "digital": "digital", "digital with phase shifters": "digital-with-shifters"}
ALGORITHM_1 = "NOMA MaxEE by Algorithm 1"
OPTIMAL_SLOTS = {goal: f"OMA {goal}, optimal slots" for goal in GOALS}
"""The paper's OMA has equal slots. These schemes are the fairer baseline."""

# The clusters are formed once, at the 30 dBm of the paper's second figure, so that only the power varies.
POWER_STUDY = Study(
    title="Energy efficiency against total power",
    scenario=Scenario(admission_power=1.0),
    vary={"total_power": [f"{dbm}dBm" for dbm in range(10, 51, 5)]},
    schemes=[
        *(
            Scheme(f"{access} {goal}", access=access.lower(), objective=objective)
            for access in _ACCESSES
            for goal, objective in GOALS.items()
        ),
        Scheme(ALGORITHM_1, method="block"),
        *(
            Scheme(OPTIMAL_SLOTS[goal], access="oma", objective=objective, slots="optimal")
            for goal, objective in GOALS.items()
        ),
    ],
)
RF_CHAIN_STUDY = Study(
    title="Energy and spectral efficiency against RF chains at 30 dBm",
    vary={"rf_chains": [8, 12, 16, 24, 32]},
    schemes=[
        Scheme(
            f"{access} {goal}, {label}", access=access.lower(), objective=objective, scenario={"array": array}
        )
        for label, array in ARRAYS.items()
        for access in _ACCESSES
        for goal, objective in GOALS.items()
    ],
)
STUDIES = {"ee-vs-power": POWER_STUDY, "ee-se-vs-rf-chains": RF_CHAIN_STUDY}
"""By the names of their files."""
