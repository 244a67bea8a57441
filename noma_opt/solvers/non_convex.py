"""Choosing between the two compiled solvers for problems that need not be convex.

`log_sinr` takes those in which each user has one stream, and `log_difference` any network. The first is the
quicker, and its bounds are the tighter at a high SINR. The second sees when logarithms cancel, as they do at
an uplink's receiver, and when a network falls into blocks. See docs/networks.md#which-solver-runs.
"""

from types import ModuleType

import numpy as np

from noma_opt.model.base import dimensions_of, network_arrays
from noma_opt.model.rate_table import NetworkArrays
from noma_opt.model.wiring import rows_of
from noma_opt.solvers.draft import Draft
from noma_opt.solvers.log_sinr import batch as log_sinr
from noma_opt.solvers.route import Task
from noma_opt.solvers.tree.growth import branch_and_bound

_MOST_STREAMS_IN_ONE_MATRIX = 32  # With more, carriers are better solved block by block.


def _log_difference() -> ModuleType:
    """Imported late, as it brings in SciPy's graphs, which the paper's problem does without."""
    from noma_opt.solvers.log_difference import batch

    return batch


def beyond_compiled(task: Task) -> str:
    """What neither solver can honour; empty if one takes the task."""
    if dimensions_of(task.problem).in_clusters:
        return log_sinr.beyond_log_sinr(task)
    return task.structure.beyond_linear


def _is_like_an_uplink(arrays: NetworkArrays) -> bool:
    """Whether SIC is perfect, and some receiver decodes several streams that no other one does."""
    stream, receiver = rows_of(arrays.wiring, 0)
    is_only_decoder = np.bincount(stream)[stream] == 1
    return arrays.sic_residual == 0 and np.bincount(receiver, is_only_decoder).max() > 1


def _is_like_carriers(arrays: NetworkArrays) -> bool:
    """Whether each receiver hears all that it hears with one gain."""
    return bool(((arrays.gain == 0) | (arrays.gain == arrays.gain.max(axis=-1, keepdims=True))).all())


def _needs_log_difference(task: Task) -> bool:
    dimensions = dimensions_of(task.problem)
    if dimensions.in_clusters:
        return False
    is_large = len(dimensions.transmitter) > _MOST_STREAMS_IN_ONE_MATRIX and task.structure.native.alpha == 0
    return bool(log_sinr.beyond_log_sinr(task)) or (
        is_large and _is_like_carriers(network_arrays(task.problem))
    )


def _may_be_convex_in_powers(task: Task) -> bool:
    """Whether the bounds of `log_difference` may close a gap that those in log-SINR leave."""
    if dimensions_of(task.problem).in_clusters or task.structure.native.alpha > 0:
        return False
    arrays = network_arrays(task.problem)
    return _is_like_an_uplink(arrays) or _is_like_carriers(arrays)


def search(task: Task) -> Draft:
    """A good local optimum of each problem, with a bound that closes where the problem is convex."""
    if _needs_log_difference(task):
        return _log_difference().search_and_decide(task)
    draft = log_sinr.search_and_polish(task)
    if _may_be_convex_in_powers(task) and len(task.open_gaps(draft)):
        _log_difference().tighten_bounds(task, draft)
    return draft


def close_gaps(task: Task) -> Draft:
    """The search, and branch and bound where it leaves a gap."""
    if _needs_log_difference(task):
        return branch_and_bound(task, _log_difference().search_all, _log_difference().LevelTree)
    if task.structure.native.alpha == np.inf:  # Its search is exact.
        return log_sinr.search_all(task)
    if not _may_be_convex_in_powers(task):
        return branch_and_bound(task, log_sinr.search_all, log_sinr.SinrTree)
    in_levels = _is_like_an_uplink(network_arrays(task.problem))
    return branch_and_bound(task, search, _log_difference().LevelTree if in_levels else log_sinr.SinrTree)
