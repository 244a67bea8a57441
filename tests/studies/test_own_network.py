import numpy as np
import pytest

import noma_opt as no
from tests.studies.small import STUDY, assert_same_files, run

pytestmark = pytest.mark.usefixtures("without_drawing")


def uplink(H, scenario, cap=1.0, floor=1.0, **more):
    gain = np.sum(np.abs(H[:3]) ** 2, axis=1) / scenario.noise
    return no.Network.uplink(
        gain, max_power=cap * scenario.total_power, min_rate=floor, circuit_power=0.1, **more
    )


def with_network(function, **settings):
    return STUDY.replace(schemes=[no.Scheme("NOMA"), no.Scheme("Uplink", network=function, **settings)])


def test_each_row_is_the_optimum_of_the_network_on_its_drop():
    sweep = run(with_network(lambda H, s: uplink(H, s, floor=3)))
    rows = sweep.table.query("scheme == 'Uplink'")
    assert {"optimal", "infeasible"} <= set(rows.status)
    for row in rows.itertuples():
        scenario = STUDY.scenario.replace(total_power=row.total_power)
        H = scenario.simulate(np.random.SeedSequence(STUDY.seed, spawn_key=(row.drop,))).H
        result = no.solve(uplink(H, scenario, floor=3))
        assert (row.status, row.users_clustered) == (result.status, 3)
        np.testing.assert_array_equal(
            [row.energy_efficiency, row.worst_rate, row.transmit_power],
            [result.energy_efficiency, result.rate.min(), result.power.sum()],
        )
    assert not sweep.summary.query("scheme == 'Uplink'").short_of_clusters.any()
    assert "nan" not in str(sweep).lower()
    alone = run(STUDY.replace(schemes=[no.Scheme("NOMA")])).table.energy_efficiency
    np.testing.assert_array_equal(sweep.table.query("scheme == 'NOMA'").energy_efficiency, alone)


def test_a_schemes_terms_apply_to_its_network():
    capped = with_network(uplink, objective=no.SumRate(), constraints=[no.TotalPower(0.01)]).replace(drops=2)
    rows = run(capped).table.query("scheme == 'Uplink'")
    np.testing.assert_allclose(rows.transmit_power, 0.01, rtol=1e-5)
    np.testing.assert_allclose(rows.value, rows.sum_rate)


def test_it_resumes_grows_and_travels_to_workers(tmp_path, computed):
    study = with_network(lambda H, scenario, rng: uplink(H[rng.permutation(len(H))], scenario))
    run(study.replace(schemes=study.schemes[:1], drops=5), tmp_path / "grown")
    computed.clear()
    run(study.replace(drops=5), tmp_path / "grown")
    assert computed[4] == [1, 3]
    run(study, tmp_path / "grown")
    run(study, tmp_path / "fresh", workers=2, chunk_size=4)
    assert_same_files(tmp_path / "grown", tmp_path / "fresh")


@pytest.mark.parametrize("time_limit", [None, 100.0])
@pytest.mark.parametrize(
    "change",
    [{"cap": 1.001}, {"floor": 0.5}, {"order": [0, 1, 2]}, {"objective": no.SumRate()}],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_network_is_noticed(tmp_path, change, time_limit):
    run(with_network(uplink, time_limit=time_limit).replace(drops=3), tmp_path)
    changed = with_network(lambda H, s: uplink(H, s, **change), time_limit=time_limit).replace(drops=3)
    with pytest.raises(no.InputError, match="Scheme 'Uplink'"):
        run(changed, tmp_path)
    assert run(changed, tmp_path, recompute=True).table.equals(run(changed).table)


def test_snapshots_come_with_their_noise_and_the_estimate_is_offered():
    seen = []

    def spy(H, scenario, estimate):
        seen.append((H, estimate, scenario.noise))
        return no.Problem([[[1e3]]])

    snapshot = np.arange(1, 7).reshape(1, 2, 3)
    scenario = no.Scenario(csi_error=0.1, noise_power=2.0)
    sweep = run(no.Study(scenario=scenario, channels=snapshot, schemes=[no.Scheme("Spy", network=spy)]))
    H, estimate, noise = seen[0]
    assert (H.tolist(), noise, sweep.table.status.item()) == (snapshot[0].tolist(), 2.0, "optimal")
    assert 0 < np.linalg.norm(estimate - H) < np.linalg.norm(H)
    assert not any("no effect" in note for note in sweep.notes)


@pytest.mark.parametrize("name", ["evm", "sic_residual", "csi_error"])
def test_an_impairment_that_the_network_ignores_gets_a_note(name):
    study = STUDY.replace(schemes=[no.Scheme("Uplink", network=uplink, scenario={name: 0.01})], drops=1)
    assert any(f"`{name}` has no effect" in note for note in run(study).notes)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"network": no.Network.uplink([1.0])}, "must be a function"),
        ({"network": uplink, "access": "oma"}, "replaces `access`"),
        ({"network": uplink, "users": [[0, 1]]}, "replaces `users`"),
        ({"network": lambda H: None}, "on drop 0: `network` must return a Network"),
        ({"network": lambda H: no.Network.uplink([[1.0], [2.0]])}, "not a batch"),
        ({"network": lambda H, a, b: None}, "takes"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(no.InputError, match=words):
        run(STUDY.replace(schemes=[no.Scheme("Mine", **settings)]))
