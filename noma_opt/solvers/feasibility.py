"""`check_feasibility`: exactly where each user has one stream, and else by a search with a proof."""

import numpy as np

from noma_opt.model.base import dimensions_of, flat_arrays, require_problem, with_caps
from noma_opt.model.checks import MOST_POWER
from noma_opt.model.explanations import CAN_BE_MET
from noma_opt.model.feasibility import Feasibility, exact_feasibility
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.result import Status
from noma_opt.model.terms.objectives import LeastPower

# An infinite cap is searched up to these SNRs of its transmitter's weakest link, in turn.
_TRIAL_SNRS = (1e6, 1e15)
_UNBOUNDED = "found no allocation that meets the floors; without finite caps, that proves nothing"


def check_feasibility(problem: Problem | Network) -> Feasibility:
    """Decide whether the floors can be met under the caps. Further constraints play no part.

    Where each user has one stream, the verdict is exact. Where rates are sums or shares of streams, it rests
    on an allocation or on a bound, and the verdict's `decided` is false if a short search finds neither.

    Args:
        problem: A `Problem` or a `Network`; one, or a batch.

    Examples:
        >>> import noma_opt as no
        >>> print(no.check_feasibility(no.Problem([[[1e4], [1e3]]], min_rate=6)).message)
        cluster 0 needs 26.7 dBm, the cap is 21.0 dBm
    """
    require_problem(problem)
    if isinstance(problem, Problem) or dimensions_of(problem).user:
        return exact_feasibility(problem)
    return _by_search(problem.replace(objective=LeastPower(), constraints=()))


def _by_search(network: Network) -> Feasibility:
    from noma_opt.solvers.dispatch import solve

    arrays = flat_arrays(network)
    has_no_cap = arrays.cap == np.inf
    weakest = np.where(arrays.gain > 0, arrays.gain, np.inf).min(axis=(1, 2))[:, None]
    for snr in _TRIAL_SNRS:
        trial_cap = np.clip(snr / weakest, 1.0, MOST_POWER)
        result = solve(with_caps(network, np.where(has_no_cap, trial_cap, arrays.cap)))
        is_open = has_no_cap.any(axis=1).reshape(network.batch_shape) & ~result.feasible
        if not is_open.any():
            break
    decided = (result.status != Status.FAILED) & ~is_open
    messages = np.where(result.feasible, CAN_BE_MET, np.where(is_open, _UNBOUNDED, result.message)).astype(
        object
    )
    if network.batch_shape:
        return Feasibility(result.feasible, result.power, None, decided, messages)
    return Feasibility(bool(result.feasible), result.power, None, bool(decided), messages.item())
