"""A problem as a `LogProgram`, and the way between its allocations and the program's variables.

See docs/sums-of-streams.md#the-program. The variables are, in the order in which they are written:

- each stream's power, as an SNR;
- each share, in bit/s/Hz;
- for a fair utility, the rate of each user who counts; for a max-min one, or the search for a feasible point,
  the one number t that is maximised;
- in a relaxation, the logarithm of each level that some rows add and others subtract.
"""

from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.log_difference.builder import Blocks, Entries, RowList
from noma_opt.solvers.log_difference.levels import RateLevels, with_signals_alone
from noma_opt.solvers.log_difference.program import NO_LEVEL, DecodingRows, LogProgram, Ranges
from noma_opt.solvers.log_difference.streams import StreamProblem

_ROOM = 2.0  # The factor by which the box lies outside what is feasible, so that its ends take no price.
_START_SHARE = 0.9  # Of what the powers allow, for the rates at a start.
_MOST_FULFILMENT = 1.01  # The search for a feasible point need go no further.


class Goal(Enum):
    OBJECTIVE = auto()
    FULFILMENT = auto()
    """The share t of every floor, and of every other lower limit on rates, that is met. Feasible is t ≥ 1."""


class Formulation:
    """The program of a `problem`, for a local optimum or, if it `is_relaxed`, for a bound.

    Attributes:
        box: All that is feasible.
        power: (S,), the streams' places among the program's variables, and `share` (shares,) the shares'.
        rates: The live rows.
        linear_rows: The places of `problem.linear[used_linear]` among the limits. The others always hold.
    """

    def __init__(self, problem: StreamProblem, levels: RateLevels, goal: Goal, *, is_relaxed: bool) -> None:
        self.problem = problem
        self.levels = levels = with_signals_alone(problem, levels) if is_relaxed else levels
        self.goal = goal
        self._block: list[Ints] = []
        self._high: list[Floats] = []
        self._rows = RowList()
        stream = problem.stream_of_share
        self._power = self._variables(levels.block, _ROOM * problem.most_power * levels.snr_per_watt)
        most_share = np.minimum(problem.most_share, problem.most_rate[stream])
        self._share = self._variables(levels.block[stream], _ROOM * most_share)
        self._summary = self._add_summary(most_share)
        is_shared = np.isin(levels.with_signal, levels.without_signal) & is_relaxed
        self._shared_levels = levels.with_signal[is_shared]
        own_stream = problem.stream_of_row[problem.live_rows]
        most_heard = self._heard(np.concatenate(self._high))
        self._logarithm = self._variables(
            levels.block[own_stream[is_shared]], np.log1p(most_heard[self._shared_levels])
        )

        carried = self._carried(own_stream)
        rate_rows = self._add_rate_rows(carried)
        if is_relaxed:
            self._add_rates_at_least_interference(carried)
            self._add_ranges()
        linear_rows = self._add_linear_rows()
        if is_relaxed and goal is Goal.OBJECTIVE:
            self._add_sinr_floors(own_stream)
        self._blocks = blocks = Blocks(np.concatenate(self._block))
        level_rows = blocks.within(levels.entries, blocks.span(levels.entries, len(levels.background)).first)
        rows = self._rows.sorted_into(blocks, level_rows)
        self.power = blocks.place[self._power]
        self.share = blocks.place[self._share]
        self.linear_rows = rows.place[linear_rows]
        self.rates = DecodingRows(
            place=rows.place[rate_rows],
            carried=blocks.within(carried, blocks.span(carried, len(own_stream)).first),
            with_signal=levels.with_signal,
            without_signal=levels.without_signal,
        )
        high = blocks.ordered(np.concatenate(self._high))
        self.box = Ranges(np.zeros(len(high)), high, np.zeros(len(most_heard)), most_heard)
        self.program = LogProgram(
            block_start=blocks.start,
            rows=rows.rows,
            subtracted=rows.subtracted,
            added=rows.added,
            levels=level_rows,
            background=levels.background,
            border=rows.border,
            limit=rows.limit,
            **self._objective(),
        )

    def _variables(self, block: Ints, high: Floats) -> Ints:
        first = sum(map(len, self._block))
        self._block.append(block)
        self._high.append(high)
        return np.arange(first, first + len(block))

    def _heard(self, x: Floats) -> Floats:
        """a · x for each level."""
        level, stream, coefficient = self.levels.entries
        return np.bincount(level, coefficient * x[stream], len(self.levels.background)).astype(float)

    def _add_summary(self, most_share: Floats) -> Ints:
        """Add the rates of a fair utility, or t, with the rows that keep them under their sums of shares."""
        if self.goal is Goal.FULFILMENT:
            return self._variables(
                self._blocks_for(np.ones((1, len(most_share)))), np.array([_MOST_FULFILMENT])
            )
        sums = self._counted_sums
        if self.problem.native.alpha == np.inf:
            most = (sums @ most_share).min(keepdims=True)
            summary = self._variables(self._blocks_for(sums.sum(axis=0, keepdims=True)), _ROOM * most)
        else:
            summary = self._variables(self._blocks_for(sums), _ROOM * (sums @ most_share))
        bounded = Entries.diagonal(np.broadcast_to(summary, len(sums)), 1.0)
        self._rows.add(bounded, Entries.of(-sums, self._share), limit=np.zeros(len(sums)))
        return summary

    @cached_property
    def _counted_sums(self) -> Floats:
        """The rates that a fair or a max-min utility counts, as sums of shares. The latter's are weighted."""
        weight = self.problem.native.rate_weight
        alpha = self.problem.native.alpha
        is_counted = (weight > 0) & (alpha > 0)
        return self.problem.is_owner[is_counted] * (weight[is_counted, None] if alpha == np.inf else 1.0)

    def _blocks_for(self, sums: Floats) -> Ints:
        """For each sum of shares, the block that holds all of them, or else a new one of its own."""
        block = self.levels.block[self.problem.stream_of_share]
        first = np.where(sums > 0, block, len(self.levels.block)).min(axis=1)
        last = np.where(sums > 0, block, -1).max(axis=1)
        return np.where(first == last, first, len(self.levels.block) + np.arange(len(sums)))

    def _carried(self, own_stream: Ints) -> Entries:
        """For each live row, the sum of its stream's shares, in nats."""
        wiring = self.problem.wiring
        owners = np.diff(wiring.first_share)[own_stream]
        row = np.repeat(np.arange(len(own_stream)), owners)
        share = wiring.first_share[own_stream[row]] + np.arange(len(row)) - (owners.cumsum() - owners)[row]
        return Entries(row, self._share[share], LN2 / wiring.band[own_stream[row]])

    def _add_rates_at_least_interference(self, carried: Entries) -> None:
        """A rate is at most what it would be under the least interference in the box, and 0 with no power."""
        is_disturbed = self.levels.without_signal != NO_LEVEL
        row, column, value = (part[is_disturbed[carried.row]] for part in carried)
        alone = np.flatnonzero(self.levels.background != NO_LEVEL)
        entries = Entries(np.cumsum(is_disturbed)[row] - 1, column, value)
        self._rows.add(entries, limit=np.zeros(len(alone)), subtracted=alone)

    def _add_ranges(self) -> None:
        """A level is in its range just where its chord is under its logarithm. Shared ones have that."""
        level = np.setdiff1d(self.levels.without_signal, [NO_LEVEL, *self._shared_levels])
        stream = np.zeros(len(self.levels.background), np.int64)
        stream[self.levels.entries.row] = self.levels.entries.column
        in_its_block = Entries.diagonal(self._power[stream[level]], 0.0)
        self._rows.add(in_its_block, limit=np.zeros(len(level)), subtracted=level, added=level)

    def _add_rate_rows(self, carried: Entries) -> Ints:
        """A stream carries no more than the rate of any of its rows."""
        levels = self.levels
        parts = [carried]

        # A logarithm with a variable of its own lies between its level's chord and its true value.
        variable_of = np.full(len(levels.background) + 1, -1)  # The last is that of `NO_LEVEL`.
        variable_of[self._shared_levels] = self._logarithm
        zeros = np.zeros(len(self._logarithm))
        self._rows.add(Entries.diagonal(self._logarithm, 1.0), limit=zeros, subtracted=self._shared_levels)
        self._rows.add(Entries.diagonal(self._logarithm, -1.0), limit=zeros, added=self._shared_levels)
        for level, sign in ((levels.with_signal, -1.0), (levels.without_signal, 1.0)):
            has_variable = np.flatnonzero(variable_of[level] >= 0)
            parts.append(
                Entries(has_variable, variable_of[level[has_variable]], np.full(len(has_variable), sign))
            )
        return self._rows.add(
            *parts,
            limit=np.zeros(len(levels.with_signal)),
            subtracted=np.where(variable_of[levels.with_signal] >= 0, NO_LEVEL, levels.with_signal),
            added=np.where(variable_of[levels.without_signal] >= 0, NO_LEVEL, levels.without_signal),
        )

    def _add_linear_rows(self) -> Ints:
        on_power, on_share, limit = self.problem.linear
        can_bind = (limit < 0) | on_power.any(axis=1) | (on_share > 0).any(axis=1)
        self.used_linear = used = np.flatnonzero(can_bind & (limit < np.inf))
        limit = limit[used]
        parts = [
            Entries.of(on_power[used] / self.levels.snr_per_watt, self._power),
            Entries.of(on_share[used], self._share),
        ]
        if (
            self.goal is Goal.FULFILMENT
        ):  # All is off at t = 0, which breaks just the rows with a negative limit.
            parts.append(Entries.of(np.maximum(-limit, 0.0)[:, None], self._summary))
            limit = np.maximum(limit, 0.0)
        return self._rows.add(*parts, limit=limit)

    def _add_sinr_floors(self, own_stream: Ints) -> None:
        """Where a user has one stream, its floor is linear in the powers: SINR · D(p) ≤ p, with no chord."""
        problem = self.problem
        is_only_share = np.bincount(problem.wiring.owner)[problem.wiring.owner] == 1
        floor = np.bincount(problem.stream_of_share, is_only_share * problem.min_rate[problem.wiring.owner])
        has_floor = floor[own_stream] > 0
        rows = problem.live_rows[has_floor]
        stream = own_stream[has_floor]
        inverse_sinr = np.exp(-LN2 * floor[stream] / problem.wiring.band[stream])
        inverse_sinr /= -np.expm1(-LN2 * floor[stream] / problem.wiring.band[stream])
        per_watt = 1 / self.levels.snr_per_watt
        interference = Entries.of(
            problem.table.coupling[rows] * per_watt * (problem.most_power > 0), self._power
        )
        signal = Entries.diagonal(self._power[stream], -inverse_sinr * per_watt[stream])
        self._rows.add(interference, signal, limit=-problem.table.noise[rows])

    def _objective(self) -> dict[str, Any]:
        problem = self.problem
        native = self.problem.native
        gain, weight, cost = np.zeros((3, len(self._blocks.place)))
        is_power = np.zeros(len(gain), bool)
        is_power[self._power] = True
        scalars: dict[str, Any] = {"offset": 0.0, "circuit": 1.0, "alpha": 0.0}
        if self.goal is Goal.FULFILMENT or native.alpha == np.inf:
            gain[self._summary] = 1.0
        elif native.alpha > 0:
            weight[self._summary] = native.rate_weight[native.rate_weight > 0]
            scalars["alpha"] = native.alpha
        else:
            gain[self._share] = native.rate_weight[problem.wiring.owner]
        if self.goal is Goal.OBJECTIVE:
            gain[self._power] = native.power_weight[problem.wiring.beam] / self.levels.snr_per_watt
            cost[self._power] = problem.cost / self.levels.snr_per_watt
            scalars |= {"offset": native.offset, "circuit": float(problem.circuit)}
        arrays = {"gain": gain, "weight": weight, "cost": cost, "is_power": is_power}
        return scalars | {name: self._blocks.ordered(values) for name, values in arrays.items()}

    def variables_of(self, power: Floats, share: Floats) -> Floats:
        """The variables at an allocation. For `Goal.FULFILMENT`, t is just somewhere in its range."""
        x = np.zeros(len(self._blocks.place))
        x[self._power] = power * self.levels.snr_per_watt
        x[self._share] = share
        if self.goal is Goal.FULFILMENT:
            x[self._summary] = _MOST_FULFILMENT / 2
        else:
            sums = self._counted_sums @ share
            x[self._summary] = sums.min() if self.problem.native.alpha == np.inf else sums
        x[self._logarithm] = np.log1p(self._heard(x)[self._shared_levels])
        return self._blocks.ordered(x)

    def variables_at(self, power: Floats, claim: Floats) -> Floats:
        """A start at `power`, with shared streams divided in proportion to `claim`."""
        return self.variables_of(
            power, _START_SHARE * self.problem.divided(self.problem.stream_rates(power), claim)
        )

    def allocation_at(self, x: Floats) -> tuple[Floats, Floats]:
        """The powers and the shares of the program's variables `x`."""
        return x[self.power] / self.levels.snr_per_watt, x[self.share]
