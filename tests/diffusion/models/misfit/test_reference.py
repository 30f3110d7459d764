import json
import math
from types import SimpleNamespace

import nibabel as nb
import numpy as np
import pytest

from mri_pipelines import diffusion
from mri_pipelines.diffusion.outliers import without_outliers
from mri_pipelines.kernels.diffusion.misfit.zonal_moments import main_axes
from mri_pipelines.xps import Xps

FITS = [
    "brain3shell_misfit",
    "brain3shell_misfit_usef",
    "hcp_clean_misfit",
    "hcp_clean_misfit_usef",
    "hcp_noisy_misfit",
    "hcp_noisy_misfit_forcelpar",
    "hcp_noisy_misfit_usef",
]
MOMENTS = diffusion.MicroMomentOptions(diffusion_time=0.07)


@pytest.fixture(scope="module", params=FITS)
def case(reference, request):
    arrays = dict(np.load(reference / "diffusion" / f"{request.param}.npz"))
    given = json.loads(str(arrays.pop("options")))
    stem = reference / "diffusion" / given["input"]
    return SimpleNamespace(
        dwi=nb.load(f"{stem}.nii.gz").get_fdata()[tuple(arrays["voxels"].T)],
        xps=Xps.from_gradients(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T),
        options=diffusion.MisfitOptions(free_water=given["usef"], fix_parallel=given["forcelpar"]),
        peer=diffusion.Microstructure(
            parallel=arrays["peer_lpar"], perpendicular=arrays["peer_lperp"], fraction=arrays["peer_f"]
        ),
        **arrays,
    )


@pytest.fixture(scope="module")
def moments(reference):
    return SimpleNamespace(**np.load(reference / "diffusion" / "moments.npz"))


def stacked_indices(micro, odf):
    found = diffusion.micro_indices(micro, odf, MOMENTS)
    return np.stack([found.rtop, found.rtap, found.rtpp, found.msd, found.qmsd], axis=-1)


def test_the_fit_reaches_the_lowest_known_cost(case):
    fit = diffusion.misfit(case.dwi, case.xps, case.options)
    np.testing.assert_allclose(fit.shell_b, case.shell_b, rtol=1e-10)
    np.testing.assert_allclose(fit.means, case.means, rtol=1e-10)
    reached = fit.cost <= case.exact_cost * (1 + 1e-6)
    assert np.count_nonzero(~reached) <= math.ceil((0.1 if case.options.free_water else 0.02) * len(reached))
    np.testing.assert_allclose(fit.parallel[reached], case.exact_lpar[reached], rtol=0, atol=1e-7)
    np.testing.assert_allclose(fit.perpendicular[reached], case.exact_lperp[reached], rtol=0, atol=1e-7)
    np.testing.assert_allclose(fit.fraction[reached], case.exact_f[reached], rtol=0, atol=1e-4)
    indices = stacked_indices(fit, diffusion.misfit_odf(case.dwi, case.xps, fit).odf)
    np.testing.assert_allclose(indices[reached], case.exact_index[reached], rtol=1e-3)


def test_the_odf_from_the_peers_parameters(case):
    odf = diffusion.misfit_odf(case.dwi, case.xps, case.peer).odf
    np.testing.assert_allclose(odf, case.right_sh, rtol=0, atol=1e-8)
    stable = case.peer_lperp < 0.9 * case.peer_lpar
    np.testing.assert_allclose(odf[stable], case.peer_sh[stable], rtol=0, atol=1e-8)


def test_the_indices_from_the_peers_odf(case):
    indices = stacked_indices(case.peer, case.peer_sh)
    np.testing.assert_allclose(indices, case.right_index, rtol=1e-8)
    stable = case.peer_lperp < 0.9 * case.peer_lpar
    np.testing.assert_allclose(indices[stable], case.peer_index[stable], rtol=1e-8)


@pytest.mark.parametrize("with_fraction", [0, 1])
@pytest.mark.parametrize("with_axis", [0, 1])
def test_every_kind_and_order_of_moment(moments, with_fraction, with_axis):
    fraction, axis = moments.f if with_fraction else None, moments.u0 if with_axis else None
    micro = diffusion.Microstructure(parallel=moments.lpar, perpendicular=moments.lperp, fraction=fraction)
    for kind, order, right in zip(moments.types, moments.nu, moments.right[:, with_fraction, with_axis], strict=True):
        found = diffusion.micro_moment(micro, moments.sh, kind, None if np.isnan(order) else order, MOMENTS, axis=axis)
        np.testing.assert_allclose(found, right, rtol=1e-8, err_msg=f"{kind} {order}")


def test_the_default_axis(moments):
    np.testing.assert_allclose(np.abs((main_axes(moments.sh) * moments.default_u0).sum(axis=1)), 1, rtol=1e-12)


def test_diffusivities_that_are_not_limited(moments):
    options = diffusion.MicroMomentOptions(diffusion_time=0.07, limit_diffusivities=False)
    micro = diffusion.Microstructure(parallel=moments.lpar, perpendicular=moments.lperp)
    found = diffusion.micro_moment(micro, None, "rtop", options=options)
    np.testing.assert_allclose(found, moments.rtop_nochkmod, rtol=1e-8)


def test_outliers_are_capped(moments):
    for strength, expected in zip(moments.clean_strength, moments.clean_out, strict=True):
        np.testing.assert_allclose(without_outliers(moments.clean_in, strength), expected, rtol=1e-10)
