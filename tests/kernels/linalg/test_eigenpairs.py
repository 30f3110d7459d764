import numpy as np
import pytest

from mri_pipelines.kernels.linalg.eigenpairs import find_eigenvalues, find_eigenvectors, new_eigenpairs

SPECTRA = {
    "of both signs": lambda size: np.linspace(-1, 2, size),
    "graded": lambda size: np.logspace(12, -12, size),
    "repeated": lambda size: np.arange(size) // 3 * 1.0,
    "of rank one": lambda size: np.eye(size)[0],
    "zero": np.zeros,
}


@pytest.mark.parametrize("is_diagonal", [False, True])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("size", [1, 2, 7, 8, 41])
def test_a_known_spectrum_is_found_with_orthonormal_vectors(size, spectrum, is_diagonal):
    values = SPECTRA[spectrum](size)
    axes = np.eye(size) if is_diagonal else np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    matrix, work, tolerance = axes * values @ axes.T, new_eigenpairs(size), 1e-13 * np.abs(values).max()
    for count in (size, size // 3):  # the second time, among what the first left
        work.form.matrix[:size, :size] = matrix
        assert find_eigenvalues(work)
        np.testing.assert_allclose(work.values, np.sort(values)[::-1], rtol=0, atol=tolerance)
        find_eigenvectors(work, count)
        vectors = work.vectors[:count].T
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-13)
        np.testing.assert_allclose(matrix @ vectors, vectors * work.values[:count], rtol=0, atol=tolerance)
