"""Telling a ray tracer's tables of paths from channels. Both are matrices with a row for each user."""

import re
from pathlib import Path

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.containers.stored import StoredArray

_RAY_QUANTITY = r"power|phase|delay|ao[ad]_(az|el)|inter|inter_pos|[rt]x_pos"
_RAY_FILE = re.compile(rf"({_RAY_QUANTITY})_t\d+_tx\d+_r\d+")  # Transmitter set, transmitter, receiver set.
_RAY_VARIABLE = re.compile(_RAY_QUANTITY)
# Amplitudes take both signs, and magnitudes are positive. Losses in dB lie in this range.
_LOWEST_DB, _HIGHEST_DB = -1000.0, -10.0


def _no_channel(label: str, evidence: str) -> InputError:
    return InputError(
        f"{label} is no channel: {evidence}. A channel has a complex amplitude for each user and antenna. "
        "A DeepMIMO scenario holds only rays: load it with DeepMIMO, call compute_channels(), and save what "
        "that returns. If these are channels after all, save them as a complex array."
    )


def refuse_ray_names(file: Path, array: StoredArray) -> None:
    """Raise if the names show that the real `array` is one of a DeepMIMO scenario's tables."""
    if not array.is_complex and (_RAY_FILE.fullmatch(file.stem) or _RAY_VARIABLE.fullmatch(array.name)):
        raise _no_channel(array.label(file), "it is real, and has the name of one of a ray tracer's tables")


def refuse_ray_values(file: Path, array: StoredArray, channels: np.ndarray) -> None:
    """Raise if what was read from a real `array` looks like a table of paths, whatever its name."""
    if array.is_complex or channels.imag.any():
        return
    values = channels.real
    stated = values[np.isfinite(values) & (values != 0)]
    if stated.size and stated.min() >= _LOWEST_DB and stated.max() <= _HIGHEST_DB:
        levels = f"its values, from {stated.min():.4g} to {stated.max():.4g}, look like powers in dB"
        raise _no_channel(array.label(file), levels)
    is_nan = np.isnan(values)
    ends_in_nan = is_nan[..., -1] & ~is_nan[..., 0]
    is_padding = (is_nan[..., 1:] >= is_nan[..., :-1]).all()
    if is_padding and np.count_nonzero(ends_in_nan) > 1:
        raise _no_channel(array.label(file), "it is real, and its rows end in NaN, as lists of paths do")
