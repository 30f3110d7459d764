import dataclasses

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import erf, eval_legendre

from mri_pipelines import diffusion
from mri_pipelines.diffusion.sh import UNIT_MASS, hemisphere, sh_degrees
from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.kernels.diffusion.misfit.deconvolution import gaussian_integral
from mri_pipelines.voxels import Status
from mri_pipelines.xps import Xps

SPHERE = hemisphere(3000)
UNPENALISED = {"anisotropy_penalty": 0.0}


def scheme(shells=(1000, 2000, 3000), each=40):
    bvals = np.r_[0.0, np.repeat(shells, each)]
    bvecs = np.vstack([np.zeros(3), *[hemisphere(each)] * len(shells)])
    return Xps.from_gradients(bvals, bvecs, mde_delta1=0.015, mde_capital_delta1=0.04)


def powder(b, parallel, perpendicular):
    root = np.sqrt(np.maximum(b * (parallel - perpendicular), 1e-30))
    return np.exp(-b * perpendicular) * np.sqrt(np.pi) * erf(root) / (2 * root)


def convolved(xps, odf, parallel, perpendicular, fraction=1.0):
    """The model's signal, by summing fibres over the sphere."""
    weights = diffusion.sh_basis(SPHERE, 8) @ odf * 4 * np.pi / len(SPHERE)
    fibres = np.exp(-xps.bvals * (perpendicular + (parallel - perpendicular) * (SPHERE @ xps.bvecs.T) ** 2))
    return fraction * weights @ fibres + (1 - fraction) * np.exp(-3e-3 * xps.bvals)


def random_odf(seed):
    return np.r_[UNIT_MASS, np.random.default_rng(seed).normal(0, 0.03, 44)]


def microstructure(parallel, perpendicular, fraction=1.0):
    maps = map(np.atleast_1d, (parallel, perpendicular, fraction))
    return diffusion.Microstructure(**dict(zip(("parallel", "perpendicular", "fraction"), maps, strict=True)))


@pytest.fixture(scope="module")
def noisy():
    scan = diffusion.phantom((14, 14, 1), snr=15, n_directions=20)
    return scan.dwi[scan.mask].astype(float), scan.xps


@pytest.mark.parametrize(
    ("shells", "fraction", "settings"),
    [
        ((1000, 2500), 1.0, UNPENALISED),
        ((500, 1000, 2000, 3000), 0.7, UNPENALISED | {"free_water": True}),
        ((500, 1500, 3000), 0.7, {"free_water": True, "penalise_fraction": False, "anisotropy_penalty": 1e-12}),
        ((700, 2000), 0.6, UNPENALISED | {"free_water": True, "fix_parallel": True, "parallel_diffusivity": 1.7e-3}),
    ],
)
def test_exact_means_give_the_true_parameters(shells, fraction, settings):
    xps = scheme(shells)
    signal = fraction * powder(xps.bvals, 1.7e-3, 3e-4) + (1 - fraction) * np.exp(-3e-3 * xps.bvals)
    fit = diffusion.misfit(500 * signal, xps, diffusion.MisfitOptions(**settings))
    np.testing.assert_allclose([fit.parallel, fit.perpendicular, fit.fraction], [1.7e-3, 3e-4, fraction], rtol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"free_water": True}, {"isotropy_penalty": 1e-3, "min_perpendicular": 4e-4}])
def test_scipy_finds_no_lower_cost(noisy, settings):
    options = diffusion.MisfitOptions(**settings)
    fit = diffusion.misfit(noisy[0][::9], noisy[1], options)
    water, random = np.exp(-3e-3 * fit.shell_b), np.random.default_rng(0)

    def cost(means, parallel, perpendicular, fraction):
        tissue = np.clip((means - (1 - fraction) * water) / fraction, 1.49e-8, 1)
        errors = np.log(tissue / powder(fit.shell_b, parallel, perpendicular))
        ratio = max(parallel - perpendicular, 1.49e-9) / perpendicular
        return errors @ errors / 2 + options.anisotropy_penalty * ratio + options.isotropy_penalty / ratio

    for means, *found, reported in zip(fit.means, fit.parallel, fit.perpendicular, fit.fraction, fit.cost, strict=True):
        least = max(0.01, *(1 - means / water), *(1 - (1 - means) / (1 - water))) if options.free_water else 1

        def in_unit_cube(x, means=means, least=least):
            perpendicular = options.min_perpendicular + x[0] * (3e-3 - options.min_perpendicular)
            return cost(means, perpendicular + x[1] * (3e-3 - perpendicular), perpendicular, 1 - x[2] * (1 - least))

        assert options.min_perpendicular <= found[1] <= found[0] <= 3e-3 and least - 1e-12 <= found[2] <= 1
        assert reported == pytest.approx(cost(means, *found), rel=1e-6, abs=1e-12)
        lowest = min(minimize(in_unit_cube, x, bounds=[(0, 1)] * 3).fun for x in random.random((4, 3)))
        assert reported <= lowest * (1 + 1e-6) + 1e-12


@pytest.mark.parametrize(
    ("shells", "free_water", "said"),
    [((1000,), False, "one shell"), ((1000,), True, "free water"), ((1000, 2000), True, "two shells")],
)
def test_too_few_shells_fix_the_parallel_diffusivity_aloud(shells, free_water, said):
    xps = scheme(shells)
    with pytest.warns(InputWarning) as warnings:
        fit = diffusion.misfit(powder(xps.bvals, 2e-3, 4e-4), xps, diffusion.MisfitOptions(free_water=free_water))
    assert said in str(warnings[0].message) and "0.002 mm²/s" in str(warnings[-1].message)
    assert fit.parallel == pytest.approx(2e-3, rel=1e-12) and fit.perpendicular == pytest.approx(4e-4, rel=0.05)


def test_jittered_and_shuffled_shells(noisy):
    signal, xps = noisy
    random = np.random.default_rng(0)
    order, bvals = random.permutation(xps.n), xps.bvals + random.choice([0, 5, 10], xps.n)
    fit = diffusion.misfit(signal[:, order], Xps.from_gradients(bvals[order], xps.bvecs[order]))
    assert fit.shell_sizes.tolist() == [20, 20, 20]
    np.testing.assert_allclose(fit.shell_b, [1005, 2005, 3005], atol=3)
    np.testing.assert_allclose(fit.means, diffusion.misfit(signal, xps).means, rtol=1e-10)


@pytest.mark.parametrize(
    ("bvals", "bvecs", "said"),
    [
        (np.linspace(1000, 2000, 40), hemisphere(40), "range from 1000 to 2000"),
        (np.repeat(np.arange(1, 11) * 200, 3), hemisphere(30), "have 3 distinct directions"),
        ([1000] * 20, np.c_[np.cos(np.arange(20)), np.sin(np.arange(20)), np.zeros(20)], "one plane"),
    ],
)
def test_schemes_without_shells_are_refused(bvals, bvecs, said):
    xps = Xps.from_gradients(np.r_[0, bvals], np.vstack([np.zeros(3), bvecs]))
    with pytest.raises(InputError, match=said):
        diffusion.misfit(np.ones(xps.n), xps)


@pytest.mark.parametrize("degree", [0, 2, 8, 24])
@pytest.mark.parametrize("x", [-3.0, 0.0, 0.5, 9.0, 150.0])
def test_the_kernel_is_its_integral(degree, x):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    expected = weights @ (eval_legendre(degree, nodes) * np.exp(-x * nodes**2)) / 2
    assert gaussian_integral(float(degree), x) == pytest.approx(expected, rel=1e-11, abs=2e-13)


def test_deconvolution_undoes_convolution():
    xps, odf = scheme(each=60), random_odf(0)
    options = diffusion.MisfitOdfOptions(odf_smoothing=0)
    signal = convolved(xps, odf, 2.2e-3, 2e-4, 0.8)
    fit = diffusion.misfit_odf(signal[None], xps, microstructure(2.2e-3, 2e-4, 0.8), options)
    np.testing.assert_allclose(fit.odf[0], odf, atol=2e-3)


@pytest.mark.parametrize(("sh_order", "reclip"), [(2, False), (8, True), (12, False)])
def test_the_odf_solves_its_least_squares_problem(noisy, sh_order, reclip):
    signal, xps = noisy[0][40], noisy[1]
    options = diffusion.MisfitOdfOptions(sh_order=sh_order, reclip=reclip, attenuation_range=(0.08, 0.5))
    fit = diffusion.misfit_odf(signal[None], xps, microstructure(1.8e-3, 3e-4, 0.6), options)
    weighted, degrees = xps.bvals > 0, sh_degrees(sh_order)
    b = xps.bvals[weighted].round()
    gains = {
        (each, n): 2
        * np.pi
        * quad(lambda t, b=each, n=n: eval_legendre(n, t) * np.exp(-b * (3e-4 + 1.5e-3 * t * t)), -1, 1)[0]
        for each in set(b)
        for n in set(degrees)
    }
    design = diffusion.sh_basis(xps.bvecs[weighted], sh_order) * [[gains[each, n] for n in degrees] for each in b]
    tissue = (np.clip(signal[weighted] / signal[~weighted].mean(), 0.08, 0.5) - 0.4 * np.exp(-3e-3 * b)) / 0.6
    errors = design @ fit.odf[0] - (np.clip(tissue, 0.08, 0.5) if reclip else tissue)
    gradient = design.T @ errors + 1e-3 * (degrees * (degrees + 1)) ** 2 * fit.odf[0]
    assert fit.odf[0, 0] == UNIT_MASS and np.abs(gradient[1:]).max() < 1e-10
    assert fit.residual[0] == pytest.approx(0.6**2 * errors @ errors, rel=1e-9)


def test_an_odf_that_the_directions_cannot_determine_is_refused():
    xps = scheme(each=12)
    with pytest.raises(InputError, match="determine only 12"):
        diffusion.misfit_odf(
            np.ones((1, xps.n)), xps, microstructure(2e-3, 2e-4), diffusion.MisfitOdfOptions(odf_smoothing=0)
        )


def test_the_phantom_is_recovered():
    scan = diffusion.phantom((24, 24, 1), snr=np.inf)
    fit = diffusion.misfit(scan.dwi, scan.xps, mask=scan.mask)
    odf = diffusion.misfit_odf(scan.dwi, scan.xps, fit).odf
    indices = diffusion.micro_indices(fit, odf)
    assert set(np.unique(scan.tissues)) == {0, 1, 2, 3, 4}
    for name, tolerance in {"rtop": 0.03, "msd": 0.03, "qmsd": 0.05, "rtap": 0.15, "rtpp": 0.15}.items():
        np.testing.assert_allclose(getattr(indices, name), getattr(scan, name), rtol=tolerance, err_msg=name)
    single = scan.tissues == 3
    peaks = SPHERE[(odf[single] @ diffusion.sh_basis(SPHERE, 8).T).argmax(axis=1)]
    assert np.abs((peaks * scan.directions[single, 0]).sum(axis=1)).min() > np.cos(np.radians(3))
    assert (odf[~scan.mask] == np.r_[UNIT_MASS, np.zeros(44)]).all() and not fit.parallel[~scan.mask].any()


def everything(signal, xps, free_water, **settings):
    fit = diffusion.misfit(signal, xps, diffusion.MisfitOptions(free_water=free_water), **settings)
    odf = diffusion.misfit_odf(signal, xps, fit, **settings)
    indices = dataclasses.asdict(diffusion.micro_indices(fit, odf.odf, **settings))
    status = indices.pop("status")
    assert (status == odf.status).all()
    return status, np.column_stack(
        [fit.parallel, fit.perpendicular, fit.fraction, odf.odf, odf.residual, *indices.values()]
    )


@pytest.mark.parametrize("free_water", [False, True])
def test_any_voxel_ends_with_a_status(noisy, free_water):
    signal, xps = noisy
    random = np.random.default_rng(0)
    wild = random.normal(size=(600, xps.n)) * 10.0 ** random.integers(-300, 300, (600, 1))
    wild[:300] = np.abs(wild[:300]) * 10.0 ** random.integers(-8, 8, (300, xps.n))
    spoilt = signal[:4].copy()
    spoilt[0, 5], spoilt[1, 0], spoilt[2], spoilt[3, xps.bvals == 0] = np.nan, np.inf, 0, -1
    status, values = everything(np.vstack([spoilt, np.ones(xps.n), signal[0] - 100, wild]), xps, free_water)
    assert status[:6].tolist() == [Status.BAD_DATA] * 4 + [Status.FITTED] * 2
    assert np.isfinite(values[status == Status.FITTED]).all() and np.isnan(values[status != Status.FITTED]).all()


@pytest.mark.parametrize("free_water", [False, True])
def test_threads_blocks_and_order_change_no_bit(noisy, free_water):
    signal, xps = noisy
    expected = everything(signal, xps, free_water)[1]
    picks = np.random.default_rng(0).integers(len(signal), size=2500)
    np.testing.assert_array_equal(everything(signal[picks], xps, free_water, threads=3)[1], expected[picks])
    np.testing.assert_array_equal(everything(signal[7:8], xps, free_water)[1], expected[7:8])


def test_no_minimum_on_the_isotropic_edge_is_missed():
    """With free water, that edge has narrow minima which lie close to wider ones inside."""
    xps, random = scheme((700, 1200, 2800), each=12), np.random.default_rng(0)
    tissue = powder(xps.bvals, random.uniform(0.9e-3, 1.2e-3, (300, 1)), 4e-4)
    fraction = random.uniform(0.5, 0.9, (300, 1))
    signal = fraction * tissue + (1 - fraction) * np.exp(-3e-3 * xps.bvals) + random.normal(0, 0.005, tissue.shape)
    fit = diffusion.misfit(signal, xps, diffusion.MisfitOptions(free_water=True))
    b, fractions = fit.shell_b, np.linspace(0.4, 1, 2000)[:, None, None]
    logs = np.log((fit.means - (1 - fractions) * np.exp(-3e-3 * b)) / fractions)
    on_edge = ((logs - (logs @ b / (b @ b))[..., None] * b) ** 2).sum(axis=-1).min(axis=0) / 2
    assert (fit.cost <= on_edge + 1e-9).all() and 10 < np.count_nonzero(fit.parallel == fit.perpendicular) < 290
