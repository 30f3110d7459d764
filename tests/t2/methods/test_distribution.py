"""The fit against closed forms, an isochromat simulation, optimality conditions and SciPy's solver."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

from mri_pipelines import InputError, InputWarning, t2
from mri_pipelines.voxels import Status

RULES = [
    {"reg": "none"},
    {"reg": "lcurve"},
    {"reg": "gcv"},
    {"reg": "chi2"},
    {"reg": "chi2", "legacy": True},
    {"reg": "mdp", "noise_level": 4.0},
]
each_rule = pytest.mark.parametrize("rule", RULES, ids=lambda rule: "-".join(map(str, rule.values())))


def decays(count, n_echoes=32, te=0.01, noise=3.0, seed=0):
    random = np.random.default_rng(seed)
    angles, myelin = random.uniform(110, 180, count), random.uniform(0, 0.3, count)
    clean = [
        share * t2.epg_curve(n_echoes, angle, te, 0.015) + (1 - share) * t2.epg_curve(n_echoes, angle, te, 0.075)
        for angle, share in zip(angles, myelin, strict=True)
    ]
    return np.abs(1000 * np.array(clean) + random.normal(0, noise, (count, n_echoes))), angles


def isochromat_echoes(count, angle, te, t2_time, t1, control_angle):
    """Follow spins that dephase evenly between pulses, by Bloch's equations without regrowth."""
    phases = 2 * np.pi * np.arange(4 * count) / (4 * count)
    precession = Rotation.from_euler("z", phases[:, None])
    relaxation = np.exp(-te / 2 / np.array([t2_time, t2_time, t1]))
    spins, echoes = np.tile([np.sin(np.radians(angle / 2)), 0, 0], (len(phases), 1)), []
    for echo in range(count):
        pulse = Rotation.from_euler("x", angle * (control_angle / 180 if echo else 1), degrees=True)
        spins = relaxation * precession.apply(pulse.apply(relaxation * precession.apply(spins)))
        echoes.append(np.linalg.norm(spins.mean(axis=0)[:2]))
    return echoes


@pytest.mark.parametrize("seed", range(6))
def test_the_phase_graph_is_the_mean_of_isochromats(seed):
    random = np.random.default_rng(seed)
    train = (int(random.integers(1, 40)), *random.uniform([40, 0.005, 0.008, 0.3, 90], [200, 0.02, 1, 3, 180]))
    np.testing.assert_allclose(t2.epg_curve(*train), isochromat_echoes(*train), rtol=0, atol=1e-13)


def test_perfect_pulses_give_exponentials():
    options = t2.T2MapOptions(te=0.01, dropped_echoes=2)
    times = 0.01 * np.arange(3, 23)
    np.testing.assert_allclose(t2.epg_basis(20, 180, options), np.exp(-times[:, None] / options.t2_times), atol=1e-15)


def test_a_clean_decay_gives_back_its_bins_and_angle():
    options = t2.T2MapOptions(te=0.01, reg="none", save_curves=True)
    truth = np.zeros(40)
    truth[[3, 15]] = 200, 800
    angle = options.search_angles[50]
    signal = t2.epg_basis(32, angle, options) @ truth
    fit = t2.t2map(signal, options)
    assert fit.flip_angle == pytest.approx(angle, abs=1e-3)
    np.testing.assert_allclose(fit.distribution, truth, atol=0.5)
    np.testing.assert_allclose(fit.curves, signal, atol=1e-3)
    assert fit.mean_t2 == pytest.approx(options.t2_times[3] ** 0.2 * options.t2_times[15] ** 0.8, rel=1e-3)
    assert t2.t2part(fit.distribution, options.t2_range).myelin_fraction == pytest.approx(0.2, abs=1e-3)


@each_rule
@pytest.mark.parametrize(
    ("n_echoes", "n_t2", "control_angle"), [(32, 40, 180), (13, 61, 150), (64, 17, 180), (48, 120, 180)]
)
def test_each_voxel_is_scipys_optimum_for_its_angle_and_weight(rule, n_echoes, n_t2, control_angle):
    options = t2.T2MapOptions(te=0.01, n_t2=n_t2, control_angle=control_angle, **rule)
    signal, _ = decays(25, n_echoes)
    fit = t2.t2map(signal, options)
    assert (fit.status == Status.FITTED).all()
    for decay, ours, angle, mu in zip(signal, fit.distribution, fit.flip_angle, fit.mu, strict=True):
        matrix = np.vstack([t2.epg_basis(n_echoes, angle, options), mu * np.eye(n_t2)])
        data = np.concatenate([decay, np.zeros(n_t2)])
        best, least = nnls(matrix, data, maxiter=10_000)
        assert ours.min() >= 0 and np.linalg.norm(matrix @ ours - data) <= least * (1 + 1e-7)
        assert mu == 0 or np.abs(ours - best).sum() < 1e-5 * best.sum()


@pytest.mark.parametrize(
    ("rule", "solver"),
    [
        ({"reg": "lcurve"}, t2.nnls_lcurve),
        ({"reg": "gcv"}, t2.nnls_gcv),
        ({"reg": "chi2", "chi2_factor": 1.05}, lambda basis, decay: t2.nnls_chi2(basis, decay, 1.05)),
    ],
)
def test_the_weights_are_those_of_the_qr_solvers(rule, solver):
    signal, angles = decays(40)
    options = t2.T2MapOptions(te=0.01, **rule)
    fit = t2.t2map(signal, options, b1=angles)
    np.testing.assert_array_equal(fit.flip_angle, angles)
    weights = [solver(t2.epg_basis(32, a, options), s / s.max()).mu for s, a in zip(signal, angles, strict=True)]
    assert np.mean(np.isclose(fit.mu, weights, rtol=1e-2)) >= 0.95


@pytest.mark.parametrize(("n_echoes", "n_t2"), [(56, 120), (32, 190), (200, 45), (5, 90), (32, 3)])
def test_the_corner_on_any_grid_is_that_of_the_qr_solver_in_any_company(n_echoes, n_t2):
    signal, angles = decays(7, n_echoes, noise=np.geomspace(1, 100, 7)[:, None])
    options = t2.T2MapOptions(te=0.01, n_t2=n_t2)
    fit, backwards = t2.t2map(signal, options, b1=angles), t2.t2map(signal[::-1], options, b1=angles[::-1])
    np.testing.assert_array_equal(backwards.distribution[::-1], fit.distribution)
    for decay, angle, ours in zip(signal, angles, fit.distribution, strict=True):
        best = t2.nnls_lcurve(t2.epg_basis(n_echoes, angle, options), decay / decay.max()).x * decay.max()
        assert np.abs(ours - best).sum() < 1e-3 * best.sum()


def test_the_misfit_rules_reach_their_targets_or_say_that_they_cannot():
    signal, _ = decays(60)
    least = t2.t2map(signal, t2.T2MapOptions(te=0.01, reg="none")).residual_norm
    chi2 = t2.t2map(signal, t2.T2MapOptions(te=0.01, reg="chi2", chi2_factor=1.3))
    np.testing.assert_allclose([chi2.chi2_factor, (chi2.residual_norm / least) ** 2], 1.3, rtol=1e-4)
    mdp = t2.t2map(signal, t2.T2MapOptions(te=0.01, reg="mdp", noise_level=2.6))
    np.testing.assert_allclose(mdp.residual_norm, np.maximum(least, 2.6 * 32**0.5), rtol=1e-4)
    assert 0 < np.mean(mdp.mu == 0) < 1
    for rule in ({"reg": "mdp", "noise_level": 1e4}, {"reg": "chi2", "chi2_factor": 1e9, "legacy": True}):
        fit = t2.t2map(signal, t2.T2MapOptions(te=0.01, **rule))
        assert np.isinf(fit.mu).all() and not fit.distribution.any()


@each_rule
def test_threads_order_and_company_change_no_bit(rule):
    signal = np.tile(decays(300)[0], (8, 1))
    options, order = t2.T2MapOptions(te=0.01, **rule), np.random.default_rng(0).permutation(len(signal))
    plain, shuffled = t2.t2map(signal[:300], options), t2.t2map(np.asfortranarray(signal[order]), options, threads=2)
    alone = t2.t2map(signal[7], options)
    for field in dataclasses.fields(plain):
        if field.name not in ("t2_times", "echo_times", "curves"):
            values = getattr(plain, field.name)
            np.testing.assert_array_equal(getattr(shuffled, field.name), values[order % 300])
            np.testing.assert_array_equal(getattr(alone, field.name), values[7])


@each_rule
@pytest.mark.parametrize("n_echoes", [4, 21])
def test_any_voxel_ends_with_a_true_status(rule, n_echoes):
    random = np.random.default_rng(n_echoes)
    oddities = [0, 1, -1, 1e-310, 1e-160, 1e160, 1e308, -1e308, np.nan, np.inf, -np.inf]
    signal = np.concatenate([
        random.choice(oddities, (150, n_echoes)),
        random.choice(oddities[:6], (150, n_echoes)),
        random.normal(size=(300, n_echoes)) * 10.0 ** random.integers(-300, 300, (300, 1)),
        np.outer(oddities, np.ones(n_echoes)),
        np.eye(n_echoes),
        decays(100, n_echoes, noise=0)[0],
    ])  # fmt: skip
    fit = t2.t2map(signal, t2.T2MapOptions(te=0.01, threshold=-np.inf, **rule))
    fitted = fit.status == Status.FITTED
    assert fitted[-100:].all() and not fitted[~np.isfinite(signal).all(axis=1)].any()
    assert np.isfinite(fit.distribution[fitted]).all() and (fit.distribution[fitted] >= 0).all()
    assert np.isnan(fit.distribution[~fitted]).all() and np.isnan(fit.flip_angle[~fitted]).all()


def test_masks_thresholds_and_bad_angles():
    signal, angles = decays(4)
    signal[1, 0], angles[2] = 5, np.nan
    fit = t2.t2map(signal, t2.T2MapOptions(te=0.01, threshold=5), b1=angles, mask=[1, 1, 1, 0])
    assert fit.status.tolist() == [Status.FITTED, Status.BAD_DATA, Status.BAD_DATA, Status.OUTSIDE_MASK]
    with pytest.warns(InputWarning, match="No voxel"):
        assert np.isnan(t2.t2map(0 * signal, t2.T2MapOptions(te=0.01)).density).all()


def test_windows_include_both_ends():
    times = t2.T2MapOptions(te=0.01, n_t2=4, t2_range=(0.01, 0.08)).t2_times
    options = t2.T2PartOptions(myelin_window=times[:2], tissue_window=times[1:3])
    parts = t2.t2part([[1, 3, 4, 2], [0, 0, 0, 1], [0, 0, 0, 0], [1, np.nan, 1, 1]], (0.01, 0.08), options)
    np.testing.assert_allclose(parts.myelin_fraction, [0.4, 0, np.nan, np.nan])
    np.testing.assert_allclose(parts.tissue_fraction, [0.7, 0, np.nan, np.nan])
    np.testing.assert_allclose(parts.myelin_t2, [0.01 * 2**0.75, np.nan, np.nan, np.nan])


def test_the_phantom_is_recovered():
    head = t2.phantom((32, 38, 1), snr=1000)
    options = t2.T2MapOptions(te=head.te, t2_range=(0.008, 2.0), reg="chi2")
    fit = t2.t2map(head.signal, options, mask=head.mask)
    error = t2.t2part(fit.distribution, options.t2_range).myelin_fraction - head.myelin_fraction
    assert np.abs(error[head.tissues == 3]).mean() < 0.025
    assert np.median(np.abs(fit.flip_angle - head.flip_angle)[head.tissues == 3]) < 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"te": 10}, "ms"),
        ({"t2_range": (2, 0.01)}, "shorter first"),
        ({"reg": "ridge"}, "choose one of"),
        ({"chi2_factor": 1}, "above 1"),
        ({"n_angles": 4, "n_angles_min": 5}, "at most `n_angles`"),
        ({"threshold": -1}, "-inf"),
    ],
)
def test_impossible_options(options, message):
    with pytest.raises(InputError, match=message):
        t2.T2MapOptions(**{"te": 0.01} | options)
