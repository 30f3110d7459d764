import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel, color_fa

from mri_pipelines import diffusion
from mri_pipelines.diffusion.arrays import as_matrices
from mri_pipelines.errors import InputError
from mri_pipelines.voxels import Status
from mri_pipelines.xps import Xps
from tests.diffusion.models.hydi.cases import (
    clipped_attenuation,
    components,
    gaussian_signal,
    gradients,
    noisy_scan,
    random_tensors,
    worst_error,
)

BVALS, BVECS = gradients((700, 1500), 16)
XPS = Xps.from_gradients(BVALS, BVECS)


def dipy_fit(dwi, method, **options):
    return TensorModel(gradient_table(BVALS, bvecs=BVECS), fit_method=method, **options).fit(dwi)


@pytest.mark.parametrize("method", ["weighted", "nonlinear"])
def test_a_clean_tensor_is_recovered(method):
    truth = random_tensors(40)
    fit = diffusion.dti(870 * gaussian_signal(truth, BVALS, BVECS), XPS, diffusion.DtiOptions(tensor_fit=method))
    assert worst_error(fit.tensor, components(truth)) < 1e-10
    np.testing.assert_allclose(fit.eigenvalues, np.linalg.eigvalsh(truth)[:, ::-1], rtol=1e-9)


def test_the_nonlinear_fit_and_its_maps_are_dipys():
    dwi = noisy_scan(30, BVALS, BVECS, noise=0.01)
    ours, theirs = diffusion.dti(dwi, XPS), dipy_fit(dwi, "NLLS")
    assert worst_error(as_matrices(ours.tensor), theirs.quadratic_form) < 1e-4
    for name in ("fa", "md", "ad", "rd"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-4)
    np.testing.assert_allclose(np.abs((ours.direction * theirs.evecs[:, :, 0]).sum(axis=1)), 1, atol=1e-6)
    np.testing.assert_allclose(ours.colour_fa, color_fa(theirs.fa, theirs.evecs), atol=1e-4)
    assert (ours.direction[:, 2] >= 0).all()


@pytest.mark.parametrize(("reweightings", "method", "tolerance"), [(0, "OLS", 1e-10), (1, "WLS", 1e-3)])
def test_the_linear_fits_are_dipys(reweightings, method, tolerance):
    dwi = noisy_scan(30, BVALS, BVECS, noise=0.01)
    dwi = dwi[dwi.min(axis=1) > 13]  # DIPY puts no floor under the weights of faint samples
    ours = diffusion.dti(dwi, XPS, diffusion.DtiOptions(tensor_fit="weighted", reweightings=reweightings))
    assert worst_error(as_matrices(ours.tensor), dipy_fit(dwi, method).quadratic_form) < tolerance


@pytest.mark.parametrize("noise", [0.02, 0.1, 0.3])
def test_the_semi_definite_fit_meets_the_optimality_conditions(noise):
    """The cost's gradient by the tensor is positive semi-definite, and orthogonal to the tensor."""
    rng = np.random.default_rng(1)
    sticks = rng.normal(size=(300, 3, 2)) * [0.02, 0.004]
    dwi = gaussian_signal(sticks @ sticks.mT, BVALS, BVECS) + noise * rng.normal(size=(300, len(BVALS))) * (BVALS > 0)
    fit = diffusion.dti(dwi, XPS)
    assert (fit.status == Status.FITTED).all()
    tensors, b, g = as_matrices(fit.tensor) * 1e3, BVALS / 1e3, BVECS
    measured = np.column_stack([np.ones((len(dwi), 2)), clipped_attenuation(dwi, BVALS)])
    shape = gaussian_signal(tensors, b, g)
    predicted = shape * ((shape * measured).sum(axis=1) / (shape**2).sum(axis=1))[:, None]
    slopes = np.einsum("vg,gi,gj->vij", (measured - predicted) * predicted * b, g, g)
    assert (fit.eigenvalues[:, 2] < 1e-12).sum() > 10
    assert fit.eigenvalues.min() > -1e-17
    assert np.linalg.eigvalsh(slopes).min() > -1e-6
    assert np.abs(slopes @ tensors).max() < 1e-6


@pytest.mark.parametrize(("mode", "lowest"), [("keep", -1e-4), ("zero", 0.0), ("absolute", 1e-4)])
def test_negative_eigenvalues_of_the_weighted_fit(mode, lowest):
    dwi = gaussian_signal(np.diag([1.5e-3, 5e-4, -1e-4])[None], BVALS, BVECS)
    options = diffusion.DtiOptions(tensor_fit="weighted", negative_eigenvalues=mode, attenuation_range=(0, 10))
    np.testing.assert_allclose(diffusion.dti(dwi, XPS, options).eigenvalues, [[1.5e-3, 5e-4, lowest]], atol=1e-15)


def test_only_volumes_up_to_the_highest_b_count():
    bvals, bvecs = gradients((1000, 2000, 3000), 10)
    truth = random_tensors(5)
    dwi = np.where(bvals > 2000, 0.9, gaussian_signal(truth, bvals, bvecs))
    xps = Xps.from_gradients(bvals, bvecs)
    assert worst_error(diffusion.dti(dwi, xps).tensor, components(truth)) < 1e-10
    assert (
        worst_error(diffusion.dti(dwi, xps, diffusion.DtiOptions(tensor_max_b=np.inf)).tensor, components(truth)) > 0.1
    )
    with pytest.raises(InputError, match=r"Raise `tensor_max_b`: the highest b is 3000"):
        diffusion.dti(dwi, xps, diffusion.DtiOptions(tensor_max_b=900))


def test_directions_on_one_plane_are_refused():
    flat = BVECS * [1, 1, 0]
    flat[2:] /= np.linalg.norm(flat[2:], axis=1, keepdims=True)
    with pytest.raises(InputError, match="one plane or cone"):
        diffusion.dti(np.ones(len(BVALS)), Xps.from_gradients(BVALS, flat))
