"""A ray tracer's tables of paths are not taken for channels."""

import numpy as np
import pytest
import scipy.io

import noma_opt as no

RNG = np.random.default_rng(0)
POWER = RNG.uniform(-140, -90, (40, 10)).astype("f4")
ANGLE = RNG.uniform(-180, 180, (40, 10))
HAS_PATH = np.arange(10) < RNG.integers(0, 11, (40, 1))


def saved(path, name, array):
    if path.suffix == ".mat":
        scipy.io.savemat(path, {name: array})
    elif path.suffix == ".npz":
        np.savez(path, **{name: array})
    else:
        np.save(path, array)
    return path


def assert_no_channel(path):
    with pytest.raises(no.InputError, match=r"is no channel: .*compute_channels\(\)"):
        no.load_channels(path)


@pytest.mark.parametrize("padding", [np.nan, 0.0, -np.inf, -200.0])
@pytest.mark.parametrize(
    ("file", "name"),
    [("power_t001_tx000_r000.npz", "power"), ("a.mat", "power"), ("a.npy", ""), ("a.npz", "H")],
)
def test_ray_powers_are_no_channel_however_they_are_named_or_padded(tmp_path, file, name, padding):
    assert_no_channel(saved(tmp_path / file, name, np.where(HAS_PATH, POWER, padding)))


@pytest.mark.parametrize("name", ["phase", "delay", "aoa_az", "aod_el", "inter", "rx_pos"])
def test_the_other_tables_are_known_by_their_names(tmp_path, name):
    assert_no_channel(saved(tmp_path / f"{name}_t001_tx000_r000.npy", "", ANGLE))


def test_a_table_without_its_name_is_known_by_its_padding(tmp_path):
    assert_no_channel(saved(tmp_path / "a.npy", "", np.where(HAS_PATH, ANGLE, np.nan)))


@pytest.mark.parametrize(("file", "array"), [("power_t001_tx000_r000.npy", POWER + 0j), ("a.npy", ANGLE)])
def test_a_complex_array_or_a_real_one_of_both_signs_still_loads(tmp_path, file, array):
    np.testing.assert_array_equal(no.load_channels(saved(tmp_path / file, "", array)).H, array)
