"""Testing an allocation against the linear limits of `NativeTerms`."""

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.model.tolerances import ROUNDING


@kernel
def row_of(limits: Floats, b: int) -> Floats:
    """The limits of problem `b`, from one row for each problem or one row for all."""
    return limits[b if len(limits) > 1 else 0]


@in_place_kernel
def limit_of(limits: Floats, b: int, row: int) -> float:
    """One entry of `row_of`."""
    return limits[b if len(limits) > 1 else 0, row]


@in_place_kernel
def broken_limit(native: NativeTerms, b: int, cluster_power: Floats, tolerance: float = ROUNDING) -> int:
    """The first limit on the powers of problem `b` that `cluster_power` exceeds, or -1."""
    for row in range(len(native.limit_matrix)):
        used = 0.0
        for l in range(len(cluster_power)):
            used += native.limit_matrix[row, l] * cluster_power[l]
        if used > limit_of(native.limit, b, row) * (1 + tolerance):
            return row
    return -1


@in_place_kernel
def broken_rate_limit(native: NativeTerms, b: int, rate: Floats, tolerance: float) -> int:
    """The first limit on the rates of problem `b` that `rate` exceeds, or -1."""
    for row in range(len(native.rate_matrix)):
        used = 0.0
        for l in range(rate.shape[0]):
            for k in range(rate.shape[1]):
                used += native.rate_matrix[row, l, k] * rate[l, k]
        if used > limit_of(native.rate_limit, b, row) * (1 + tolerance):
            return row
    return -1
