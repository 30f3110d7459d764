import numpy as np
import pytest

from mri_pipelines.kernels.linalg import cholesky
from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS
from mri_pipelines.kernels.runtime.simd import padded


def positive_definite(size, seed=0):
    columns = np.random.default_rng(seed).normal(size=(size + 3, size))
    return columns.T @ columns


def among_junk(matrix):
    side = padded(len(matrix), TILE_COLUMNS)
    array = np.full((side, side), np.nan)
    array[np.triu_indices(len(matrix))] = matrix[np.triu_indices(len(matrix))]
    return array


@pytest.mark.parametrize("size", [*range(1, 19), 44, 131])
def test_factor_and_solve_agree_with_lapack(size):
    matrix = positive_definite(size)
    upper = among_junk(matrix)
    assert cholesky.factor(upper, size)
    np.testing.assert_allclose(np.triu(upper[:size, :size]), np.linalg.cholesky(matrix).T, atol=1e-11)
    truth = np.arange(1.0, size + 1)
    values = np.full(len(upper), np.nan)
    values[:size] = matrix @ truth
    cholesky.solve(upper, size, values)
    np.testing.assert_allclose(values[:size], truth, rtol=1e-8)


@pytest.mark.parametrize("pivot", [-1.0, 0.0, np.nan])
@pytest.mark.parametrize("at", [0, 6, 10])
def test_a_matrix_that_is_not_positive_definite_is_reported(pivot, at):
    matrix = positive_definite(11)
    matrix[at, at] = pivot
    assert not cholesky.factor(among_junk(matrix), 11)


@pytest.mark.parametrize("size", [16, 17, 29])
def test_leading_columns_of_a_factor_can_be_kept(size):
    matrix = positive_definite(size)
    upper, expected = among_junk(matrix), np.linalg.cholesky(matrix).T
    upper[:16, :16] = expected[:16, :16]
    assert cholesky.factor_from(upper, size, 16)
    np.testing.assert_allclose(np.triu(upper[:size, :size]), expected, atol=1e-12)


@pytest.mark.parametrize("size", [3, 8, 27])
def test_a_panel_of_right_hand_sides_is_solved(size):
    matrix = positive_definite(size)
    upper = among_junk(matrix)
    assert cholesky.factor(upper, size)
    panel = np.random.default_rng(0).normal(size=(len(upper), TILE_COLUMNS))
    expected = np.linalg.solve(np.linalg.cholesky(matrix), panel[:size])
    cholesky.solve_lower_panel(upper, size, panel)
    np.testing.assert_allclose(panel[:size], expected, atol=1e-11)
