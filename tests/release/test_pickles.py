"""Pickles name no module of the package, and those of 0.2.0, which do, still load.

If a move breaks one of these tests, enter it in `noma_opt/pickling/names.py`.
"""

import copy
import dataclasses
import importlib
import io
import pickle
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

import noma_opt as no
from noma_opt.pickling.imports import HOMES
from noma_opt.pickling.names import PATHS_IN_0_2_0
from tests import oracle
from tests.release.held_objects import BATCH, GAIN, described, held_objects
from tests.release.stored import RELEASES

STORED = {
    f"{path.parent.name}: {name}": entry
    for release in RELEASES
    for path in release.glob("held-objects.pickle")
    for name, entry in pickle.loads(path.read_bytes()).items()
}


def assert_holds(now, then, tolerance=0.0, where=""):
    """`now` may have more fields. What was stored must be exact, unlike what is solved anew."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], 1e-6 if key == "behaviour" else tolerance, f"{where}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, tolerance, where)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=0, nan_ok=True), where
    else:
        assert now == then, where


def load_without_modules(pickled):
    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("noma_opt."), f"{module}.{name} has no name in pickles"
            return super().find_class(module, name)

    return Unpickler(io.BytesIO(pickled)).load()


def test_the_pickle_that_0_2_0_left_loads_and_solves():
    path = oracle.DATA / "released" / "0.2.0" / "objects.pickle"
    system, problem, result = pickle.loads(path.read_bytes())
    np.testing.assert_array_equal(system.problem().gain, problem.gain)
    np.testing.assert_allclose(oracle.rates(problem.gain, result.power), result.rate, rtol=1e-12)
    assert no.solve(problem).value == pytest.approx(result.value, rel=1e-7)
    assert result.message.startswith("globally optimal")
    assert system.solve_sdma().feasible


@pytest.mark.parametrize("name", STORED)
def test_an_old_pickle_loads_whole_and_is_written_anew_without_modules(name):
    pickled, then = STORED[name]
    if b"pandas" in pickled:
        pytest.importorskip("pandas", "3.1", reason="pandas does not read the pickles of its later versions")
    assert_holds(described(pickle.loads(pickled)), then)
    assert_holds(described(load_without_modules(pickle.dumps(pickle.loads(pickled)))), then)


@pytest.mark.parametrize("path", PATHS_IN_0_2_0)
def test_every_old_path_leads_somewhere(path):
    module, _, name = f"noma_opt.{path}".rpartition(".")
    assert callable(getattr(importlib.import_module(module), name))


@pytest.mark.parametrize("name", HOMES)
def test_every_name_is_written_as_itself(name):
    thing = getattr(no, name)
    assert (thing.__module__, thing.__qualname__) == ("noma_opt", name)


def test_whatever_a_user_holds_survives_each_way_of_copying(tmp_path):
    for name, thing in held_objects(tmp_path).items():
        pickles = pickle.dumps(thing, 2), cloudpickle.dumps(thing)
        copies = [*map(load_without_modules, pickles), copy.deepcopy(thing)]
        expected = described(thing)
        for each in copies:
            assert_holds(described(each), expected, where=name)


def test_a_batch_is_explained_only_when_asked_and_a_pick_leaves_its_batch_behind(monkeypatch):
    result = no.solve(no.Problem(np.tile(BATCH, (20, 1, 1, 1, 1)), 3))
    with monkeypatch.context() as patch:
        patch.setattr("noma_opt.model.feasibility.explain_caps", None)  # Calling it raises.
        loaded = copy.deepcopy(pickle.loads(pickle.dumps(result)))
    assert loaded.message.tolist() == result.message.tolist()
    for batch in (result, loaded):
        assert len(pickle.dumps(batch[0, 1])) < len(pickle.dumps(batch)) / 8
        assert copy.deepcopy(batch[3, ::-1]).message.tolist() == result.message[3, ::-1].tolist()


class Labelled(no.Problem):
    def __init__(self, label):
        super().__init__(GAIN, constraints=[self.budget])
        self._label = label

    def budget(self, v):
        return v.cluster_power.sum() <= 0.1


def test_a_subclass_keeps_its_own_attributes_and_its_cycles():
    loaded = pickle.loads(pickle.dumps(Labelled("mine")))
    assert loaded._label == "mine"
    assert loaded.constraints[0].__self__ is loaded


def test_a_field_that_was_added_since_takes_its_default():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Later(no.Result):
        warnings: list = dataclasses.field(default_factory=list)

    later = Later.__new__(Later)
    later.__setstate__(no.solve(no.Problem(GAIN)).__getstate__())
    assert later.warnings == []


def test_the_annotations_of_public_classes_can_still_be_read():
    assert typing.get_type_hints(no.Study)["scenario"] is no.Scenario


def test_old_and_new_pickles_load_after_a_folder_has_moved(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(no.__file__).parent, tmp_path / "noma_opt", ignore=ignored)
    (package / "radio").rename(package / "wireless")
    for file in package.rglob("*.py*"):
        text = file.read_text(encoding="utf-8").replace("noma_opt.radio", "noma_opt.wireless")
        file.write_text(text.replace(': "radio.', ': "wireless.'), encoding="utf-8")
    old = STORED["0.2.0: drop"][0]
    (tmp_path / "drops").write_bytes(old + pickle.dumps(pickle.loads(old)))
    program = (
        "import pickle; file = open('drops', 'rb'); print(pickle.load(file).rows, pickle.load(file).rows)"
    )
    program += "; import noma_opt.wireless"
    ran = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert (ran.stdout, ran.stderr) == ("2 2\n", "")
