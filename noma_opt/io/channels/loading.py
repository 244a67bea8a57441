"""`load_channels`: from a file in any supported format and layout to checked channels."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import DTypeLike, NDArray

from noma_opt.errors import InputError
from noma_opt.io.channels.axes import contradictions, name_axes
from noma_opt.io.channels.opening import explain_real_channels, open_channels
from noma_opt.io.channels.presets import assumed_subcarriers
from noma_opt.io.channels.rays import refuse_ray_names, refuse_ray_values
from noma_opt.io.channels.selection import Selection, read_selected
from noma_opt.io.channels.values import check_values
from noma_opt.io.containers.stored import as_path
from noma_opt.units import parse_quantity

_NORMALIZED = re.compile(r"(noise[-_ ]?)?normali[sz]ed?|norm|unit|unity|1(\.0*)?")
_MOST_SUBCARRIERS = 2**24


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """Channels read from a file. It serves wherever an array does, as its `H`.

    Attributes:
        H: Complex amplitudes for y = Hx, of shape (users, antennas) or (drops, users, antennas).
            Users keep the order of the file, those with no channel (all zeros) included.
        noise_power: In watts; 1 for channels already divided by the noise; None if it was not given.
        report: One line on how the file was read.
        notes: Sentences on anything in the file that deserves a look.
    """

    H: NDArray[np.complex128]
    noise_power: float | None
    report: str
    notes: tuple[str, ...] = ()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.H, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<ChannelFile {self.report}>"


def load_channels(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    select: Selection | None = None,
    conjugate: bool = False,
    noise: float | str | None = None,
    columns: str | None = None,
    drops: bool = False,
    imaginary: str | os.PathLike[str] | None = None,
    subcarriers: int | None = None,
) -> ChannelFile:
    """Read channels from a NumPy, MATLAB, Octave, HDF5 or text file.

    Args:
        path: The file. Its contents decide the format.
        variable: The array to read, where several could be the channels: `H`, `data.H`, `group/H`, a cell
            `H{2}` (from 1, as in MATLAB), all cells stacked `H{:}`, or two parts `A+B` for A + jB.
        axes: The names of the axes in order, such as `"antennas,users,subcarrier"`, or one of the presets
            `sionna-rt`, `sionna-phy`, `deepmimo` and `quadriga`. Without it, a matrix is users x antennas,
            except in a MATLAB file, which has no default. A planar array is `"users,rows,columns"`.
        select: An index from 0 or a range for further axes: `"subcarrier=2,time=0:10"` or a mapping.
        conjugate: Whether the file holds h for y = hᴴx.
        noise: The noise power, in watts or as a text such as `"-97dBm"`; `"normalized"` for channels that
            are already divided by the noise.
        columns: How a text table of real numbers holds the coefficients: `pairs`, `halves` or `plain`.
        drops: Return (drops, users, antennas), every axis that is not selected becoming the drops.
        imaginary: A second file with the imaginary parts, where `path` holds the real ones.
        subcarriers: The N by whose root the simulator divided the channels, which are multiplied by it
            again. It is 1, except that the `deepmimo` preset takes the file's `num_OFDM`, or else 512.

    Returns:
        The channels as `H`, with `noise_power`, a `report` of how they were read, and `notes` on anything
        doubtful. It serves wherever an array does.

    Raises:
        InputError: The file cannot be read, or can be read in several ways. The message gives the fix.

    Examples:
        >>> import noma_opt as no
        >>> import numpy as np
        >>> np.save("H.npy", np.full((64, 10), 1e-5j))
        >>> no.load_channels("H.npy", axes="antennas,users").H.shape
        (10, 64)
    """
    file = as_path(path)
    noise_power = parse_noise(noise)
    if not isinstance(variable, str | None):
        raise InputError(f"`variable` is {variable!r}. Give the array's name as text, such as 'H'.")
    if not isinstance(conjugate, bool | np.bool_):
        raise InputError(f"`conjugate` is {conjugate!r}. Give True or False.")

    is_count = isinstance(subcarriers, Integral) and not isinstance(subcarriers, bool)
    if subcarriers is not None and not (is_count and 1 <= subcarriers <= _MOST_SUBCARRIERS):
        raise InputError(
            f"`subcarriers` is {subcarriers!r}, but must be a whole number from 1 to {_MOST_SUBCARRIERS:,}."
        )
    second = None if imaginary is None else as_path(imaginary)

    with open_channels(file, second, variable, columns) as (array, contents):
        refuse_ray_names(file, array)
        layout = name_axes(file, array, contents, axes, drops=drops)
        channels, taken = read_selected(array.label(file), array, layout, select, drops=drops)
        refuse_ray_values(file, array, channels)
        notes = [*contents.notes, *check_values(array.label(file), channels)]
        notes += contradictions(layout, array, contents)
        if not channels.imag.any():
            notes.append(explain_real_channels(file, second))
        if subcarriers is None:
            subcarriers, assumed = assumed_subcarriers(
                file.name, array, contents, layout, normalized=noise_power == 1
            )
            notes += assumed
    if subcarriers > 1:
        channels *= math.sqrt(subcarriers)
        taken.append(f"multiplied by the root of {subcarriers} subcarriers")
    if conjugate:
        np.conjugate(channels, out=channels)

    sizes = " x ".join(f"{size} {name}".strip() for name, size in zip(layout.names, array.shape, strict=True))
    phrases = [
        contents.format,
        *([f"variable {array.name}"] if array.name else []),
        f"{sizes} ({layout.origin})",
    ]
    phrases += [*taken, "conjugated" if conjugate else "not conjugated"]
    report = f"{file.name}{f' + j {second.name}' if second else ''}: {', '.join(phrases)}"
    return ChannelFile(channels if drops else channels[0], noise_power, report, tuple(notes))


def parse_noise(noise: object) -> float | None:
    """The argument `noise` in watts: 1 for `"normalized"`, and None if it is not given."""
    if noise is None:
        return None
    if isinstance(noise, Real) and not isinstance(noise, bool):
        watts = float(noise)
    elif _NORMALIZED.fullmatch(str(noise).strip().lower()):
        return 1.0
    else:
        try:
            watts = parse_quantity(noise, "power", "noise")
        except InputError as error:
            raise InputError(
                f'{error} For channels that are already divided by the noise, give `noise="normalized"`.'
            ) from None
    if not 0 < watts < math.inf:
        raise InputError(f"`noise` is {noise!r}, but it must be a power above 0 W, such as -97dBm.")
    return watts
