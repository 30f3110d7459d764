"""DRSuite's iterations and stopping rule, against the formulas written out in dense NumPy."""

import numpy as np
import pytest
from scipy.optimize import nnls

from mri_pipelines import spectrum
from mri_pipelines.spectrum import SpectrumOptions

RANDOM = np.random.default_rng(0)
DICTIONARY = np.exp(-np.outer(np.geomspace(0.01, 1, 9), 1 / np.geomspace(0.02, 2, 7)))
MASK = np.array([[1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 1, 1]], bool)
DATA = RANDOM.random((3, 4, 7)) @ DICTIONARY.T + RANDOM.normal(0.1, 0.05, (3, 4, 9))
SMOOTHING, BETA = 0.3, 0.7


def iterates(solver, rank=None):
    """Yield max(F, 0), as (voxels, columns) with the offset last, after each iteration."""
    places = np.argwhere(MASK)
    adjacency = 1.0 * (np.abs(places[:, None] - places).sum(axis=2) == 1)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    u, s, vt = np.linalg.svd(np.column_stack([DICTIONARY, np.ones(9)]), full_matrices=False)
    k = (u * s)[:, :rank] @ vt[:rank]
    inverse, projected = np.linalg.inv(k.T @ k + BETA * np.eye(8)), k.T @ DATA[MASK].T
    xi = 0.75 * SMOOTHING * np.linalg.eigvalsh(laplacian).max() + 1e-10
    x = p = z = a = b = c = w = np.zeros_like(projected)
    while True:
        if solver == "ladmm":
            f = inverse @ (projected + BETA * z - w)
            z = np.maximum(0, (xi * z - SMOOTHING * z @ laplacian + BETA * f + w) / (xi + BETA))
            w = w + BETA * (f - z)
        else:
            f = (x + p + z) / 3 + (a + b + c) / (3 * BETA)
            x, p = inverse @ (projected + BETA * f - a), np.maximum(0, f - b / BETA)
            z = (BETA * f - c) @ np.linalg.inv(SMOOTHING * laplacian + BETA * np.eye(len(places)))
            a, b, c = a + BETA * (x - f), b + BETA * (p - f), c + BETA * (z - f)
        yield np.maximum(f, 0).T


@pytest.mark.parametrize(("solver", "rank"), [("ladmm", None), ("ladmm", 3), ("admm", None)])
def test_the_iterates_and_the_stop_are_those_of_the_formulas(solver, rank):
    iterations, every, after, tolerance = 400, 40, 200, 3e-2  # the second and third are the defaults
    before = np.zeros((MASK.sum(), 8))
    for iteration, spectra in zip(range(1, iterations + 1), iterates(solver, rank), strict=False):
        if iteration % every == 0:
            change, *sizes = (np.linalg.norm(each, 2) for each in (spectra - before, spectra, before))
            if iteration > after and change < tolerance * min(sizes):
                break
            before = spectra
    assert iteration < iterations
    options = SpectrumOptions(
        smoothing=SMOOTHING,
        offset=True,
        solver=solver,
        beta=BETA,
        rank=rank,
        iterations=iterations,
        tolerance=tolerance,
    )
    fit = spectrum.estimate(DATA, DICTIONARY, options, mask=MASK)
    assert fit.traces[0].iterations == iteration
    np.testing.assert_allclose(np.column_stack([fit.spectra[MASK], fit.offset[MASK]]), spectra, atol=1e-9)


def test_nnls_is_scipys_whatever_the_smoothing_and_the_offset():
    fit = spectrum.estimate(DATA, DICTIONARY, SpectrumOptions(solver="nnls", smoothing=5, offset=True), mask=MASK)
    np.testing.assert_allclose(fit.spectra[MASK], [nnls(DICTIONARY, signal)[0] for signal in DATA[MASK]], atol=1e-8)
    assert not fit.offset.any()
