"""Users have published these numbers, so no constant or default behind them may move unnoticed.

The default fit is held to a plain implementation of its definition. The posterior and the spatial fit have no closed
form; their own tests hold them to their definitions, and here they are held to what release 0.1 gave.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from mri_pipelines import t2
from tests.t2 import plain_fit

STORED = json.loads((Path(__file__).parents[1] / "stored/t2-release-0.1.json").read_text())
OPTIONS = t2.T2MapOptions(te=0.01)
pytestmark = pytest.mark.filterwarnings("ignore::mri_pipelines.CheckWarning")


def two_pool_decays():
    """Return 16 decays at an SNR of 50 to 10,000, which puts the weights near both ends of their range."""
    random = np.random.default_rng(0)
    angles, myelin = np.linspace(75, 179, 16), random.uniform(0.05, 0.25, 16)
    pools = [plain_fit.basis(angle, t2_times=np.array([0.016, 0.075, 0.4])) for angle in angles]
    clean = np.array([curves @ [share, 0.95 - share, 0.05] for curves, share in zip(pools, myelin, strict=True)])
    noise = clean[:, :1] / random.permutation(np.geomspace(50, 10_000, 16))[:, None]
    return 1000 * np.abs(clean + noise * random.standard_normal(clean.shape)), angles


SIGNAL, ANGLES = two_pool_decays()
SCALES = SIGNAL.max(axis=1)
DECAYS = SIGNAL / SCALES[:, None]
BASES = [plain_fit.basis(angle) for angle in ANGLES]


@pytest.mark.parametrize(("legacy", "plain"), [(False, plain_fit.searched_angles), (True, plain_fit.legacy_angles)])
def test_the_angle(legacy, plain):
    fit = t2.t2map(SIGNAL, t2.T2MapOptions(te=0.01, legacy=legacy))
    np.testing.assert_allclose(fit.flip_angle, list(plain(DECAYS)), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("rule", "plain", "tolerance"),
    [
        ({}, plain_fit.lcurve_weight, 1e-3),
        ({"reg": "gcv"}, plain_fit.gcv_weight, 2e-3),
        ({"reg": "chi2"}, plain_fit.chi2_weight, 1e-3),
        ({"reg": "chi2", "legacy": True}, plain_fit.legacy_chi2_weight, 1e-9),
        ({"reg": "none"}, lambda matrix, decay: 0.0, 0),
    ],
    ids=["lcurve", "gcv", "chi2", "legacy", "none"],
)
def test_the_weight_and_the_fraction(rule, plain, tolerance):
    fit = t2.t2map(SIGNAL, t2.T2MapOptions(te=0.01, **rule), b1=ANGLES)
    weights = list(map(plain, BASES, DECAYS))
    np.testing.assert_allclose(fit.mu, weights, rtol=tolerance)
    x = np.array([solution for solution, _ in map(plain_fit.solve, BASES, DECAYS, weights)])
    parts = t2.t2part(fit.distribution, OPTIONS.t2_range)
    np.testing.assert_allclose(parts.myelin_fraction, x[:, :7].sum(axis=1) / x.sum(axis=1), rtol=0, atol=1e-4)
    np.testing.assert_allclose(parts.tissue_fraction, x[:, 7:23].sum(axis=1) / x.sum(axis=1), rtol=0, atol=1e-4)


def test_the_discrepancy_principles_weight():
    fit = t2.t2map(SIGNAL, t2.T2MapOptions(te=0.01, reg="mdp", noise_level=2.0), b1=ANGLES)
    weights = list(map(plain_fit.weight_for_misfit, BASES, DECAYS, 32 * (2.0 / SCALES) ** 2))
    assert 0 < np.count_nonzero(weights) < len(weights)
    np.testing.assert_allclose(fit.mu, weights, rtol=1e-3)


@pytest.mark.parametrize(
    ("solver", "plain"), [(t2.nnls_lcurve, plain_fit.lcurve_weight), (t2.nnls_gcv, plain_fit.gcv_weight)]
)
def test_the_weights_for_any_matrix(solver, plain):
    problems = list(zip(BASES, DECAYS, strict=True))[::3]
    np.testing.assert_allclose([solver(*pair).mu for pair in problems], [plain(*pair) for pair in problems], rtol=2e-3)


def test_every_map_follows_from_the_distribution():
    fit = t2.t2map(SIGNAL, t2.T2MapOptions(te=0.01, save_curves=True), b1=ANGLES)
    curves = np.einsum("vej,vj->ve", BASES, fit.distribution)
    residuals, density, log_t2 = curves - SIGNAL, fit.distribution.sum(axis=1), np.log(plain_fit.T2_TIMES)
    mean = fit.distribution @ log_t2 / density
    least = [misfit for _, misfit in map(plain_fit.solve, BASES, SIGNAL)]
    expected = {
        "curves": curves,
        "density": density,
        "mean_t2": np.exp(mean),
        "t2_variance": np.exp(fit.distribution @ log_t2**2 / density - mean**2) - 1,
        "snr": SCALES / residuals.std(axis=1, ddof=1),
        "fnr": density / np.sqrt(np.sum(residuals**2, axis=1) / 31),
        "residual_norm": np.linalg.norm(residuals, axis=1),
        "chi2_factor": np.sum(residuals**2, axis=1) / least,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(fit, name), values, rtol=1e-6, err_msg=name)


def test_the_default_windows_end_at_25_and_200_ms():
    times, parts = np.geomspace(0.02, 0.25, 1000), t2.t2part(np.eye(1000), (0.02, 0.25))
    np.testing.assert_array_equal(parts.myelin_fraction, times < 0.025)
    np.testing.assert_array_equal(parts.tissue_fraction, (times > 0.025) & (times < 0.2))


def test_the_sigmoid_is_a_gaussian_tail_over_all_bins_and_changes_only_the_fraction():
    options = t2.T2PartOptions(myelin_window=(0.015, 0.03), sigmoid=0.01)
    at_three_times = t2.t2part(np.eye(2), (0.02, 0.04), options), t2.t2part([1, 0], (0.03, 0.04), options)
    np.testing.assert_allclose(np.append(*(parts.myelin_fraction for parts in at_three_times)), [0.9, 0.1, 0.5])
    distributions = np.random.default_rng(0).random((5, 40))
    soft = t2.t2part(distributions, (0.01, 2.0), options)
    weights = norm.sf(plain_fit.T2_TIMES, 0.03, 0.01 / norm.ppf(0.9))
    np.testing.assert_allclose(soft.myelin_fraction, distributions @ weights / distributions.sum(axis=1), rtol=1e-12)
    hard = t2.t2part(distributions, (0.01, 2.0), t2.T2PartOptions(myelin_window=(0.015, 0.03)))
    for name in ("myelin_t2", "tissue_fraction", "tissue_t2"):
        np.testing.assert_array_equal(getattr(soft, name), getattr(hard, name))


def stored_scan():
    return np.array(STORED["echoes"], float).reshape(6, 6, -1)


def test_the_posterior_is_as_released():
    fit = t2.posterior(stored_scan(), t2.PosteriorOptions(te=STORED["te"]))
    for name, values in STORED["posterior"].items():
        np.testing.assert_allclose(getattr(fit, name).ravel(), values, rtol=1e-4, atol=1e-5, err_msg=name)


def test_the_spatial_fit_is_as_released():
    fit = t2.spatial_t2map(stored_scan(), t2.T2MapOptions(te=STORED["te"]))
    maps = vars(fit) | vars(t2.t2part(fit.distribution, OPTIONS.t2_range))
    for name, values in STORED["spatial"].items():
        np.testing.assert_allclose(maps[name].ravel(), values, rtol=1e-4, atol=1e-4, err_msg=name)
