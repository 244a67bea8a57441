"""Ranges for the columns of the table and for the levels, and narrowing them by the constraints alone.

See docs/conic-solvers.md#the-chord-relaxation. Here a *level* is 1 + a · p, as in docs/sums-of-streams.md,
and a · p is what is *heard*.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.dominated_rows import rows_that_matter
from noma_opt.model.rate_table import LN2
from noma_opt.model.terms.lifting import Form, stacked
from noma_opt.model.terms.ranges import linear_rows, narrowed
from noma_opt.solvers.conic.problem import ConicProblem

_SAME_GAIN = 12  # Decimals of a gain's logarithm. Levels that agree in so many differ only by rounding.
_PAD = 1e-11  # By this share a range is left wider than computed, so that rounding cuts nothing off.
_PASSES = 2


class LevelBox(NamedTuple):
    """A range for each coordinate of a `LevelSpace`."""

    low: Floats
    high: Floats

    @property
    def is_empty(self) -> bool:
        return bool((self.low > self.high).any())


class LevelSpace:
    """The coordinates of a box: the table's columns, what is heard in each level, and the consumptions.

    Attributes:
        live_rows: The rows of the rate table that can set a rate. `stream` and `signal` are theirs.
        live_streams: The streams that have such rows, and `first_row` where the rows of each begin.
        gain: (levels, S), the a of each level.
        with_signal: For each live row, the level of all that its receiver has not cancelled.
        without_signal: The same less the signal. One row's may be the next one's `with_signal`.
        heard: The coordinates of the levels, and `consumption` those of the objective's divisors.
    """

    def __init__(self, problem: ConicProblem) -> None:
        self.problem = problem
        rows = problem.rows
        self.live_streams = np.flatnonzero(problem.reachable)
        room = np.maximum(problem.cap - problem.least_transmitted, 0.0)
        self.live_rows, first_row = rows_that_matter(
            rows.table, rows.wiring.transmitter, rows.least_power, room, self.live_streams
        )
        self.first_row = first_row[:-1]
        self.stream = rows.stream[self.live_rows]
        self.signal = rows.signal[self.live_rows]

        interference = rows.heard[self.live_rows]
        received = interference + np.eye(len(rows.band))[self.stream] * self.signal[:, None]
        gain = np.concatenate([received, interference]) * (problem.high[problem.layout.power] > 0)
        with np.errstate(divide="ignore"):
            rounded = np.log(gain).round(_SAME_GAIN) + 0.0
        _, first, level = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        self.gain = gain[first]
        self.with_signal, self.without_signal = level.reshape(2, len(self.stream))

        columns = problem.table.columns
        self.heard = slice(columns, columns + len(self.gain))
        self.consumption = slice(self.heard.stop, self.heard.stop + len(problem.ratios.utility.constant))
        self.size = self.consumption.stop
        self._linear = self._linear_rows()

    def _linear_rows(self) -> Form:
        """Affine functions of the coordinates that are at least 0 at every feasible point."""
        problem = self.problem
        layout = problem.layout
        coordinate = np.eye(self.size)
        rate = coordinate[layout.rate]
        stream_rate = coordinate[problem.stream_columns]
        owns = problem.rows.owns
        is_heard = coordinate[self.heard] - self.gain @ coordinate[layout.power]
        consumption = problem.ratios.consumption.widened(self.size)
        is_consumed = coordinate[self.consumption] - consumption.weight
        homogeneous = np.concatenate(
            [
                is_heard,
                -is_heard,
                owns @ stream_rate - rate,
                rate - (owns * ~problem.rows.is_shared) @ stream_rate,
                owns.T @ rate - stream_rate,
            ]
        )
        forms = [
            linear_rows(problem.table),
            Form(homogeneous, np.zeros(len(homogeneous))),
            Form(is_consumed, -consumption.constant),
            Form(-is_consumed, consumption.constant),
        ]
        return stacked(forms, self.size)

    def root(self) -> LevelBox:
        """A box that holds every feasible point."""
        unknown = self.size - len(self.problem.low)
        low = np.append(self.problem.low, np.zeros(unknown))
        high = np.append(self.problem.high, np.full(unknown, np.inf))
        return self.propagate(LevelBox(low, high))

    def propagate(self, box: LevelBox) -> LevelBox:
        """A smaller box with the same feasible points, by interval arithmetic."""
        for _ in range(_PASSES):
            rows = stacked([self._linear, self._least_sinrs(box)], self.size)
            box = LevelBox(*narrowed(rows.weight, rows.constant, *box))
            if box.is_empty:
                break
            self._narrow_rates(box)
        return box

    def least_sinr(self, box: LevelBox) -> Floats:
        """For each live row, the SINR that the least rate of its stream takes."""
        problem = self.problem
        return problem.rows.sinr_for(box.low[problem.stream_columns])[self.stream] * (1 - _PAD)

    def _least_sinrs(self, box: LevelBox) -> Form:
        """Each signal is at least that SINR times its level, and so is what it adds to the level."""
        sinr = self.least_sinr(box)
        coordinate = np.eye(self.size)
        heard = coordinate[self.heard]
        signal = coordinate[self.problem.layout.power][self.stream] * self.signal[:, None]
        interference = sinr[:, None] * heard[self.without_signal]
        added = heard[self.with_signal] * (1 + _PAD) - heard[self.without_signal]
        return Form(np.concatenate([signal - interference, added - interference]), -np.tile(sinr, 2))

    def _narrow_rates(self, box: LevelBox) -> None:
        """Narrow each stream's rate by its power and levels, and its power by its rate."""
        problem = self.problem
        rows = problem.rows
        power = problem.layout.power
        least_heard, most_heard = (end[self.heard] for end in box)
        least_level = 1 + least_heard[self.without_signal]
        most_level = 1 + most_heard[self.without_signal]
        most_signal = np.minimum(
            box.high[power][self.stream] * self.signal,
            most_heard[self.with_signal] * (1 + _PAD) - least_heard[self.without_signal],
        )
        least_signal = box.low[power][self.stream] * self.signal

        def worst_rate(sinr: Floats) -> Floats:
            nats = np.log1p(np.minimum.reduceat(sinr.clip(min=0), self.first_row))
            return rows.band[self.live_streams] * nats / LN2

        rate = problem.stream_columns[self.live_streams]
        box.high[rate] = np.minimum(box.high[rate], worst_rate(most_signal / least_level) * (1 + _PAD))
        box.low[rate] = np.maximum(box.low[rate], worst_rate(least_signal / most_level) * (1 - _PAD))
        most_sinr = rows.sinr_for(box.high[problem.stream_columns])[self.stream]
        most_power = np.maximum.reduceat(most_sinr * most_level / self.signal, self.first_row)
        sent = power.start + self.live_streams
        box.high[sent] = np.minimum(box.high[sent], most_power * (1 + _PAD))
