"""Gradient tables as users bring them, at the level of arrays."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from mri_pipelines import diffusion
from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.workflows import DiffusionWorkflowOptions
from mri_pipelines.xps import Xps
from tests.diffusion.models.hydi.cases import (
    TIME,
    components,
    gaussian_signal,
    gradients,
    noisy_scan,
    random_tensors,
    worst_error,
)

BVALS, BVECS = gradients()
XPS = Xps.from_gradients(BVALS, BVECS)
DWI = noisy_scan(4, BVALS, BVECS)
OPTIONS = diffusion.HydiOptions(diffusion_time=TIME)
IS_B0 = BVALS == 0


def assert_same_fit(dwi, xps, options=OPTIONS, tolerance=1e-7):
    found, expected = diffusion.hydi_dsi(dwi, xps, options), diffusion.hydi_dsi(DWI, XPS, OPTIONS)
    assert worst_error(found.tensor, expected.tensor) < tolerance
    assert worst_error(found.eap, expected.eap) < tolerance


def test_b0_volumes_may_be_anywhere_and_without_a_vector():
    order = np.random.default_rng(0).permutation(len(BVALS))
    bvecs = BVECS.copy()
    bvecs[0] = np.nan
    assert_same_fit(DWI[:, order], Xps.from_gradients(BVALS[order], bvecs[order]))


def test_transposed_and_rounded_vectors_keep_the_shell_at_the_tensors_limit():
    assert_same_fit(DWI, Xps.from_gradients(BVALS, 1.004 * BVECS.T))
    assert_same_fit(DWI, Xps.from_gradients(BVALS, BVECS.round(6)), tolerance=1e-4)
    assert_same_fit(DWI, Xps.from_btensors(XPS.bt.astype(np.float32)), tolerance=1e-4)


def test_short_vectors_scale_b_by_their_squared_length():
    with pytest.warns(InputWarning, match="scale_b=False"):
        xps = Xps.from_gradients(np.where(IS_B0, 0, 3000), BVECS * np.sqrt(BVALS / 3000)[:, None])
    assert_same_fit(DWI, xps)


def test_jittered_b_values_are_used_as_they_are():
    bvals, truth = BVALS + ~IS_B0 * np.resize([-5, 0, 5], len(BVALS)), random_tensors(4)
    fit = diffusion.dti(gaussian_signal(truth, bvals, BVECS), Xps.from_gradients(bvals, BVECS))
    assert worst_error(fit.tensor, components(truth)) < 1e-10


def test_integer_images_and_attenuation_are_taken():
    whole = (100 * DWI).astype(np.int16)
    np.testing.assert_array_equal(diffusion.dti(whole, XPS).tensor, diffusion.dti(whole.astype(float), XPS).tensor)
    attenuation = DWI[:, 2:] / DWI[:, :2].mean(axis=1, keepdims=True)
    found = diffusion.hydi_dsi(attenuation, XPS.subsample(~IS_B0), replace(OPTIONS, is_attenuation=True))
    with_one_b0 = np.column_stack([np.ones(len(DWI)), attenuation]), XPS.subsample(np.s_[1:])
    assert worst_error(found.eap, diffusion.hydi_dsi(*with_one_b0, OPTIONS).eap) < 1e-7


@pytest.mark.parametrize("fit", [diffusion.dti, diffusion.hydi_dsi, diffusion.misfit])
def test_a_signal_that_is_said_to_be_attenuation_is_refused(fit):
    with pytest.raises(InputError, match="between 0 and 1"):
        fit(1000 * DWI / DWI.max(), XPS, DiffusionWorkflowOptions(is_attenuation=True, diffusion_time=0.03))


def test_each_series_is_divided_by_its_own_b0_volumes():
    series, truth = np.arange(len(BVALS)) % 2 + 1, random_tensors(4)
    fit = diffusion.dti(gaussian_signal(truth, BVALS, BVECS) * series, XPS.with_fields(s_ind=series))
    assert worst_error(fit.tensor, components(truth)) < 1e-10
    with pytest.warns(InputWarning, match="Series 2 has no b = 0 volume"):
        diffusion.dti(DWI, XPS.with_fields(s_ind=1 + (BVALS > 2000)))


def test_a_higher_threshold_finds_a_b0_volume_at_b_60():
    xps = Xps.from_gradients(np.where(IS_B0, 60, BVALS), np.where(IS_B0[:, None], [1, 0, 0], BVECS))
    with pytest.raises(InputError, match=r"no b = 0 volume: the lowest b is 60 .* `b0_threshold`"):
        diffusion.hydi_dsi(DWI, xps, OPTIONS)
    truth = random_tensors(4, high=1.2e-3)
    fit = diffusion.hydi_dsi(gaussian_signal(truth, xps.bvals, xps.bvecs), xps, replace(OPTIONS, b0_threshold=60))
    assert worst_error(fit.tensor, components(truth)) < 1e-9


@pytest.mark.parametrize(
    ("make_xps", "message"),
    [
        (lambda: Xps.from_gradients(BVALS[:-1], BVECS[:-1]), "68 volumes, but the acquisition describes 67.*derived"),
        (lambda: Xps.from_gradients(BVALS, BVECS[:-1]), r"68 b-values, but the vectors have shape \(67, 3\)"),
        (lambda: Xps.from_gradients(BVALS * 1e6, BVECS), "s/m²"),
        (lambda: Xps.from_gradients(BVALS / 1e3, BVECS), "ms/µm²"),
        (lambda: Xps.from_gradients(BVALS / 200, BVECS), "ms/µm²"),
        (lambda: Xps.from_gradients(BVALS, BVECS * (np.arange(68) != 9)[:, None]), "trace image"),
        (lambda: Xps.from_gradients(BVALS, np.resize(BVECS[2:7], (68, 3))), "Too few directions.* has 5"),
        (lambda: Xps.from_gradients(BVALS, BVECS, b_delta=0), "Too few directions|needs linear encoding"),
        (lambda: XPS.with_fields(te=np.where(BVALS > 2000, 0.09, 0.07)), "needs one echo time"),
        (lambda: Xps(b=BVALS * 1e6), "needs gradient directions"),
        (lambda: Xps(68), "needs b-values"),
        (lambda: (BVALS, BVECS), "build an Xps"),
    ],
)
def test_unusable_tables_are_refused_with_the_cause(make_xps, message):
    for fit in (diffusion.dti, diffusion.hydi_dsi):
        with pytest.raises(InputError, match=message):
            fit(DWI, make_xps())


def test_thirteen_directions_give_a_tensor_but_no_propagator():
    xps = Xps.from_gradients(BVALS[:15], BVECS[:15])
    assert np.isfinite(diffusion.dti(DWI[:, :15], xps).fa).all()
    for lattice in (None, (2, 2, 2)):
        with pytest.raises(InputError, match=r"at least 14 .* has 13"):
            diffusion.hydi_dsi(DWI[:, :15], xps, replace(OPTIONS, lattice=lattice))


def test_repeats_do_not_make_up_for_too_few_directions():
    picks = np.r_[0, np.tile(np.arange(2, 14), 5)]
    with pytest.raises(InputError, match=r"at least 14 .* has 12"):
        diffusion.hydi_dsi(DWI[:, picks], Xps.from_gradients(BVALS[picks], BVECS[picks]), OPTIONS)


def test_the_diffusion_time_is_given_or_read_or_else_assumed_aloud():
    timed = XPS.with_fields(mde_delta1=0.012, mde_capital_delta1=0.044)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        diffusion.dti(DWI, XPS)
        assert diffusion.hydi_dsi(DWI, timed).diffusion_time == pytest.approx(0.04)
        assert diffusion.hydi_dsi(DWI, timed, OPTIONS).diffusion_time == TIME
    with pytest.warns(InputWarning, match="35 ms is assumed"):
        assert diffusion.hydi_dsi(DWI, XPS).diffusion_time == 0.035
    with pytest.raises(InputError, match="diffusion time varies"):
        diffusion.hydi_dsi(DWI, XPS.with_fields(mde_delta1=0.012, mde_capital_delta1=0.03 + BVALS * 1e-5))
