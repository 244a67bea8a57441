"""From the streams' rates to the users' rates, which needs a division of each shared stream."""

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.wiring import Wiring, has_shared_streams, stream_of_shares


def sum_by(group: np.ndarray, values: Floats) -> Floats:
    """(B, groups): the sums of `values` (B, n) over the entries of each `group` (n,)."""
    sums = np.zeros((group.max() + 1, len(values)))
    np.add.at(sums, group, values.T)
    return np.ascontiguousarray(sums.T)


def user_rates(wiring: Wiring, stream_rate: Floats, division: Floats) -> Floats:
    """(B, U), from `stream_rate` (B, S).

    Each stream is divided among its owners in proportion to `division` (B, shares), or evenly if that is 0.
    """
    stream = stream_of_shares(wiring)
    claim = np.maximum(np.nan_to_num(division), 0.0)
    claim[sum_by(stream, claim)[:, stream] == 0] = 1.0
    fraction = claim / sum_by(stream, claim)[:, stream]
    return sum_by(wiring.owner, fraction * stream_rate[:, stream])


def division_for_floors(wiring: Wiring, stream_rate: Floats, min_rate: Floats) -> Floats:
    """(B, shares): the division that makes the least of the users' rates over their floors greatest.

    So it meets the floors `min_rate` (B, U) if any division does.
    """
    stream = stream_of_shares(wiring)
    division = np.nan_to_num(stream_rate[:, stream], posinf=0.0, neginf=0.0).clip(min=0.0)
    if not has_shared_streams(wiring):
        return division
    is_shared = np.diff(wiring.first_share)[stream] > 1
    surplus = sum_by(wiring.owner, division * ~is_shared) - min_rate
    if np.bincount(wiring.owner[is_shared]).max() == 1:
        for each in np.unique(stream[is_shared]):
            shares = np.flatnonzero(stream == each)
            division[:, shares] = _water_filling(surplus[:, wiring.owner[shares]], division[:, shares[0]])
        return division
    for b in range(len(division)):
        division[b, is_shared] = _by_linear_program(
            stream[is_shared], wiring.owner[is_shared], division[b, is_shared], surplus[b]
        )
    return division


def _water_filling(surplus: Floats, rate: Floats) -> Floats:
    """Hand out `rate` (B,) so that the lowest of the owners' `surplus` (B, n) rise to one level."""
    owners_served = np.arange(1, surplus.shape[1] + 1)
    levels = (np.sort(surplus, axis=1).cumsum(axis=1) + rate[:, None]) / owners_served
    return np.maximum(levels.min(axis=1, keepdims=True) - surplus, 0.0)


def _by_linear_program(stream: np.ndarray, owner: np.ndarray, rate: Floats, surplus: Floats) -> Floats:
    """The same where a user has a share in several streams. The unknowns are the shares, then the level."""
    from scipy.optimize import linprog

    streams, first = np.unique(stream, return_index=True)
    users = np.unique(owner)
    is_of_stream = (streams[:, None] == stream).astype(float)
    is_of_user = (users[:, None] == owner).astype(float)
    solution = linprog(
        np.append(np.zeros(len(stream)), -1.0),
        A_ub=np.column_stack([-is_of_user, np.ones(len(users))]),
        b_ub=surplus[users],
        A_eq=np.column_stack([is_of_stream, np.zeros(len(streams))]),
        b_eq=rate[first],
        bounds=[(0, None)] * len(stream) + [(None, None)],
    )
    return solution.x[:-1] if solution.success else np.ones(len(stream))
