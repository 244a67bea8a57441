"""Any NOMA system as streams and receivers, or a batch of them. See docs/networks.md."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats, Ints
from noma_opt.errors import InputError
from noma_opt.model import usual_networks
from noma_opt.model.base import AMPLIFIER_EFFICIENCY, CIRCUIT_POWER, MAX_CLUSTER_POWER, MIN_RATE, BaseProblem
from noma_opt.model.checks import HIGHEST_GAIN, in_range, read_only, spread
from noma_opt.model.division import division_for_floors, user_rates
from noma_opt.model.rate_table import NetworkArrays, stream_rates
from noma_opt.model.terms.objectives import Objective
from noma_opt.model.terms.variables import Dimensions, Term
from noma_opt.model.wiring import Wiring, decoding_orders, has_one_stream_a_user, owners_of_streams
from noma_opt.model.wiring_checks import checked_wiring


class Network(BaseProblem[NetworkArrays]):
    r"""Choose the powers of S streams, which T transmitters send, R receivers decode and U users own.

    Receiver r decodes the streams of `decodes[r]` in that order, and cancels each before the next. A stream's
    rate is that of its worst receiver:

    $$
    \text{band}_s \log_2\Big(1 + \min_r \frac{g_{r,s}\, p_s}
    {1 + \sum_{j \text{ not yet decoded}} g_{r,j}\, p_j
    + \varepsilon \sum_{j \text{ decoded}} g_{r,j}\, p_j + \sum_j d_{r,j}\, p_j}\Big).
    $$

    A user gets the rates of the streams that it owns. A stream with several owners is divided among them,
    and `solve` optimises that division with the powers. Floors and utilities are on users, and caps on
    transmitters. Everything counts from 0. `uplink`, `carriers` and `rate_splitting` make the usual networks.

    Leading axes of `gain` are a batch, over which the other numbers broadcast. A network has at most 4,096
    streams. It copies its arguments and never changes.

    Args:
        gain: (..., R, S), in 1/W, up to 1e40: what each receiver hears of each stream, over its own noise.
        decodes: R lists of streams, each in the order of decoding. With the batch's axes in front, each
            problem has its own.
        owner: S entries, each a user or a list of users. If None, stream s belongs to user s.
        transmitter: (S,), or one for all. If None, each stream has its own.
        min_rate: (..., U), in bit/s/Hz, up to 1000.
        max_power: (..., T), in watts, from 1e-30 to 1e30; or `inf` if a constraint bounds the power.
        band: (S,), each stream's share of the bandwidth or the time, from 1e-6 to 1000.
        distortion: (..., R, S), in 1/W: d, what a receiver hears of a stream and can never cancel.
        sic_residual: ε, the share of a cancelled signal's power that stays as interference, from 0 to 1.
        circuit_power: (...), in watts, up to 1e30.
        amplifier_efficiency: (...), from 1e-12 to 1.
        objective: What to maximise; the energy efficiency if None.
        constraints: Functions of `v`, as for a `Problem`. Here `v` has `rate` (U,), `power` and
            `stream_rate` (S,), and `transmitter_power` (T,).

    Examples:
        >>> import noma_opt as no
        >>> two_to_one = no.Network([[900, 40]], decodes=[[0, 1]], max_power=0.2, circuit_power=1)
        >>> two_to_one
        Network(2 users, 2 streams, 1 receiver, EnergyEfficiency())
        >>> no.solve(two_to_one).rate.round(2)
        array([5.65, 1.  ])
    """

    _CAP_NAME = "max_power"

    def __init__(
        self,
        gain: ArrayLike,
        decodes: Sequence[Any],
        owner: Sequence[int | Sequence[int]] | None = None,
        transmitter: ArrayLike | None = None,
        min_rate: ArrayLike = MIN_RATE,
        max_power: ArrayLike = MAX_CLUSTER_POWER,
        *,
        band: ArrayLike = 1.0,
        distortion: ArrayLike = 0.0,
        sic_residual: float = 0.0,
        circuit_power: ArrayLike = CIRCUIT_POWER,
        amplifier_efficiency: ArrayLike = AMPLIFIER_EFFICIENCY,
        objective: Objective | None = None,
        constraints: Iterable[Term] = (),
    ) -> None:
        gains = in_range("gain", gain, high=HIGHEST_GAIN)
        if gains.ndim < 2 or 0 in gains.shape[-2:]:
            raise InputError(f"`gain` has shape {gains.shape}, but must be (..., receivers, streams).")
        wiring = checked_wiring(gains.shape, decodes, owner, transmitter, band)
        common = self._read_common(
            gains.shape[:-2],
            _dimensions(wiring),
            min_rate=min_rate,
            cap=max_power,
            circuit_power=circuit_power,
            amplifier_efficiency=amplifier_efficiency,
            sic_residual=sic_residual,
        )
        flat_shape = (len(common.cap), *gains.shape[-2:])
        distortions = in_range("distortion", distortion, high=HIGHEST_GAIN)
        if distortions.ndim or distortions:
            distortions = spread("distortion", distortions, gains.shape).reshape(flat_shape)
        self._arrays = NetworkArrays(
            gain=gains.reshape(flat_shape),
            distortion=distortions if distortions.any() else np.empty((0, 0, 0)),
            wiring=wiring,
            **common._asdict(),
        )
        self._read_terms(objective, constraints)

    @staticmethod
    def uplink(
        gain: ArrayLike, cell: ArrayLike | None = None, order: Sequence[Any] | None = None, **others: Any
    ) -> Network:
        """Users who each send one stream, under their own `max_power`, to one base station or to several.

        Args:
            gain: (..., U), in 1/W. With `cell` it is (..., C, U): from each user to each base station.
            cell: (U,), the base station that decodes each user. The others hear it as interference.
            order: All users, in the order of decoding. If None, a base station takes its strongest first.
            **others: Further arguments of `Network`.

        Examples:
            >>> import noma_opt as no
            >>> no.Network.uplink([[40, 900, 2], [1, 3, 500]], cell=[0, 0, 1]).decodes
            [[1, 0], [2]]
        """
        return Network(**_merged(usual_networks.uplink(gain, cell, order), others))

    @staticmethod
    def carriers(
        gain: ArrayLike,
        users: Sequence[Sequence[int]] | None = None,
        order: Sequence[Sequence[int]] | None = None,
        **others: Any,
    ) -> Network:
        """The downlink of one base station on N carriers, with NOMA on each, under one `max_power`.

        Each user has a stream on each of its carriers. The streams are numbered carrier by carrier, and
        within a carrier by user. Unless you give `band`, each carrier has 1 / N of it.

        Args:
            gain: (..., U, N), in 1/W, over the noise of one carrier.
            users: For each carrier, the users on it. If None, all are on all.
            order: In place of `users`: the same lists, each in the order of decoding. If None, the weakest
                user's stream is decoded first.
            **others: Further arguments of `Network`.

        Examples:
            >>> import noma_opt as no
            >>> network = no.Network.carriers([[900, 30], [40, 700], [5, 80]], users=[[0, 1], [1, 2]])
            >>> network.owner, network.decodes
            ([0, 1, 1, 2], [[1, 0], [1], [3, 2], [3]])
        """
        return Network(**_merged(usual_networks.carriers(gain, users, order), others))

    @staticmethod
    def rate_splitting(gain: ArrayLike, **others: Any) -> Network:
        """One-layer rate splitting from one base station, under one `max_power`.

        Stream 0 is common: all users own it, and decode it first. Stream u + 1 is user u's private one.

        Args:
            gain: (..., U, U + 1), in 1/W: what each user hears of each stream's beam.
            **others: Further arguments of `Network`.

        Examples:
            >>> import noma_opt as no
            >>> network = no.Network.rate_splitting([[300, 800, 90], [200, 70, 500]])
            >>> network.owner, network.decodes
            ([[0, 1], 0, 1], [[0, 1], [0, 2]])
        """
        return Network(**_merged(usual_networks.rate_splitting(gain), others))

    @property
    def gain(self) -> Floats:
        """(..., R, S), in 1/W: what each receiver hears of each stream."""
        return read_only(self._arrays.gain, self._batch_shape + self._arrays.gain.shape[1:])

    @property
    def distortion(self) -> Floats:
        """(..., R, S), in 1/W: what each receiver hears of each stream, and can never cancel."""
        if not len(self._arrays.distortion):
            return np.broadcast_to(0.0, self.gain.shape)
        return read_only(self._arrays.distortion, self.gain.shape)

    @property
    def max_power(self) -> Floats:
        """(..., T), in watts: the transmitters' caps."""
        return read_only(self._arrays.cap, (*self._batch_shape, self._dimensions.transmitters))

    @property
    def decodes(self) -> list[Any]:
        """The streams that each receiver decodes, in its order; for each problem, if they differ."""
        return self._decodes_at(...)

    @property
    def owner(self) -> list[int | list[int]]:
        """Each stream's user, or its list of users."""
        return [users[0] if len(users) == 1 else users for users in owners_of_streams(self._arrays.wiring)]

    @property
    def transmitter(self) -> Ints:
        """(S,), the transmitter of each stream."""
        return self._arrays.wiring.transmitter.copy()

    @property
    def band(self) -> Floats:
        """(S,), each stream's share of the bandwidth or the time."""
        return self._arrays.wiring.band.copy()

    def stream_rates(self, power: ArrayLike) -> Floats:
        """The streams' rates (..., S) in bit/s/Hz that `power` (..., S) in watts achieves. NaN stays NaN."""
        return stream_rates(self._arrays, self._flat_powers(power)).reshape(self.shape)

    def rates(self, power: ArrayLike) -> Floats:
        """The users' rates (..., U) in bit/s/Hz that `power` (..., S) in watts achieves. NaN stays NaN.

        Shared streams go to the owners who have least above their floors, which meets the floors if any
        division does. A result's own `rate` has the division that is best for the objective.
        """
        wiring = self._arrays.wiring
        stream_rate = stream_rates(self._arrays, self._flat_powers(power))
        division = division_for_floors(wiring, stream_rate, self._arrays.min_rate)
        return user_rates(wiring, stream_rate, division).reshape(self.min_rate.shape)

    @staticmethod
    def _kind() -> Any:
        return Network

    def _decodes_at(self, index: Any) -> list[Any]:
        wiring = self._arrays.wiring
        if len(wiring.decoded) == 1:
            return decoding_orders(wiring, 0)

        def nested(chosen: Any) -> list[Any]:
            return [nested(part) for part in chosen] if np.ndim(chosen) else decoding_orders(wiring, chosen)

        chosen = np.arange(len(wiring.decoded)).reshape(self._batch_shape)[index]
        return nested(chosen if np.size(chosen) else 0)

    def _numbers(self) -> dict[str, Any]:
        return super()._numbers() | ({"distortion": self.distortion} if len(self._arrays.distortion) else {})

    def _picked(self, index: Any) -> dict[str, Any]:
        return super()._picked(index) | {"decodes": self._decodes_at(index)}

    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        names = ("decodes", "owner", "transmitter", "band")
        kept = {name: getattr(self, name) for name in names if name not in changes}
        return kept | super()._arguments(changes)

    def __repr__(self) -> str:
        receivers, streams = self._arrays.gain.shape[1:]
        counts = {"user": self._dimensions.rate[0], "stream": streams, "receiver": receivers}
        size = ", ".join(f"{count} {kind}{'s' * (count != 1)}" for kind, count in counts.items())
        return f"Network({', '.join(self._described(size))})"


def _dimensions(wiring: Wiring) -> Dimensions:
    return Dimensions(
        rate=(int(wiring.owner.max()) + 1,),
        power=(len(wiring.band),),
        transmitters=int(wiring.transmitter.max()) + 1,
        transmitter=tuple(wiring.transmitter.tolist()),
        user=tuple(wiring.owner.tolist()) if has_one_stream_a_user(wiring) else (),
        band=tuple(wiring.band.tolist()),
    )


def _merged(made: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that a short constructor has `made`, with those that were `given` to it."""
    for name in ("decodes", "owner"):
        if name in given:
            raise InputError(
                f"This constructor works `{name}` out itself. To give your own, use Network(...)."
            )
    return made | given
