import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal

from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.tridiagonal import new_tridiagonal, tridiagonalise


@pytest.mark.parametrize("rank", [0, 2, 50])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 9, 38])
def test_the_eigenvalues_are_kept_whatever_lies_around_the_matrix(size, rank):
    generator = np.random.default_rng(size)
    columns = generator.normal(size=(size, rank))
    matrix, form = columns @ columns.T, new_tridiagonal(40)
    form.matrix[:], form.vectors[:] = generator.normal(size=(40, 40)), np.nan
    form.matrix[:size, :size] = matrix
    tridiagonalise(form, size)
    found = eigvalsh_tridiagonal(form.diagonal[:size], np.sqrt(form.squared_beside[1:size]))
    np.testing.assert_allclose(found, np.linalg.eigvalsh(matrix), atol=1e-12)


@pytest.mark.parametrize("shape", [(1,), (0, 4), (3, 5, 7)])
def test_aligned_zeros_start_on_a_cache_line(shape):
    for zeros in [aligned_zeros(*shape) for _ in range(20)]:
        assert zeros.shape == shape
        assert not zeros.any()
        assert zeros.size == 0 or zeros.ctypes.data % 64 == 0
