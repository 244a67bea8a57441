"""The result of a problem that stands for a baseline, with its streams and users put back into clusters."""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.base import flat_arrays, present_masks
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result, Status
from noma_opt.solvers.draft import CONVERGED, INFEASIBLE, Draft


class Places(NamedTuple):
    """The cluster of each user or stream of that problem, and its place there."""

    cluster: Ints
    place: Ints

    @classmethod
    def of_users(cls, problem: Problem) -> "Places":
        """Cluster by cluster, without the padding, which all problems of the batch have in common."""
        return cls(*np.nonzero(present_masks(problem)[0]))

    def in_clusters(self, values: Floats, shape: tuple[int, ...]) -> Floats:
        """Their `values`, (..., n) or (..., n, 1), in the `shape` (B, L, places), with 0 as padding."""
        spread = np.zeros(shape)
        spread[:, self.cluster, self.place] = values.reshape(len(spread), -1)
        return spread


def draft_from(problem: Problem, solved: Result, power: Floats) -> Draft:
    """The claims of `solved` as a draft for `problem`. Its `power` (B, L, places) is laid out already.

    The caps' prices are left to the caller.
    """
    arrays = flat_arrays(problem)
    draft = Draft(Draft.blank(arrays).arrays._replace(power=power))
    drafted = draft.arrays
    drafted.value[:] = np.ravel(solved.value)
    drafted.bound[:] = np.ravel(solved.upper_bound)
    drafted.floor_price[:] = Places.of_users(problem).in_clusters(solved.floor_price, arrays.min_rate.shape)
    drafted.code[:] = [max(list(Status).index(status), CONVERGED) for status in np.ravel(solved.status)]
    drafted.iterations[:] = np.ravel(solved.iterations)
    for b in np.flatnonzero(drafted.code > INFEASIBLE).tolist():
        draft.remarks[b] = np.ravel(solved.message)[b]
    return draft
