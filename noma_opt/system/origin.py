"""Where a system's gains come from, so that they follow a change of its precoder or its noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints
from noma_opt.errors import InputError
from noma_opt.radio.array import Complexes, Geometry, squared, unit_rows
from noma_opt.radio.beams import chain_share
from noma_opt.radio.common_beams import common_beams
from noma_opt.radio.precoding import ABSENT, heard_gains, precode
from noma_opt.system.channels import beams_for
from noma_opt.system.own_parts import checked_precoder
from noma_opt.system.scenario import Scenario

ARRAYS = ("users", "precoder", "analog", "gain", "oma_gain")
"""The fields of a system that must agree with each other."""
_NEARLY_ALL = 1 - 1e-9  # So that a user with the channel of another keeps a direction.


@dataclass(frozen=True, eq=False)
class Served:
    """The served users' channels (L, K, antennas) over the noise amplitude, with zeros as padding."""

    scenario: Scenario
    channel: Complexes
    estimate: Complexes
    paths: NDArray[Any] | None
    geometry: Geometry

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Served:
        scenario = Scenario(**data["scenario"]) if isinstance(data["scenario"], dict) else data["scenario"]
        return replace(cls(**data), scenario=scenario, geometry=Geometry(*data["geometry"]))

    def _distinctive_parts(self) -> Complexes:
        """Each channel less its parts along those before it in its cluster.

        Correlated users like the same codewords, which cannot tell them apart. Those for these parts can.
        """
        parts = self.estimate.copy()
        for k in range(parts.shape[1] - 1):
            unit, later = unit_rows(parts[:, k : k + 1]), parts[:, k + 1 :]
            later -= _NEARLY_ALL * unit * np.vecdot(unit, later)[..., None]
        return parts

    def _private_beams(self, present: NDArray[np.bool_]) -> Complexes:
        """(L, K, antennas): each user's beam, zero-forced at all the others; zeros if that cannot be done."""
        # Heads come first, and so have the first choice of analog beams.
        place, cluster = np.nonzero(present.T)
        known = self.estimate[cluster, place]
        private = np.zeros(self.estimate.shape, complex)
        if len(known) <= known.shape[1]:
            paths = None if self.paths is None else self.paths[cluster, place]
            has_codebook = self.scenario.array == "hybrid" and self.scenario.beams == "codebook"
            aims = self._distinctive_parts()[cluster, place] if has_codebook else known
            beams = beams_for(self.scenario, aims, self.geometry, paths)
            chains = max(self.scenario.rf_chains or 0, len(known))
            analog = beams.basis(beams.kept_apart(chains)[None], chain_share(chains, len(known)))
            private[cluster, place] = precode(known[None], analog)[0][0]
        return private

    def stream_gain(self, present: NDArray[np.bool_], with_common: bool) -> Floats:
        """(L, K, L, K): what each user hears of each private beam. A common beam adds the place K."""
        beams = self._private_beams(present)
        if with_common:
            beams = np.concatenate([beams, common_beams(self.estimate, beams)[:, None]], axis=1)
        clusters, streams, antennas = beams.shape
        gain = heard_gains(self.channel, beams.reshape(-1, antennas)).reshape(
            *present.shape, clusters, streams
        )
        if not self.scenario.csi_error:  # What zero-forcing leaves is then rounding.
            is_aimed_at = np.eye(present.shape[1], streams, dtype=bool)
            is_aimed_at[:, present.shape[1] :] = True
            gain *= np.eye(clusters)[:, None, :, None] * is_aimed_at[:, None]
        return gain


@dataclass(frozen=True, eq=False)
class Origin:
    """A system's arrays as they last agreed, and what else is known of them.

    Attributes:
        noise: The scenario's noise, if the gains were divided by it.
        served: The channels of the system, or of each in a batch; none for a system of gains alone.
        scale: The gains now, over those of `served`.
        slot_gain: (..., L, K, L), what each user hears of each beam of its time slot, if those interfere.
        array_rows: If the shape of the array is known.
    """

    users: Ints
    precoder: Any
    analog: Any
    gain: Floats
    oma_gain: Any
    noise: float | None = None
    served: tuple[Served, ...] = ()
    scale: float = 1.0
    slot_gain: Floats | None = None
    array_rows: int | None = None

    def as_data(self) -> dict[str, Any]:
        """What is known beside the `ARRAYS`, as a pickle holds it."""
        known = {name: getattr(self, name) for name in ("noise", "scale", "slot_gain", "array_rows")}
        return known | {"served": [vars(each) | {"geometry": tuple(each.geometry)} for each in self.served]}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Origin:
        """From `as_data` together with the `ARRAYS`, or from `dataclasses.asdict`."""
        return replace(cls(**data), served=tuple(map(Served.from_data, data["served"])))

    def writable_arrays(self) -> dict[str, Any]:
        """Copies of the `ARRAYS` for a system. Its user may edit them, which those kept here then reveal."""
        arrays = {name: getattr(self, name) for name in ARRAYS}
        return {name: None if array is None else array.copy() for name, array in arrays.items()}

    def stream_gain(self, *, with_common: bool) -> Floats:
        """`Served.stream_gain`, with the axes of the batch in front."""
        gains = np.array([each.stream_gain(self.users != ABSENT, with_common) for each in self.served])
        return self.scale * gains.reshape(self.gain.shape[:-3] + gains.shape[1:])

    def updated(self, noise: float, **arrays: Any) -> Origin:
        """The origin of a system that is given these `ARRAYS`, and a scenario with this `noise`."""
        new = {name: frozen(value) for name, value in arrays.items() if not _same(value, getattr(self, name))}
        origin = self if self.noise in (None, noise) else self._with_noise(noise)
        if not new:
            return origin
        if "oma_gain" in new:
            origin = replace(origin, slot_gain=None)
        if "users" in new or not origin.served or origin.gain.ndim > 3:
            return origin._without_channels(new)
        if "gain" in new:
            return origin._with_gain(new)
        if new.get("precoder") is not None:
            precoder = checked_precoder(new["precoder"], origin.served[0].channel.shape[2], len(self.users))
            new = {
                "analog": None,
                **new,
                "precoder": frozen(precoder),
                "gain": frozen(origin._gain_of(precoder)),
            }
        return replace(origin, **new)

    def _gain_of(self, precoder: Complexes) -> Floats:
        return self.scale * squared(self.served[0].channel @ precoder)

    def _with_noise(self, noise: float) -> Origin:
        assert self.noise is not None
        ratio, gains = (
            self.noise / noise,
            {name: getattr(self, name) for name in ("gain", "oma_gain", "slot_gain")},
        )
        scaled = {name: frozen(ratio * gain) for name, gain in gains.items() if gain is not None}
        return replace(self, noise=noise, scale=ratio * self.scale, **scaled)

    def _without_channels(self, new: dict[str, Any]) -> Origin:
        """Nothing can be recomputed or checked, so the gains must come with whatever they depend on."""
        if "gain" in new:
            return replace(self, served=(), noise=None, **new)
        if "users" in new or new.get("precoder") is not None:
            name = "users" if "users" in new else "precoder"
            raise InputError(
                f"The gains would no longer agree with `{name}`, and this system does not hold the channels "
                f"to recompute them. Call build_system(..., {name}=...), or replace `gain` too."
            )
        return replace(self, **new)

    def _with_gain(self, new: dict[str, Any]) -> Origin:
        """Keep the channels only if the precoder gives these gains on them."""
        gain, precoder = new["gain"], new.get("precoder", self.precoder)
        if precoder is not None and np.shape(gain) == self.gain.shape:
            unit = checked_precoder(
                precoder, self.served[0].channel.shape[2], len(self.users), allow_zero=True
            )
            for candidate in (precoder, unit):
                if np.allclose(
                    gain, expected := self._gain_of(candidate), rtol=1e-4, atol=1e-9 * expected.max()
                ):
                    analog = None if "precoder" in new else self.analog
                    return replace(self, **{"analog": analog, **new, "precoder": frozen(candidate)})
        return self._without_channels(new)


def _same(first: Any, second: Any) -> bool:
    return first is second or (first is not None and second is not None and np.array_equal(first, second))


def frozen(array: Any) -> Any:
    """A copy of `array` that cannot be written to; None stays None."""
    if array is None:
        return None
    try:
        copy = np.array(array, order="C")
    except ValueError:
        raise InputError(f"A system holds rectangular arrays, not {array!r:.60}.") from None
    copy.flags.writeable = False
    return copy
