"""A convex relaxation of any network, within a box (docs/conic-solvers.md#the-chord-relaxation).

A row's rate is ln(level with its signal) − ln(level without). Each level's logarithm is one variable, which
lies under the true logarithm where rows add it, and over its chord where rows subtract it.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.rate_table import LN2
from noma_opt.model.terms.atoms import span
from noma_opt.solvers.conic.level_box import LevelBox, LevelSpace
from noma_opt.solvers.conic.problem import ConicProblem
from noma_opt.solvers.conic.program import Affine, Handle, Program
from noma_opt.solvers.conic.rate_cones import divided, needs_power, stacked_columns, under_log1p
from noma_opt.solvers.conic.term_cones import Scaling

_LOG_ROUNDING = 1e-15  # Of the logarithms whose difference is a rate.
_TINY = 1e-300  # To divide by, in place of 0.


class WeakestRows(NamedTuple):
    """For each live stream, a live `row` whose level is the highest in a box, once `shift` is added to it."""

    row: Ints
    shift: Floats


class ChordRows(NamedTuple):
    """The relaxation in a program's variables.

    Attributes:
        columns: Those of `v`.
        heard: a · p, for each level.
        rates: Rows whose multipliers are what a bit/s/Hz more of each stream is worth to the terms.
        chords: Rows whose multipliers are what a nat of each level's chord is worth.
        weakest: The rows that bound the rates from below, if any do.
    """

    columns: Affine
    heard: Affine
    rates: Handle
    chords: Handle
    weakest: WeakestRows | None


class _Superposition(NamedTuple):
    """Streams of which each has a row that hears all before it at least as well as its own signal."""

    streams: list[int]
    rows: list[int]


def network_scaling(problem: ConicProblem, transmitted: Floats) -> Scaling:
    """A first guess, at which each transmitter spreads the watts `transmitted` evenly."""
    rows = problem.rows
    narrow = problem.narrow
    most_power = np.minimum(transmitted @ rows.sends, problem.high[problem.layout.power]).clip(min=0)
    power = np.maximum(most_power / (rows.sends.sum(axis=1) @ rows.sends), rows.least_power)
    most_rate = np.minimum(rows.rate_for(most_power / problem.least_level), narrow[problem.stream_columns])
    size = problem.columns_of_v(rows.owns @ most_rate, transmitted, most_power, most_rate)
    return Scaling(np.minimum(size, narrow), problem.columns(power[None], None)[0][0], is_guess=True)


def _without_interference(
    problem: ConicProblem, level: Floats, program: Program, scaling: Scaling
) -> tuple[Affine, Affine]:
    """The powers, and streams' rates that are at most what those give over the least `level` (S,)."""
    size = scaling.size[problem.layout.power] * problem.is_sent
    power = program.variables(len(size)) * size
    stream_rate = program.variables(len(size)) * (scaling.size[problem.stream_columns] * problem.reachable)
    live = problem.reachable & (size > 0)
    nats = stream_rate * (LN2 / problem.rows.band)
    under_log1p(program, nats[live], power[live] / level[live], size[live] / level[live])
    return power, stream_rate


def _columns(problem: ConicProblem, program: Program, power: Affine, stream_rate: Affine) -> Affine:
    rate = divided(program, problem.rows.owns, stream_rate, problem.narrow[problem.layout.rate])
    transmitted = problem.rows.sends @ power
    program.require(Affine.stack([rate - problem.floor, problem.cap - transmitted]))
    return stacked_columns(problem.layout, rate, transmitted, power, stream_rate)


def relax_interference(problem: ConicProblem, program: Program, scaling: Scaling) -> Affine:
    """The columns of `v` under the least interference. Unlike the chords, that does not rest on the caps."""
    power, stream_rate = _without_interference(problem, problem.least_level, program, scaling)
    program.require(Affine.stack([power - problem.rows.least_power, stream_rate]))
    return _columns(problem, program, power, stream_rate)


class ChordRelaxation:
    """The relaxation of one problem, for any box."""

    def __init__(self, problem: ConicProblem) -> None:
        self.problem = problem
        self.space = LevelSpace(problem)
        self._superpositions = self._find_superpositions()

    def _find_superpositions(self) -> list[_Superposition]:
        """Those of two streams or more, such as a cluster or a carrier of the downlink."""
        rows = self.problem.rows
        transmitter = rows.wiring.transmitter
        level = rows.table.noise + rows.table.coupling @ rows.least_power
        is_loud = (rows.table.coupling >= 1) & (transmitter[rows.stream, None] == transmitter)
        loud_count = np.maximum.reduceat(is_loud.sum(axis=1), rows.table.first_row[:-1])
        found: list[_Superposition] = []
        for stream in sorted(self.space.live_streams.tolist(), key=loud_count.__getitem__):
            own = np.flatnonzero(rows.stream == stream)
            for chain in found:
                if len(fitting := own[is_loud[own][:, chain.streams].all(axis=1)]):
                    break
            else:
                chain = _Superposition([], [])
                found.append(chain)
                fitting = own
            chain.streams.append(stream)
            chain.rows.append(int(fitting[level[fitting].argmax()]))
        return [chain for chain in found if len(chain.streams) > 1]

    def add(
        self, box: LevelBox, program: Program, scaling: Scaling, *, from_below: bool = False
    ) -> ChordRows:
        """Add rows that every allocation in `box` meets. They bound rates from above, or both ways."""
        problem = self.problem
        space = self.space
        layout = problem.layout
        least_heard = box.low[space.heard]
        least_level = problem.least_level.copy()
        in_watts = (1 + least_heard[space.without_signal]) / space.signal
        least_level[space.live_streams] = np.maximum.reduceat(in_watts, space.first_row)
        power, carried = _without_interference(problem, least_level, program, scaling)
        nats = carried * (LN2 / problem.rows.band)
        for part, where in ((power, layout.power), (carried, problem.stream_columns)):
            program.require(Affine.stack([part - box.low[where], box.high[where] - part]))

        # Each level is counted from its least, and so is its logarithm.
        width = box.high[space.heard] - least_heard
        usual = np.maximum(space.gain @ scaling.size[layout.power] - least_heard, 1 + least_heard)
        unit = np.minimum(width, usual)
        rise = program.variables(len(unit)) * unit
        heard = rise + least_heard
        program.require(space.gain @ power - heard, equal=True)
        program.require(Affine.stack([rise, width - rise]))
        typical = unit / (1 + least_heard)
        log_rise = program.variables(len(unit)) * np.log1p(typical)
        is_added = np.isin(np.arange(len(unit)), space.with_signal) & (unit > 0)
        under_log1p(program, log_rise[is_added], (rise / (1 + least_heard))[is_added], typical[is_added])
        chord_slope = np.log1p(width / (1 + least_heard)) / np.maximum(width, _TINY)
        chords = program.require(log_rise - rise * chord_slope)

        least_log = np.log1p(least_heard)
        logarithm = log_rise + least_log
        rounding = _LOG_ROUNDING * (least_log[space.with_signal] + least_log[space.without_signal])
        row_nats = logarithm[space.with_signal] - logarithm[space.without_signal] + rounding
        program.require(row_nats - nats[space.stream])
        # The least rate of a stream is a least SINR, which is linear in the powers and needs no chord.
        sinr = space.least_sinr(box)
        spare = power[space.stream] * space.signal - (heard[space.without_signal] + 1.0) * sinr
        program.require(spare[sinr > 0])
        self._add_superpositions(box, program, scaling, power, carried)
        weakest = self._add_lower_side(box, program, scaling, power, nats, rise) if from_below else None

        stream_rate = program.variables(len(carried)) * carried.slope
        rates = program.require(carried - stream_rate, equal=True)
        columns = _columns(problem, program, power, stream_rate)
        return ChordRows(columns, heard, rates, chords, weakest)

    def _add_superpositions(
        self, box: LevelBox, program: Program, scaling: Scaling, power: Affine, stream_rate: Affine
    ) -> None:
        """Each needs at least the power of a degraded broadcast channel, under the least interference."""
        rows = self.problem.rows
        powers = self.problem.layout.power
        for streams, chosen in self._superpositions:
            outside = box.low[powers].copy()
            outside[streams] = 0.0
            noise = rows.table.noise[chosen] + rows.table.coupling[chosen] @ outside
            rising_noise = np.minimum.accumulate(noise[::-1])[::-1]
            size = scaling.size[powers][streams].sum(keepdims=True)
            if size[0] > 0:
                efficiency = stream_rate[streams] / rows.band[streams]
                served = np.ones((1, len(streams)), bool)
                needs_power(program, efficiency, power[streams].sum(), rising_noise[None], served, size)

    def _weakest_rows(self, box: LevelBox, power: Floats) -> WeakestRows:
        """Each stream's weakest row at `power`, and by how much another can be weaker within `box`."""
        space = self.space
        table = self.problem.rows.table
        powers = self.problem.layout.power
        noise = table.noise[space.live_rows]
        coupling = table.coupling[space.live_rows]
        row = np.lexsort((-(noise + coupling @ power), space.stream))[space.first_row]
        chosen = row[np.searchsorted(space.live_streams, space.stream)]
        ends = box.low[powers], box.high[powers]
        lead = span(coupling - coupling[chosen], noise - noise[chosen], *ends).most
        return WeakestRows(row, np.maximum.reduceat(lead, space.first_row) * space.signal[row])

    def _add_lower_side(
        self, box: LevelBox, program: Program, scaling: Scaling, power: Affine, nats: Affine, rise: Affine
    ) -> WeakestRows:
        """A rate is at least its weakest row's. Now the chord stands for the level with the signal."""
        problem = self.problem
        space = self.space
        row, shift = weakest = self._weakest_rows(box, scaling.near[problem.layout.power])
        added = space.with_signal[row]
        subtracted = space.without_signal[row]
        least_heard = box.low[space.heard]
        width = (box.high[space.heard] - least_heard)[added]
        least_received = 1 + shift + least_heard[added]
        least_level = 1 + shift + least_heard[subtracted]
        chord = rise[added] * (np.log1p(width / least_received) / np.maximum(width, _TINY))
        least_nats = np.log1p((least_heard[added] - least_heard[subtracted]) / least_level)
        rounding = _LOG_ROUNDING * (np.log(least_received) + np.log(least_level))
        level_rise = rise[subtracted] / least_level
        missing = chord + (least_nats - rounding) - nats[space.live_streams]
        under_log1p(program, missing, level_rise, level_rise.slope)
        # The most rate of a stream is a most SINR.
        most_sinr = problem.rows.sinr_for(box.high[problem.stream_columns])[space.live_streams]
        signal = power[space.live_streams] * space.signal[row]
        program.require((rise[subtracted] + least_level) * most_sinr - signal)
        return weakest
