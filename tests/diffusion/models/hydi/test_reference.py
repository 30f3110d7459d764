"""The tensor, HYDI-DSI and its measures against exact optima and dMRI-Lab's outputs, on real and synthetic scans."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from mri_pipelines import diffusion
from mri_pipelines.diffusion.models.hydi.dmrilab import DmriLabTensor, dmrilab_hydi_dsi
from mri_pipelines.diffusion.scheme import checked_scheme
from mri_pipelines.diffusion.sh import hemisphere
from mri_pipelines.voxels import Status
from tests.diffusion.models.hydi.cases import FITS, TIME, load_case, sampled_odf, stacked_indices, worst_error

# The MEX has no unconstrained mode, and its GCV returns only zeros on clean data.
WITH_MEX = [name for name in FITS if name not in ("dsi101_hydi_unconstrained", "hcp_clean_hydi_gcv")]


@pytest.fixture
def case(reference, name):
    return load_case(reference, name)


@functools.cache
def fit_in_given_frame(reference, name):
    case = load_case(reference, name)
    return diffusion.hydi_dsi(case.dwi, case.xps, case.options, tensor=case.dti, frame=case.frame)


def propagator(case, eap, frame=None, bandwidths=None, rows=slice(None)):
    return diffusion.Propagator(
        eap=eap[rows],
        bandwidths=(case.Q if bandwidths is None else bandwidths)[rows],
        lattice=tuple(case.lattice),
        frame=(case.frame if frame is None else frame)[rows],
        diffusion_time=TIME,
    )


def mex_propagator(case):
    """The MEX's own result, and the rows that are not all zero, as some are after its GCV."""
    rows = case.mex_eap.any(axis=1)
    return propagator(case, case.mex_eap, bandwidths=case.mex_Q, rows=rows), rows


def dmrilab_tensor(case, options):
    scheme = checked_scheme(case.xps, options, "The tensor")
    return DmriLabTensor(scheme, options).fit(*scheme.divided(case.dwi))


def mirrored(eap, lattice, signs):
    nodes = diffusion.lattice_nodes(lattice)
    places = {tuple(sign * node): k for k, node in enumerate(nodes) for sign in (1, -1)}
    return np.array([row[[places[tuple(node)] for node in nodes * flip]] for row, flip in zip(eap, signs, strict=True)])


@pytest.mark.parametrize("name", FITS)
def test_tensors(case):
    weighted = diffusion.DtiOptions(tensor_fit="weighted")
    linear = replace(weighted, reweightings=5, negative_eigenvalues="keep")
    assert worst_error(dmrilab_tensor(case, weighted), case.dti_wls) < 1e-10
    assert worst_error(dmrilab_tensor(case, linear), case.dti_linear) < 1e-10
    assert worst_error(dmrilab_tensor(case, diffusion.DtiOptions()), case.exact_dti) < 1e-6


@pytest.mark.parametrize("name", FITS)
def test_the_exact_optimum_for_a_given_tensor(reference, name, case):
    fit = fit_in_given_frame(reference, name)
    assert (fit.status == Status.FITTED).all()
    assert fit.lattice == tuple(case.lattice)
    np.testing.assert_array_equal(fit.samples_used, case.n_used)
    assert worst_error(fit.bandwidths, case.Q) < 1e-10
    assert worst_error(fit.laplacian_weight, case.exact_lambda) < 1e-10
    assert worst_error(fit.residual + fit.laplacian_weight * fit.laplacian_energy, case.exact_obj) < 1e-10
    assert worst_error(fit.eap, case.exact_eap) < 1e-7
    assert worst_error(fit.residual, case.exact_res) < 1e-7
    assert worst_error(fit.laplacian_energy, case.exact_lapl) < 1e-7
    np.testing.assert_allclose(stacked_indices(fit), case.exact_index, rtol=1e-7)


@pytest.mark.parametrize("name", FITS)
def test_the_exact_optimum_from_the_images(case):
    rows = case.well_posed & case.dti_converged
    fit = dmrilab_hydi_dsi(case.dwi[rows], case.xps, case.options)
    signs = np.sign(np.einsum("via,via->va", fit.frame, case.frame[rows])).astype(int)
    assert worst_error(mirrored(fit.eap, fit.lattice, signs), case.exact_eap[rows]) < 1e-5
    assert worst_error(fit.bandwidths, case.Q[rows]) < 1e-5
    assert worst_error(fit.laplacian_weight, case.exact_lambda[rows]) < 1e-5
    assert worst_error(fit.residual, case.exact_res[rows]) < 1e-5
    assert worst_error(fit.laplacian_energy, case.exact_lapl[rows]) < 1e-5
    np.testing.assert_allclose(stacked_indices(fit), case.exact_index[rows], rtol=1e-5)


@pytest.mark.parametrize("name", FITS)
def test_frames_have_the_signs_of_both_of_the_peers_paths(case):
    tensors = case.dti[case.well_posed]
    np.testing.assert_allclose(diffusion.lattice_frame(tensors), case.frame[case.well_posed], atol=1e-9)
    np.testing.assert_allclose(diffusion.lattice_frame(tensors, "upper"), case.plain_frame[case.well_posed], atol=1e-9)


@pytest.mark.parametrize("name", FITS)
def test_predicted_signal(case):
    predicted = diffusion.eap_signal(propagator(case, case.plain_eap, case.plain_frame), case.xps)
    assert worst_error(predicted[:, case.xps.bvals > 50], case.plain_pred) < 1e-9


@pytest.mark.parametrize("name", WITH_MEX)
def test_indices_of_the_peers_propagator(case):
    theirs, rows = mex_propagator(case)
    found = stacked_indices(theirs)
    np.testing.assert_allclose(found[:, [0, 3, 4]], case.mex_index[rows][:, [0, 3, 4]], rtol=1e-9)
    np.testing.assert_allclose(found, case.mex_index_right[rows], rtol=1e-9)


def test_moments_of_any_order(reference):
    case = load_case(reference, "hcp_clean_hydi")
    exact = propagator(case, case.exact_eap, rows=case.moment_rows)
    for kind, order, expected in zip(case.moment_types, case.moment_nu, case.moment_values, strict=True):
        found = diffusion.eap_moment(exact, kind, order, allow_biased=True)
        np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=f"{kind} {order}")


@pytest.mark.parametrize("name", FITS)
def test_odf(case):
    exact = propagator(case, case.exact_eap, rows=slice(len(case.exact_shodf)))
    assert worst_error(diffusion.eap_odf(exact, rescale=False), case.exact_shodf) < 0.03


@pytest.mark.parametrize("name", WITH_MEX)
def test_odf_is_the_peers_but_for_its_few_directions(case):
    """Ours has no directions to choose: the definition gives the peer's on its own set, and ours on a dense one."""
    theirs, rows = mex_propagator(case)
    assert worst_error(sampled_odf(theirs, case.odf_dirs), case.mex_shodf[rows]) < 1e-6
    few = propagator(case, case.mex_eap, bandwidths=case.mex_Q, rows=np.flatnonzero(rows)[:2])
    assert worst_error(diffusion.eap_odf(few, rescale=False), sampled_odf(few, hemisphere(10_000))) < 2e-3
