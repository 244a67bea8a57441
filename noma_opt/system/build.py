"""From channels to a system: choosing its clusters and its precoder, or taking a researcher's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats, Ints
from noma_opt.errors import InputError, keywords
from noma_opt.model.feasibility import exact_feasibility
from noma_opt.progress import progress
from noma_opt.radio.array import Complexes, unit_rows
from noma_opt.radio.beams import chain_share
from noma_opt.radio.channel import Drop
from noma_opt.radio.precoding import ABSENT, heard_gains, precode
from noma_opt.system.cell import Cell
from noma_opt.system.channels import NoClustersError, SharedChannels
from noma_opt.system.origin import ARRAYS, Origin, Served, frozen
from noma_opt.system.own_parts import checked_precoder, checked_users, made_by
from noma_opt.system.pairing import choose_clusters, pairing_notes, remedies, shortage
from noma_opt.system.scenario import Scenario
from noma_opt.system.system import System


def build_system(
    scenario: Scenario,
    channels: Drop | ArrayLike | SharedChannels,
    *,
    users: ArrayLike | Callable[..., ArrayLike] | None = None,
    precoder: ArrayLike | Callable[..., ArrayLike] | None = None,
    seed: Any = None,
) -> System:
    """Form the clusters and the precoder, or take your own.

    A function is given H as the base station knows it, which under `csi_error` is the estimate. If it has a
    parameter called `scenario`, or `rng` for a seeded NumPy generator, it is given that too.

    Args:
        scenario: The demands, the hardware and the rules.
        channels: A drop from `scenario.simulate`, what `load_channels` returns, or H (users, antennas) with
            y = H x. Only a drop knows its path angles; the others use the DFT codebook.
        users: Clusters in place of the scenario's pairing: (L, K) rows of H, head first, with -1 to pad a
            smaller cluster; or a function `users(H)` that returns them. They are taken without admission.
        precoder: W (antennas, L) in place of the scenario's, or a function `precoder(H, users)` that returns
            it. Its columns are scaled to unit length, and the scenario's hardware is charged for it.
        seed: Of the channel errors and the random pairing. None takes the drop's own, or else one that
            follows from the numbers in H. Every scenario gets the same random numbers from the same seed.

    Raises:
        InputError: The channels or a part of your own are unusable, or no cluster can be formed.

    Examples:
        >>> import noma_opt as no
        >>> scenario = no.Scenario(array="digital")
        >>> matched_filter = lambda H, users: H[users[:, 0]].conj().T
        >>> drop = scenario.simulate(0)
        >>> no.build_system(scenario, drop, users=[[0, 1], [2, 3]], precoder=matched_filter).gain.shape
        (2, 2, 2)
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"`scenario` must be a Scenario, as in Scenario(), not {scenario!r:.60}.")
    shared = channels if isinstance(channels, SharedChannels) else SharedChannels(channels, seed)
    if (scenario.rf_chains or 0) > (antennas := shared.H.shape[1]):
        raise InputError(f"`rf_chains` is {scenario.rf_chains}, but there are only {antennas} antennas.")
    with progress("Building the system"):
        cell, chosen, notes = _chosen(scenario, shared) if users is None else _given(scenario, shared, users)
        if precoder is None:
            notes += _beam_notes(scenario, shared)
        return _assemble(cell, shared, chosen, precoder, notes)


def _chosen(scenario: Scenario, shared: SharedChannels) -> tuple[Cell, Ints, list[str]]:
    if len(shared.rows) < scenario.users_per_cluster:
        raise NoClustersError(
            f"{len(shared.rows)} user(s) have a path, but a cluster needs {scenario.users_per_cluster} "
            "(`users_per_cluster`)."
        )
    cell = Cell.of(scenario, shared.beams(scenario))
    chosen, notes = choose_clusters(cell, shared), shared.notes(scenario)
    if len(chosen):
        return cell, chosen, notes + pairing_notes(cell, shared, chosen)
    working = [keywords(**change) for change in remedies(cell, shared, lambda other: _works(other, shared))]
    advice = [f"Try {', or '.join(working)}."] * bool(working)
    cause = f"No cluster can be formed: {shortage(cell, shared, chosen)}"
    raise NoClustersError(" ".join([cause, *advice, *notes, *shared.codebook_warnings(scenario)]))


def _works(scenario: Scenario, shared: SharedChannels) -> bool:
    """Whether this scenario has clusters whose floors can be met."""
    cell = Cell.of(scenario, shared.beams(scenario))
    chosen = choose_clusters(cell, shared)
    return bool(len(chosen) and exact_feasibility(_assemble(cell, shared, chosen, None, []).problem()))


def _given(scenario: Scenario, shared: SharedChannels, users: Any) -> tuple[Cell, Ints, list[str]]:
    rows = checked_users(made_by("users", users, shared, scenario), shared, scenario)
    chains = scenario.rf_chains or shared.H.shape[1]
    if len(rows) > chains:
        limit = f"`rf_chains` is {chains}" if scenario.rf_chains else f"there are only {chains} antennas"
        raise InputError(f"`users` holds {len(rows)} clusters, but {limit}.")
    cell, notes = Cell(scenario, shared.beams(scenario), len(rows)), shared.notes(scenario)
    chosen = np.where(rows == ABSENT, ABSENT, shared.rows.searchsorted(rows))
    length = np.linalg.norm(cell.channel[chosen], axis=2) * (chosen != ABSENT)
    if len(unordered := np.flatnonzero(length.max(axis=1) > length[:, 0] * (1 + 1e-9))):
        notes.append(
            f"In cluster(s) {', '.join(map(str, unordered))} the first user is not the strongest. It is "
            "the head all the same: the beam aims at it, and it decodes the others."
        )
    return cell, chosen, notes


def _beam_notes(scenario: Scenario, shared: SharedChannels) -> list[str]:
    if scenario.array != "hybrid" and (scenario.phase_bits or scenario.beams != Scenario.beams):
        return ["A digital array has no analog beams, so `beams` and `phase_bits` have no effect."]
    return shared.codebook_warnings(scenario)


def _assemble(
    cell: Cell, shared: SharedChannels, chosen: Ints, own_precoder: Any, notes: list[str]
) -> System:
    scenario, clusters, present = cell.scenario, len(chosen), chosen != ABSENT
    users, noise = np.where(present, shared.rows[chosen], ABSENT), shared.noise(scenario)
    estimate = cell.channel[chosen] * present[..., None]
    channel = shared.H[users] * present[..., None] / np.sqrt(noise) if scenario.csi_error else estimate

    chains, by_slot = cell.beam_count(clusters), estimate.swapaxes(0, 1)
    analog = cell.beams.for_all(chosen, chains).T if cell.beams.is_analog else None
    beams = (
        unit_rows(by_slot.conj())
        if analog is None
        else cell.beams.basis(analog.T[None], chain_share(chains, clusters))
    )
    slots = precode(by_slot, beams)[0]  # Each time slot zero-forces its own users.
    if own_precoder is not None:
        made = made_by("precoder", own_precoder, shared, scenario, users=users)
        precoder, analog = checked_precoder(made, cell.antennas, clusters).T, None
    elif scenario.precoder == "zf":
        precoder = unit_rows(slots[0])
    else:
        designed, _ = precode(
            by_slot[:1], beams[:1], scenario.precoder, cell.regularisation, on_channel=analog is None
        )
        precoder = unit_rows(designed[0])
    if not precoder.any():
        notes.append("The heads cannot be zero-forced, as their effective channels are linearly dependent.")

    slot_gain = heard_gains(channel.swapaxes(0, 1)[:, :, None], slots)[:, :, 0].swapaxes(0, 1)
    arrays = users, precoder.T, analog, heard_gains(channel, precoder), np.einsum("lkl->lk", slot_gain)
    paths = None if shared.paths is None else shared.paths[chosen]
    origin = Origin(
        **dict(zip(ARRAYS, map(frozen, arrays), strict=True)),
        noise=None if shared.noise_power else noise,
        served=(Served(scenario, channel, estimate, paths, shared.geometry(scenario)),),
        slot_gain=slot_gain if scenario.csi_error else None,
        array_rows=shared.array_rows(scenario),
    )
    return System(
        scenario=scenario,
        **{name: getattr(origin, name) for name in ARRAYS},
        correlation=_least_correlation(channel, present),
        rf_chains=cell.rf_chains(clusters),
        circuit_power=scenario.circuit_power(cell.antennas, cell.rf_chains(clusters)),
        skipped=len(shared.H) - len(shared.rows),
        notes=tuple(notes),
        _origin=origin,
    )


def _least_correlation(channel: Complexes, present: Any) -> Floats:
    unit = unit_rows(channel)
    return np.abs(np.vecdot(unit[:, :1], unit)).min(axis=1, where=present, initial=1.0)
