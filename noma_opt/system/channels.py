"""One set of channels, checked, with all that its systems can share."""

import hashlib
import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from noma_opt.errors import InputError
from noma_opt.radio.array import Complexes, Geometry, squared_lengths
from noma_opt.radio.beams import Beams, DigitalBeams, MatchedBeams
from noma_opt.radio.candidates import Candidates, find_candidates
from noma_opt.radio.channel import Drop, noisy_estimate
from noma_opt.radio.codebook import Codebook
from noma_opt.system.scenario import MAX_ANTENNAS, MAX_USERS, Scenario, array_geometry, seeded
from noma_opt.units import watts_to_dbm

_T = TypeVar("_T")
_PLAUSIBLE_SNR_DB = (-20, 110)  # Of the median user, given all the power on a matched beam.
# The mean share of a matched beam's gain that users get from their best codeword. Line-of-sight channels of a
# planar array stay under this, and street-level channels of a linear array above it.
_POOR_FIT = 0.8
_HIGHEST_GAIN = 1e38
_FIT_SAMPLE = 128
_STREAMS = ("error", "pairing", "users", "precoder", "network")


class NoClustersError(InputError):
    """The channels allow no cluster at all, or none for a user who must be served."""


def beams_for(
    scenario: Scenario, channel: Complexes, geometry: Geometry, paths: NDArray[Any] | None
) -> Beams:
    """The beams that the scenario's array can form for these users."""
    if scenario.array != "hybrid":
        return DigitalBeams(channel)
    if scenario.beams == "matched":
        return MatchedBeams(channel, scenario.phase_bits)
    return Codebook(channel, geometry, paths, scenario.oversampling, scenario.phase_bits)


class SharedChannels:
    """Give this to `build_system` for each of several scenarios, and what they have in common is done once.

    Attributes:
        H: (users, antennas), the true amplitudes.
        rows: The rows of `H` that have a path. Estimates, candidates and beams number users by this list.
        paths: (rows, F), the path directions of a simulated drop.
        noise_power: The channels' own, in watts, if they came with one.
    """

    def __init__(self, channels: Drop | ArrayLike, seed: Any = None) -> None:
        self._drop = drop = channels if isinstance(channels, Drop) else None
        self.H = _checked_channel(channels if drop is None else drop.H)
        self.noise_power: float | None = getattr(channels, "noise_power", None)
        strength = squared_lengths(self.H)
        self.rows = np.flatnonzero(strength)
        self.paths = None if drop is None else drop.directions[self.rows]
        self._strength, self._known = strength[self.rows], dict[Hashable, Any]()
        self._given_seed = getattr(drop, "seed", None) if seed is None else int(seeded(seed).integers(2**63))

    def _once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._known:
            self._known[key] = make()
        return cast(_T, self._known[key])

    @cached_property
    def _seed(self) -> int:
        if self._given_seed is not None:
            return self._given_seed
        return int.from_bytes(hashlib.sha256(np.ascontiguousarray(self.H, "<c16").data).digest())

    def random(self, stream: str) -> np.random.Generator:
        """The random numbers for one purpose, from their start. No scenario changes them."""
        return np.random.default_rng([self._seed, _STREAMS.index(stream)])

    def noise(self, scenario: Scenario) -> float:
        return self.noise_power or scenario.noise

    def array_rows(self, scenario: Scenario) -> int | None:
        """The rows of the array, if its shape is known."""
        if self._drop is None:
            return scenario.array_rows
        if scenario.array_rows not in (None, self._drop.rows):
            raise InputError(
                f"`array_rows` is {scenario.array_rows}, but the drop was simulated with {self._drop.rows}."
            )
        return self._drop.rows

    def geometry(self, scenario: Scenario) -> Geometry:
        """What the codebook assumes."""
        return array_geometry(self.array_rows(scenario), self.H.shape[1])

    def estimate(self, error: float) -> Complexes:
        """`H` as the base station knows it."""
        if not error:
            return self.H
        return self._once(("estimate", error), lambda: noisy_estimate(self.random("error"), self.H, error))

    def _view(self, scenario: Scenario) -> tuple[Hashable, Complexes]:
        key = error, noise = scenario.csi_error, self.noise(scenario)
        return key, self._once(key, lambda: self._over_noise(error, noise))

    def _over_noise(self, error: float, noise: float) -> Complexes:
        if (strongest := float(self._strength.max(initial=0))) > _HIGHEST_GAIN * noise:
            snr = 10 * (math.log10(strongest) - math.log10(noise))
            raise InputError(
                f"One watt would give a user an SNR of {snr:.0f} dB. "
                f"Check the noise ({watts_to_dbm(noise):.0f} dBm) and the scale of the channels."
            )
        return self.estimate(error)[self.rows] / np.sqrt(noise)

    def beams(self, scenario: Scenario) -> Beams:
        """For the estimate over the noise amplitude."""
        (view, channel), geometry = self._view(scenario), self.geometry(scenario)
        key = (
            view,
            geometry,
            scenario.array == "hybrid",
            scenario.beams,
            scenario.oversampling,
            scenario.phase_bits,
        )
        return self._once(key, lambda: beams_for(scenario, channel, geometry, self.paths))

    def candidates(self, scenario: Scenario) -> Candidates:
        (view, channel), wanted = self._view(scenario), (scenario.users_per_cluster, scenario.threshold)
        return self._once((view, wanted), lambda: find_candidates(channel, *wanted))

    def notes(self, scenario: Scenario) -> list[str]:
        """What the user should know about the channels themselves."""
        notes = self._scale_warnings(scenario)
        if skipped := len(self.H) - len(self.rows):
            notes.append(f"{skipped} of {len(self.H)} users have no path and were skipped.")
        return notes

    def _scale_warnings(self, scenario: Scenario) -> list[str]:
        noise, strength = (
            self.noise(scenario),
            self._once("median", lambda: np.sort(self._strength)[len(self.rows) // 2]),
        )
        snr = 10 * (math.log10(strength) + math.log10(scenario.total_power) - math.log10(noise))
        if _PLAUSIBLE_SNR_DB[0] <= snr <= _PLAUSIBLE_SNR_DB[1]:
            return []
        if snr > 0:
            cause = 'The channels may already be divided by the noise: if so, pass `noise="normalized"`.'
        else:
            level = watts_to_dbm(noise)
            cause = f"Check the noise ({level:.0f} dBm, set by `noise`), and that H holds amplitudes."
        return [
            f"Warning: the median user's SNR at full power is {snr:.0f} dB, which is implausible. {cause}"
        ]

    def codebook_warnings(self, scenario: Scenario) -> list[str]:
        """A warning if the DFT codebook is in use, and fits these channels badly."""
        if self._drop is not None or scenario.array != "hybrid" or scenario.beams != "codebook":
            return []
        key = geometry, oversampling = self.geometry(scenario), scenario.oversampling
        fit = self._once(("fit", key), lambda: self._codebook_fit(geometry, oversampling))
        if fit >= _POOR_FIT:
            return []
        shape = "linear" if geometry.rows == 1 else f"{geometry.rows} x {geometry.columns}"
        return [
            f"Warning: the codebook of a {shape} array fits these channels badly: on average it gives "
            f"{fit:.0%} of the gain of a beam matched to the user. "
            'Try `beams="matched"`, which needs no geometry.'
        ]

    def _codebook_fit(self, geometry: Geometry, oversampling: int) -> float:
        sample = self.H[self.rows[:: -(-len(self.rows) // _FIT_SAMPLE)]]
        best = [
            geometry.dft_responses(part, oversampling).max(axis=1)
            for part in np.split(sample, range(16, len(sample), 16))
        ]
        return float(np.mean((np.concatenate(best) / np.abs(sample).sum(axis=1)) ** 2))


def _checked_channel(channels: Any) -> Complexes:
    try:
        channel = np.asarray(channels).astype(np.complex128, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(
            "`channels` must be an array of numbers; load_channels reads one from a file."
        ) from None
    if channel.ndim != 2:
        raise InputError(f"`channels` has shape {channel.shape}, but must be (users, antennas).")
    if len(channel) > MAX_USERS or channel.shape[1] > MAX_ANTENNAS:
        raise InputError(
            f"`channels` has {len(channel)} users and {channel.shape[1]} antennas; "
            f"the limits are {MAX_USERS} and {MAX_ANTENNAS}."
        )
    if not (usable := np.abs(channel) < 1e100).all():
        raise InputError(
            f"`channels` holds NaN or an absurdly large value in row {np.argwhere(~usable)[0, 0]}."
        )
    return channel
