"""The analog beams of Hao et al.: for each cluster, the codewords f that maximise Σ_k |h_k f|."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Ints, kernel
from noma_opt.radio.array import Complexes, Geometry
from noma_opt.radio.beams import Beams, chain_share, quantised
from noma_opt.radio.precoding import ABSENT

_SPARE_BEAMS = 4  # Offered beyond a cluster's share, in case other clusters have taken some.
_DEPTH_STEP = 8  # Rankings are this deep or a multiple, so that one serves several numbers of chains.
_MOST_KEPT = 2**16
_BLOCK_ENTRIES = 2**21
_APART = 1 - 1e-9


class _CodewordTable(NamedTuple):
    directions: NDArray[np.float64]
    """(C, depth, 2): u and v."""
    vectors: Complexes
    """(C, depth, antennas)."""


def _depth(share: int) -> int:
    return _DEPTH_STEP * -(-(share + _SPARE_BEAMS) // _DEPTH_STEP)


class Codebook(Beams):
    """Ranks the codewords of each cluster when it is first met.

    Args:
        paths: (users, F) path directions, which are then the codebook. Without them, or once they run out,
            it is the oversampled DFT.
    """

    def __init__(
        self,
        channel: Complexes,
        geometry: Geometry,
        paths: NDArray[Any] | None,
        oversampling: int,
        phase_bits: int | None,
    ) -> None:
        super().__init__(channel)
        self._geometry, self._paths = geometry, paths
        self._oversampling, self._phase_bits = oversampling, phase_bits
        self._known: dict[tuple[int, ...], Complexes] = {}
        self._last: tuple[object, _CodewordTable] | None = None

    def offers(self, members: Ints, share: int) -> Complexes:
        return self._table(members, _depth(share) if share > 1 else 1).vectors

    def ranks(self, members: Ints, owner: Ints, clusters: Ints, share: int) -> Ints:
        """Every cluster gets its best beam. Each further chain takes its next that is distinct from all."""
        if share == 1:
            return np.zeros(owner.shape, np.int64)
        return self._distinct_ranks(members, owner, clusters, share)

    def kept_apart(self, chains: int) -> Complexes:
        """Users who share their best beam could not be told apart on it, so only the first one gets it."""
        members = np.arange(len(self.channel))[:, None]
        owner, share = np.arange(chains) % len(members), chain_share(chains, len(members))
        rank = self._distinct_ranks(members, owner[None], np.ones(1, np.int64), share)[0]
        return self._table(members, _depth(share)).vectors[owner, rank]

    def _distinct_ranks(self, members: Ints, owner: Ints, unchecked: Ints, share: int) -> Ints:
        directions, rank = self._table(members, _depth(share)).directions, np.zeros(owner.shape, np.int64)
        _avoid_clashes(directions, share + _SPARE_BEAMS, owner.copy(), unchecked, *self._geometry, rank)
        return rank

    def _table(self, members: Ints, depth: int) -> _CodewordTable:
        """The last is kept: the same clusters are admitted and then precoded, often for several arrays."""
        key = members.shape, members.tobytes(), depth
        if self._last is None or self._last[0] != key:
            ranked = self._ranked(members, depth)
            vectors = quantised(self._geometry.steering(-ranked), self._phase_bits)
            self._last = key, _CodewordTable(np.stack([ranked.real, ranked.imag], axis=-1), vectors)
        return self._last[1]

    def _ranked(self, members: Ints, depth: int) -> Complexes:
        """The directions (C, depth) of each cluster's best distinct beams, best first."""
        if len(self._known) > _MOST_KEPT:
            self._known.clear()
        keys = list(map(tuple, members.tolist()))
        new = [key for key in dict.fromkeys(keys) if len(self._known.get(key, ())) < depth]
        codewords = self._oversampling**2 + (0 if self._paths is None else self._paths.shape[1])
        step = max(1, _BLOCK_ENTRIES // (members.shape[1] ** 2 * self.channel.shape[1] * codewords))
        for at in range(0, len(new), step):
            block = new[at : at + step]
            ranked = self._rank(np.array(block), depth)
            self._known.update(zip(block, ranked, strict=True))
        return np.array([self._known[key][:depth] for key in keys])

    def _rank(self, members: Ints, depth: int) -> Complexes:
        members = np.where(members == ABSENT, members[:, :1], members)
        channel, geometry = self.channel[members], self._geometry
        directions, scores = [], []
        if self._paths is not None:
            paths = self._paths[members]
            is_shared = (paths == paths[:, :1]).all()  # As in hot spots.
            directions.append(paths[:, 0] if is_shared else paths.reshape(len(members), -1))
            scores.append(np.abs(channel @ geometry.steering(-directions[0]).mT).sum(axis=1))
        if self._paths is None or depth > 1:
            score = geometry.dft_responses(channel, self._oversampling).sum(axis=1)
            directions.append(np.broadcast_to(geometry.dft_directions(self._oversampling), score.shape))
            scores.append(-1 / (1 + score / score.max(axis=1, keepdims=True)) if scores else score)
        return _take_best(np.hstack(directions), np.hstack(scores), geometry, depth)


def _take_best(direction: NDArray[Any], score: NDArray[Any], geometry: Geometry, depth: int) -> Complexes:
    """The `depth` directions of each row by falling `score`, striking out the neighbours of each taken."""
    ranked, each = np.empty((len(score), depth), complex), np.arange(len(score))
    for rank in range(depth):
        if rank:
            offset = direction - ranked[:, rank - 1, None]
            near = _is_near(offset.real, geometry.columns)
            score[near if geometry.rows == 1 else near & _is_near(offset.imag, geometry.rows)] = -np.inf
        ranked[:, rank] = direction[each, score.argmax(axis=1)]
    return ranked


def _is_near(offset: NDArray[np.float64], antennas: int) -> NDArray[np.bool_]:
    """Whether two beams are under 1/N apart, half the way to the first null. Directions wrap at ±1."""
    apart = np.abs(offset)
    return np.minimum(apart, 2 - apart) * antennas < _APART


@kernel
def _avoid_clashes(
    directions: NDArray[np.float64],
    offers: int,
    owner: Ints,
    unchecked: Ints,
    rows: int,
    columns: int,
    rank: Ints,
) -> None:
    """Give each chain past the first `unchecked` its owner's first beam that is near the fewest earlier ones.

    `directions` is (C, depth, 2), and `owner` and `rank` are (B, chains). Near is as in `_is_near`.
    """
    for b in range(len(owner)):
        for chain in range(unchecked[b], owner.shape[1]):
            fewest = chain + 1
            for offer in range(offers if owner[b, chain] != ABSENT else 0):
                u, v = directions[owner[b, chain], offer, 0], directions[owner[b, chain], offer, 1]
                clashes = 0
                for earlier in range(chain):
                    along = abs(u - directions[owner[b, earlier], rank[b, earlier], 0])
                    if min(along, 2 - along) * columns < _APART:
                        across = abs(v - directions[owner[b, earlier], rank[b, earlier], 1])
                        clashes += 1 if min(across, 2 - across) * rows < _APART else 0
                if clashes < fewest:
                    fewest, rank[b, chain] = clashes, offer
                if clashes == 0:
                    break
