"""`slots`, `access="rsma"` and `evm` in studies and study files."""

import numpy as np
import pytest

import noma_opt as no
from tests.studies.small import STUDY, run

pytestmark = pytest.mark.usefixtures("without_drawing")
FILE = """
drops = 2
scenario = { clusters = 2, antennas = 16, array = "digital" }
vary.evm = [0, 0.05]
scheme = [
    { name = "Optimal", access = "oma", slots = "Optimal" },
    { name = "Given", access = "oma", slots = [3, 1] },
    { name = "RSMA", access = "rsma" },
]
"""


def test_a_files_rows_are_those_of_the_systems_alone(tmp_path):
    (tmp_path / "study.toml").write_text(FILE)
    study = no.load_study(tmp_path / "study.toml")
    expected = []
    for drop in range(2):
        for evm in (0, 0.05):
            scenario = study.scenario.replace(evm=evm)
            system = no.build_system(
                scenario, scenario.simulate(np.random.SeedSequence(0, spawn_key=(drop,)))
            )
            results = system.solve_oma(slots="optimal"), system.solve_oma(slots=[3, 1]), system.solve_rsma()
            expected += [result.energy_efficiency for result in results]
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(run(study).table.energy_efficiency, expected, rtol=1e-12)


def test_other_slots_are_a_change_and_naming_the_default_is_none(tmp_path, computed):
    def with_slots(slots):
        return STUDY.replace(schemes=[no.Scheme("OMA", access="oma", slots=slots)])

    run(with_slots(None), tmp_path)
    computed.clear()
    run(with_slots("equal"), tmp_path)
    assert not computed
    with pytest.raises(no.InputError, match="its slots was None and is now 'optimal'"):
        run(with_slots("optimal"), tmp_path)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"slots": "optimal"}, 'go with `access="oma"`'),
        ({"access": "oma", "slots": [[1, 1]]}, "share one list"),
        ({"access": "oma", "slots": [1, 1, 1]}, "cluster's 2 users"),
        ({"access": "rsma", "objective": no.MaxMinRate()}, "RSMA maximises"),
        ({"access": "rsma", "precoder": np.eye(2)}, "takes no `precoder`"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, words):
    with pytest.raises(no.InputError, match=words):
        run(STUDY.replace(schemes=[no.Scheme("Mine", **settings)]))
