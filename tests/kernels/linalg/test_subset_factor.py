import numpy as np

from mri_pipelines.kernels.linalg import rows, subset_factor
from mri_pipelines.kernels.linalg.memory import aligned_zeros


def test_every_size_of_subset_is_solved_whatever_the_room_held():
    random = np.random.default_rng(0)
    matrix, gram = random.standard_normal((20, 12)), aligned_zeros(20, 20)
    rows.form_gram(gram, matrix, 12)
    np.testing.assert_allclose(gram, matrix @ matrix.T, atol=1e-13)
    for size in range(21):
        subset, factor = random.permutation(20).astype(np.uint32), subset_factor.new_factor(20)
        factor.upper[:], factor.pivots[:] = np.nan, np.nan
        first, second = np.full((2, 20), np.nan)
        first[:size], second[:size] = sides = random.standard_normal((2, size))
        subset_factor.factorise_and_solve(factor, gram, subset, size, 0.01, first)
        subset_factor.solve(factor, size, second)
        expected = np.linalg.solve(gram[np.ix_(subset[:size], subset[:size])] + 0.01 * np.eye(size), sides.T).T
        np.testing.assert_allclose([first[:size], second[:size]], expected, rtol=1e-9, atol=1e-10)
