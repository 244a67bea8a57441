"""The two matrix factorisations of the compiled solvers.

Both work in place and without pivoting, on matrices so small that a call into LAPACK would cost more than the
arithmetic. LU solves the linear systems of power control, and LDLᵀ the symmetric ones of Newton's method.
"""

from noma_opt.compiled import Floats, in_place_kernel
from noma_opt.compiled.lanes import any_lane, lane, select

LOST_PIVOT = 1e-15
"""A pivot under this share of its diagonal entry is all rounding."""


@in_place_kernel
def factor_m_matrix(matrix: Floats) -> bool:
    """LU-factor I − B in place, for B ≥ 0. All pivots are positive exactly if B's spectral radius is below 1.

    Says whether they are. It takes lanes too.
    """
    size = len(matrix)
    is_positive = True
    for i in range(size):
        is_positive &= matrix[i, i] > 0
        if not any_lane(is_positive):
            break
        for row in range(i + 1, size):
            if not any_lane(matrix[row, i] != 0):
                continue
            ratio = matrix[row, i] / matrix[i, i]
            matrix[row, i] = ratio
            for column in range(i + 1, size):
                matrix[row, column] -= ratio * matrix[i, column]
    return is_positive


@in_place_kernel
def solve_factored(factors: Floats, vector: Floats) -> None:
    """Overwrite `vector` with (I − B)⁻¹ `vector`, given the `factors` from `factor_m_matrix`."""
    size = len(factors)
    for i in range(size):
        total = vector[i]
        for j in range(i):
            total -= factors[i, j] * vector[j]
        vector[i] = total
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for j in range(i + 1, size):
            total -= factors[i, j] * vector[j]
        vector[i] = total / factors[i, i]


@in_place_kernel
def invert_factored(factors: Floats, inverse: Floats) -> None:
    """Fill the leading square of `inverse` with (I − B)⁻¹, given the `factors` from `factor_m_matrix`."""
    size = len(factors)
    for i in range(size):
        for column in range(size):
            inverse[i, column] = 1.0 if column == i else 0.0
        for j in range(i):
            factor = factors[i, j]
            for column in range(j + 1):
                inverse[i, column] -= factor * inverse[j, column]
    for i in range(size - 1, -1, -1):
        inverse_pivot = 1 / factors[i, i]
        for column in range(size):
            inverse[i, column] *= inverse_pivot
        for j in range(i):
            factor = factors[j, i]
            for column in range(size):
                inverse[j, column] -= factor * inverse[i, column]


@in_place_kernel
def add_outer_products(matrix: Floats, vector: Floats, factor: Floats, products: int) -> None:
    """Add Σ `factor`[k] `vector`[k] `vector`[k]ᵀ, over k < `products`, to the upper triangle of `matrix`.

    Four products, a to d, share each pass over the matrix.
    """
    size = vector.shape[1]
    in_fours = products - products % 4
    for a in range(0, in_fours, 4):
        b, c, d = a + 1, a + 2, a + 3
        for i in range(size):
            of_a = factor[a] * vector[a, i]
            of_b = factor[b] * vector[b, i]
            of_c = factor[c] * vector[c, i]
            of_d = factor[d] * vector[d, i]
            if of_a != 0 or of_b != 0 or of_c != 0 or of_d != 0:
                for j in range(i, size):
                    first_two = of_a * vector[a, j] + of_b * vector[b, j]
                    matrix[i, j] += first_two + (of_c * vector[c, j] + of_d * vector[d, j])
    for k in range(in_fours, products):
        for i in range(size):
            of_k = factor[k] * vector[k, i]
            if of_k != 0:
                for j in range(i, size):
                    matrix[i, j] += of_k * vector[k, j]


@in_place_kernel
def factor_ldl(matrix: Floats, size: int, positive: int, diagonal: Floats) -> int:
    """LDLᵀ-factor the upper triangle of `matrix[:size, :size]` in place. Returns the negative pivots' number.

    The diagonal is left holding the pivots' inverses. A pivot that is lost to rounding gets the inverse 0,
    which holds its unknown at 0. It takes lanes too, and then counts the pivots of the first.

    Args:
        positive: How many of the first pivots are known to be positive, so that a negative one is rounding.
        diagonal: (size,), room to work in.
    """
    negative = 0
    for i in range(size):
        diagonal[i] = abs(matrix[i, i])
    for i in range(size):
        pivot = matrix[i, i]
        magnitude = pivot if i < positive else abs(pivot)
        is_kept = magnitude > LOST_PIVOT * diagonal[i]
        matrix[i, i] = select(is_kept, 1 / pivot, 0.0)
        if not any_lane(is_kept):
            continue
        negative += lane(matrix[i, i], 0) < 0
        for row in range(i + 1, size):
            ratio = matrix[i, row] * matrix[i, i]
            if any_lane(ratio != 0):
                for j in range(row, size):
                    matrix[row, j] -= ratio * matrix[i, j]
    return negative


@in_place_kernel
def solve_ldl(factors: Floats, vector: Floats) -> None:
    """Overwrite `vector` with the solution of the system whose `factors` are from `factor_ldl`."""
    size = len(vector)
    for i in range(size):
        scaled = vector[i] * factors[i, i]
        if any_lane(scaled != 0):
            for j in range(i + 1, size):
                vector[j] -= scaled * factors[i, j]
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for j in range(size - 1, i, -1):  # The unknown that was found last is needed last.
            total -= factors[i, j] * vector[j]
        vector[i] = total * factors[i, i]
