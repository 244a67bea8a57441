import numpy as np
import pytest

from noma_opt.linear_algebra import (
    add_outer_products,
    factor_ldl,
    factor_m_matrix,
    invert_factored,
    solve_ldl,
)


@pytest.mark.parametrize("negative", [0, 2])
def test_ldl_solves_a_symmetric_system_and_counts_its_negative_eigenvalues(negative):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    matrix = root @ np.diag(np.where(np.arange(6) < negative, -1.0, 1.0)) @ root.T
    factors, right_side = np.triu(matrix), np.array([0.0, 1, 0, -2, 3, 0])
    solution = right_side.copy()
    assert factor_ldl(factors, 6, 0, np.empty(6)) == negative
    solve_ldl(factors, solution)
    np.testing.assert_allclose(matrix @ solution, right_side, atol=1e-10)


def test_a_pivot_that_is_not_positive_takes_its_unknown_out_of_the_system():
    factors, solution = np.array([[2.0, 1, 1], [1, 0, 1], [1, 1, 3]]), np.array([3.0, 7, 4])
    factor_ldl(factors, 3, 3, np.empty(3))
    solve_ldl(factors, solution)
    np.testing.assert_allclose(solution, [1, 0, 1])


@pytest.mark.parametrize("products", [0, 3, 4, 9])
def test_outer_products_are_added_to_the_upper_triangle(products):
    rng = np.random.default_rng(products)
    vector = rng.normal(size=(10, 5)) * (rng.random((10, 5)) < 0.5)
    factor, matrix = rng.normal(size=10), np.ones((6, 6))
    expected = matrix.copy()
    expected[:5, :5] += np.triu(vector[:products].T * factor[:products] @ vector[:products])
    add_outer_products(matrix, vector, factor, products)
    np.testing.assert_allclose(matrix, expected, atol=1e-13)


def test_the_inverse_from_the_lu_factors():
    matrix = np.eye(4) - np.random.default_rng(0).uniform(0, 0.2, (4, 4))
    factors, inverse = matrix.copy(), np.empty((4, 4))
    assert factor_m_matrix(factors)
    invert_factored(factors, inverse)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix))
