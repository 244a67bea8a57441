"""Everything that describes a cell, apart from the draw of its channels."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from noma_opt.errors import InputError, spelled_choice, suggest
from noma_opt.radio.array import Geometry
from noma_opt.radio.channel import Drop, draw_paths, geometric_channel, ring_distances, with_elevations
from noma_opt.radio.hardware import circuit_power
from noma_opt.units import dbm_to_watts

MAX_ANTENNAS = 16_384
MAX_USERS = 200_000


def _number(
    default: float | None, *, unit: str = "", low: float = 0.0, high: float = math.inf, above: bool = False
) -> Any:
    """A real parameter. `unit` is its kind for `units.parse_quantity`; `above` excludes `low` itself."""
    return field(default=default, metadata={"type": Real, "unit": unit, "range": (low, high, above)})


def _count(default: int | None, high: int) -> Any:
    return field(default=default, metadata={"type": Integral, "range": (1, high, False)})


def _choice(*choices: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices})


def _of_drop(parameter: Any, scope: str = "only") -> Any:
    """Mark a parameter that shapes simulated drops: `only` those, or `also` the use of any channels."""
    return field(default=parameter.default, metadata={**parameter.metadata, "drop": scope})


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A cell, its hardware and its demands. The defaults are the paper's wherever it states one.

    The page on the pipeline explains the rules and models that these parameters choose.

    Args:
        total_power: In watts. The clusters share it equally as their caps.
        min_rate: Each user's floor, in bit/s/Hz.
        sic_residual: The share of a cancelled signal's power that remains, from 0 to 1.
        evm: The hardware's error vector magnitude, from 0 to 1. Each user also hears `evm`² of all that it
            receives, and cannot cancel it.
        clusters: L.
        users_per_cluster: K, from 1 to 4.
        pairing: The rule for clusters: `correlation`, `paper`, `efficiency`, `random` or `exhaustive`.
        threshold: The least correlation of a user with its head, from 0 to 1.
        max_condition: The limit on the condition number of the heads' channels, from 1.
        admission_power: The watts at which clusters are admitted; None is `total_power`.
        serve: Rows of H, from 0, that must be served.
        antennas: Of a simulated array.
        array: `hybrid`, `digital` or `digital-with-shifters`.
        rf_chains: Of a hybrid array; None is one a cluster.
        precoder: `zf`, `rzf` or `mf`.
        oversampling: Codewords an antenna in the DFT codebook.
        amplifier_efficiency: 1/ξ, up to 1.
        baseband_power: In watts.
        rf_chain_power: In watts, for each chain.
        phase_shifter_power: In watts, for each shifter.
        amplifier_power: In watts, for each antenna.
        bandwidth: In hertz.
        noise_density: In watts a hertz.
        noise_power: In watts; None is the product of the last two.
        user_model: `hot-spots` or `independent`.
        users: How many are drawn; None fills twice as many hot spots as there are clusters.
        gain_correlation: Of the path gains within a hot spot, from 0 to 1.
        paths: For each user.
        cell_radius: In metres.
        min_distance: In metres.
        path_loss_exponent: The power falls as the distance to this power.
        reference_loss: At 1 m, as a ratio and not in dB.
        beams: The analog beams: `codebook` or `matched`.
        phase_bits: Of the phase shifters; None does not round.
        array_rows: Of a planar array; None is a linear one.
        csi_error: The share of a channel estimate's power that is noise, from 0 to 1.

    Examples:
        >>> import noma_opt as no
        >>> no.Scenario(clusters=4, antennas=32).simulate(seed=0).H.shape
        (16, 32)
    """

    # The wide limits keep every product of these numbers within the range of a double.
    # Demands
    total_power: float = _number(1.0, unit="power", low=1e-24, high=1e24, above=True)
    min_rate: float = _number(1.0, high=1000)
    sic_residual: float = _number(0.0, high=1)
    # Clusters
    clusters: int = _count(8, 1024)
    users_per_cluster: int = _count(2, 4)
    pairing: str = _choice("correlation", "paper", "efficiency", "random", "exhaustive")
    threshold: float = _number(0.8, high=1)
    max_condition: float = _number(100.0, low=1)
    admission_power: float | None = _number(None, unit="power", low=1e-24, high=1e24, above=True)
    serve: tuple[int, ...] = ()
    # Array
    antennas: int = _of_drop(_count(100, MAX_ANTENNAS))
    array: str = _choice("hybrid", "digital", "digital-with-shifters")
    rf_chains: int | None = _count(None, MAX_ANTENNAS)
    precoder: str = _choice("zf", "rzf", "mf")
    oversampling: int = _count(4, 64)
    # Hardware
    amplifier_efficiency: float = _number(0.38, low=1e-12, high=1, above=True)
    baseband_power: float = _number(0.2, unit="power", high=1e18)
    rf_chain_power: float = _number(0.16, unit="power", high=1e18)
    phase_shifter_power: float = _number(0.02, unit="power", high=1e18)
    amplifier_power: float = _number(0.04, unit="power", high=1e18)
    # Noise
    bandwidth: float = _number(50e6, unit="frequency", low=1e-6, high=1e18, above=True)
    noise_density: float = _number(dbm_to_watts(-174), unit="density", low=1e-60, high=1e6, above=True)
    noise_power: float | None = _number(None, unit="power", low=1e-60, high=1e24, above=True)
    # Simulated users
    user_model: str = _of_drop(_choice("hot-spots", "independent"))
    users: int | None = _of_drop(_count(None, MAX_USERS))
    gain_correlation: float = _of_drop(_number(0.85, high=1))
    paths: int = _of_drop(_count(8, 1024))
    cell_radius: float = _of_drop(_number(300.0, unit="length", low=1e-6, high=1e12, above=True))
    min_distance: float = _of_drop(_number(10.0, unit="length", low=1e-6, high=1e12, above=True))
    path_loss_exponent: float = _of_drop(_number(4.3, high=10))
    reference_loss: float = _of_drop(_number(1.0, unit="ratio", low=1e-30, high=1e30, above=True))
    # Analog beams, the array's shape, and what the base station knows
    beams: str = _choice("codebook", "matched")
    phase_bits: int | None = _count(None, 16)
    array_rows: int | None = _of_drop(_count(None, MAX_ANTENNAS), "also")
    csi_error: float = _number(0.0, high=1)
    # Distortion
    evm: float = _number(0.0, high=1)

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if "choices" in item.metadata:
                object.__setattr__(
                    self, item.name, spelled_choice(item.name, value, item.metadata["choices"])
                )
            elif "type" in item.metadata and not (value is None and item.default is None):
                object.__setattr__(self, item.name, _checked(item.name, value, item.metadata))
        named = np.ravel(self.serve)
        if named.size and (named.dtype.kind not in "iu" or named.min() < 0):
            raise InputError(f"`serve` is {self.serve!r}, but must list row numbers of users, from 0.")
        object.__setattr__(self, "serve", tuple(dict.fromkeys(named.tolist())))
        self._check_together()

    def _check_together(self) -> None:
        if self.min_distance > self.cell_radius:
            raise InputError(
                f"`min_distance` ({self.min_distance:g} m) exceeds `cell_radius` ({self.cell_radius:g} m)."
            )
        if self.pairing == "paper" and (self.users_per_cluster != 2 or self.serve):
            raise InputError(
                '`pairing="paper"` forms pairs and takes no users to serve. '
                "Use another rule for `users_per_cluster` other than 2, or for `serve`."
            )
        if self.rf_chains is not None and self.array != "hybrid":
            raise InputError("A digital array has an RF chain for each antenna; leave `rf_chains` out.")
        if self.rf_chains is not None and self.rf_chains < self.clusters:
            raise InputError(f"`rf_chains` is {self.rf_chains}, but {self.clusters} clusters need one each.")
        if len(self.serve) > self.clusters * self.users_per_cluster:
            places = self.clusters * self.users_per_cluster
            raise InputError(f"`serve` names {len(self.serve)} users, but the clusters hold only {places}.")

    def replace(self, **changes: Any) -> Scenario:
        """A copy with `changes` to some parameters."""
        names = [item.name for item in fields(self)]
        for name in changes:
            if name not in names:
                raise InputError(f"A scenario has no parameter {name!r}. {suggest(name, names)}")
        return replace(self, **changes)

    @property
    def noise(self) -> float:
        """The noise power at each user in watts: `noise_power` if given, or else thermal over the band."""
        return self.noise_density * self.bandwidth if self.noise_power is None else self.noise_power

    def circuit_power(self, antennas: int, rf_chains: int) -> float:
        """The watts drawn by an array with so many `antennas` and `rf_chains`, whatever it transmits."""
        shifters = 0 if self.array == "digital" else rf_chains * antennas
        parts = self.baseband_power, self.rf_chain_power, self.phase_shifter_power, self.amplifier_power
        return circuit_power(antennas, rf_chains, shifters, *parts)

    def simulate(self, seed: Any = 0) -> Drop:
        """Draw the users. `seed` is anything that `numpy.random.default_rng` takes."""
        rng, geometry = seeded(seed), array_geometry(self.array_rows, self.antennas)
        hot_spot = max(self.users_per_cluster, 2)
        users, size = (
            self.users or 2 * self.clusters * hot_spot,
            hot_spot if self.user_model == "hot-spots" else 1,
        )
        if users * max(self.antennas, self.paths) > 2**28:
            raise InputError(
                f"{users} users by {self.antennas} antennas is past the limit of 2^28 coefficients."
            )
        groups = -(-users // size)
        directions, gains = draw_paths(rng, groups, size, self.paths, self.gain_correlation)
        distances = ring_distances(rng, groups * size, self.min_distance, self.cell_radius)
        path_gain = distances**-self.path_loss_exponent / self.reference_loss
        own_seed = _next_seed(rng)
        seen = directions if geometry.rows == 1 else with_elevations(rng, directions)
        channel = geometric_channel(seen, gains, path_gain, geometry)
        paths = np.repeat(seen, size, axis=0)
        return Drop(channel[:users], paths[:users], distances[:users], geometry.rows, own_seed)


def seeded(seed: Any) -> np.random.Generator:
    """The generator for a user's `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"`seed` is {seed!r}, but must be a whole number from 0 up.") from None


def _next_seed(rng: np.random.Generator) -> int:
    """A seed from `rng` that leaves it as it was, for the caller may draw further drops from it."""
    state, seed = rng.bit_generator.state, int(rng.integers(2**63))
    rng.bit_generator.state = state
    return seed


def array_geometry(rows: int | None, antennas: int) -> Geometry:
    """`antennas` in that many `rows`; in one if None."""
    if antennas % (rows or 1):
        raise InputError(f"`array_rows` is {rows}, which does not divide the {antennas} antennas.")
    return Geometry(rows or 1, antennas // (rows or 1))


def _checked(name: str, value: Any, rule: Any) -> float:
    is_count, (low, high, above) = rule["type"] is Integral, rule["range"]
    is_number = isinstance(value, rule["type"]) and not isinstance(value, bool)
    if not (
        is_number and math.isfinite(value) and (low < value if above else low <= value) and value <= high
    ):
        wanted = (
            f"{'a whole number' if is_count else 'a number'} {'above' if above else 'of at least'} {low:g}"
        )
        wanted += f" and at most {high:g}" * (high < math.inf)
        raise InputError(f"`{name}` is {value!r}, but must be {wanted}.")
    return int(value) if is_count else float(value)
