"""Reading effective gains |h w|², for those who have their own clusters and precoder."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.channels.gain_axes import CLUSTER_AXES, GainAxes, named_gain_axes
from noma_opt.io.channels.loading import parse_noise
from noma_opt.io.channels.variables import choose_array
from noma_opt.io.containers.formats import open_contents
from noma_opt.io.containers.stored import Contents, StoredArray, require_unpackable, shape_text

_NAMES = ("gain", "gains", "g")


@dataclass(frozen=True, eq=False)
class GainFile:
    """Gains read from a file.

    Attributes:
        gain: (L, K, L), in 1/W: user k of cluster l hears `gain[l, k, j]` of beam j, over the noise.
        noise_power: The watts by which the stored values were divided; 1 if they were already.
    """

    gain: np.ndarray
    noise_power: float
    report: str
    notes: tuple[str, ...]


def load_gains(
    file: Path, *, variable: str | None = None, noise: float | str | None = None, axes: str | None = None
) -> GainFile:
    """Read gains of shape (L, K, L), or a table (L·K, L) whose rows run through each cluster in turn.

    Args:
        noise: The noise power, if the gains are not yet divided by it.
        axes: The names of the array's axes, if they are in another order.
    """
    noise_power = parse_noise(noise) or 1.0
    with open_contents(file, variable, None, real=True) as contents:
        array = choose_array(file, contents, variable or _named_as_gains(contents))
        label = array.label(file)
        layout = _layout(label, array, contents, axes)
        require_unpackable(label, 8 * array.size)
        values = layout.arranged(np.array(array.read((slice(None),) * len(array.shape)), float))
        shape = layout.shape[-3:]
        values = values.reshape(shape)
    if len(wrong := np.argwhere(~(np.isfinite(values) & (values >= 0)))):
        l, k, beam = wrong[0]
        raise InputError(
            f"{label} has {values[l, k, beam]:g} for user {k} of cluster {l} on beam {beam}, counted from 0. "
            "Gains are |h w|², finite and not negative, and not in dB."
        )
    phrases = [contents.format, *([f"variable {array.name}"] if array.name else [])]
    phrases.append(f"gains of {shape[0]} clusters x {shape[1]} users x {shape[0]} beams")
    phrases.append("taken as divided by the noise" if noise_power == 1 else "divided by the noise given")
    return GainFile(
        values / noise_power, noise_power, f"{file.name}: {', '.join(phrases)}", tuple(contents.notes)
    )


def _named_as_gains(contents: Contents) -> str | None:
    names = [array.name for array in contents.arrays if array.name.lower() in _NAMES]
    return names[0] if len(names) == 1 else None


def _layout(label: str, array: StoredArray, contents: Contents, axes: str | None) -> GainAxes:
    if array.is_complex:
        raise InputError(f"{label} is complex, but gains are real: save abs(H @ W) ** 2.")
    if axes is None:
        return GainAxes.reshaping(array.shape, _gain_shape(label, array, contents))
    layout = named_gain_axes(array.shape, axes, CLUSTER_AXES)
    if math.prod(layout.shape[:-3]) != 1:
        raise InputError(f"{label} is a batch, and this command solves one cell. Use noma-opt solve.")
    return layout


def _gain_shape(label: str, array: StoredArray, contents: Contents) -> tuple[int, int, int]:
    shape = array.shape
    if array.size and len(shape) == 3 and shape[0] == shape[2]:
        return shape[0], shape[1], shape[2]
    if array.size and len(shape) == 2 and not contents.columns_are_users:
        rows, columns = shape
        if rows % columns == 0:
            return columns, rows // columns, columns
        if rows == 1 and contents.from_matlab:  # MATLAB drops the last axis of 1 x K x 1.
            return 1, columns, 1
    raise InputError(
        f"{label} is {shape_text(shape)}, but gains are clusters x users x beams, with one beam a cluster, "
        "or a table with a column for each beam and a row for each user, cluster by cluster. "
        'For another order, name the axes, as in `axes="users,clusters,beams"`.'
    )
