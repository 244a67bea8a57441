"""A scenario on one set of channels: the bench on which sets of clusters are tried."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.base import flat_arrays
from noma_opt.model.feasibility import exact_feasibility
from noma_opt.model.problem import Problem
from noma_opt.model.terms.structure import plain_structure
from noma_opt.radio.array import Complexes
from noma_opt.radio.beams import Beams, chain_share
from noma_opt.radio.precoding import ABSENT, heard_gains, precode
from noma_opt.solvers.polytope.batch import ideal_optimum
from noma_opt.system.scenario import Scenario

_ENTRIES = 2**18  # Of the channels and beams of the sets that are tried at once.


@dataclass(frozen=True, eq=False)
class Cell:
    """The base station's view, on its way to `clusters` clusters.

    A set that is still growing has its share of the RF chains and of the power, but pays for all circuits.

    Attributes:
        admission_cap: Of the cell that this one was `finished` from.
    """

    scenario: Scenario
    beams: Beams
    clusters: int
    admission_cap: float | None = None

    @classmethod
    def of(cls, scenario: Scenario, beams: Beams) -> "Cell":
        """With the clusters asked for, if there are users to fill them and antennas to separate them."""
        (users, antennas), alone = beams.channel.shape, len(scenario.serve)
        fillable = alone + (users - alone) // scenario.users_per_cluster
        return cls(scenario, beams, min(scenario.clusters, antennas, fillable))

    def finished(self, clusters: int) -> "Cell":
        """The cell if only so many `clusters` are formed, which then have all the power and the chains."""
        return replace(self, clusters=clusters, admission_cap=self.cap)

    @property
    def regularisation(self) -> float:
        """Of the `rzf` precoder: the noise, which is 1, over a cluster's cap at admission."""
        return 1 / (self.admission_cap or self.cap)

    @property
    def channel(self) -> Complexes:
        """(users, antennas), as it is known, divided by the noise amplitude and with no zero row."""
        return self.beams.channel

    @property
    def antennas(self) -> int:
        return self.channel.shape[1]

    @property
    def cap(self) -> float:
        """The watts of a cluster at admission."""
        return (self.scenario.admission_power or self.scenario.total_power) / self.clusters

    @property
    def circuit_power(self) -> float:
        return self.scenario.circuit_power(self.antennas, self.rf_chains(self.clusters))

    def rf_chains(self, streams: int) -> int:
        """The chains that are switched on to send that many beams."""
        return self.beam_count(streams) if self.beams.is_analog else self.antennas

    def beam_count(self, streams: int) -> int:
        """How many beams the digital precoder combines for that many streams."""
        return max(self.scenario.rf_chains or 0, streams)

    def sets_at_once(self, clusters: int) -> int:
        """How many sets of that many clusters make a batch."""
        rows = (
            clusters * self.scenario.users_per_cluster
            + self.beam_count(self.clusters) * clusters // self.clusters
        )
        return max(1, _ENTRIES // (rows * self.antennas))

    def problems(self, members: Ints, sets: Ints) -> tuple[Problem, Floats]:
        """The batch of problems that `sets` (B, L) pose for admission, and their condition numbers.

        A set holds rows of `members` (C, K). Both are padded at the end with `ABSENT`.
        """
        scenario, in_set, chains = self.scenario, sets != ABSENT, self.beam_count(self.clusters)
        users = members[sets]
        channel, is_absent = self.channel[users], (users == ABSENT) | ~in_set[..., None]
        channel[is_absent] = 0.0
        shares = chains * in_set.sum(axis=1) // self.clusters
        share = chain_share(chains, self.clusters)
        beams = self.beams.basis(self.beams.assign(members, sets, shares, share), share)
        precoder, condition = precode(
            channel[:, :, 0],
            beams,
            scenario.precoder,
            self.regularisation,
            on_channel=not self.beams.is_analog,
        )
        problem = Problem(
            heard_gains(channel, precoder),
            np.where(is_absent, 0.0, scenario.min_rate),
            self.cap,
            self.circuit_power,
            scenario.amplifier_efficiency,
            sic_residual=scenario.sic_residual,
            evm=scenario.evm,
        )
        return problem, condition

    def scores(self, members: Ints, sets: Ints, *, by_efficiency: bool) -> Floats:
        """For each of `sets`: minus infinity if it is not admitted, or else its `_efficiency` or just 0."""
        return self._rated(members, sets, _efficiency if by_efficiency else None, self.scenario.max_condition)

    def bounds(self, members: Ints, sets: Ints, max_condition: float = np.inf) -> Floats:
        """An EE that each of `sets` cannot exceed; minus infinity if it is infeasible or ill-conditioned."""
        return self._rated(members, sets, _efficiency_bound, max_condition)

    def _rated(
        self, members: Ints, sets: Ints, rate: Callable[[Problem], Floats] | None, max_condition: float
    ) -> Floats:
        step, scores = self.sets_at_once(sets.shape[1]), np.full(len(sets), -np.inf)
        for at in range(0, len(sets), step):
            block, pool = sets[at : at + step], members
            if len(members) > block.size:  # Beams are ranked for all of the pool.
                used = np.unique(block[block != ABSENT])
                block, pool = np.where(block == ABSENT, ABSENT, used.searchsorted(block)), members[used]
            problem, condition = self.problems(pool, block)
            admitted = (condition <= max_condition) & exact_feasibility(problem).feasible
            worth = rate(problem[admitted]) if rate and admitted.any() else 0.0
            scores[at : at + step][admitted] = worth
        return np.where(np.isnan(scores), -np.inf, scores)


def _efficiency(problem: Problem) -> Floats:
    """The optimum with perfect SIC and no distortion. Where heads hear other beams, it may fall short."""
    return ideal_optimum(flat_arrays(problem), plain_structure(problem).native).value


def _efficiency_bound(problem: Problem) -> Floats:
    """The optimum with perfect SIC, no distortion and no leak to the heads: a convex relaxation."""
    arrays = flat_arrays(problem)
    gain = arrays.gain.copy()
    gain[..., 0, :] *= np.eye(gain.shape[-1])
    bound = ideal_optimum(arrays._replace(gain=gain), plain_structure(problem).native).bound
    return np.where(np.isnan(bound), np.inf, bound)
