"""Means, variances and microscopic anisotropy, against their definitions and against known tissue."""

import numpy as np
import pytest

from mri_pipelines import spectrum
from mri_pipelines.errors import InputError
from mri_pipelines.spectrum import Axis
from mri_pipelines.spectrum.moments import moments_of_points
from mri_pipelines.xps import powder_average
from tests.spectrum.tissues import GREY_MATTER, TUMOUR, WHITE_MATTER, attenuation, magnitudes, shells, true_maps

AXES = [Axis("T2", "ms", [20, 80]), Axis("shape", "", [-0.5, 0, 0.6, 1]), Axis("D", "um2/ms", [0.2, 0.9, 3])]


def test_moments_are_those_of_the_pools_whole_or_point_by_point():
    spectra = np.random.default_rng(0).random((5, 2, 4, 3)) ** 4
    t2, shape, size = (grid.ravel() for grid in np.meshgrid(*(axis.samples for axis in AXES), indexing="ij"))
    for maps in (spectrum.moment_maps(spectra, AXES, threads=2), moments_of_points(spectra.reshape(5, -1).T, AXES, 5)):
        for voxel, amounts in enumerate(spectra.reshape(5, -1)):
            truth = true_maps(np.column_stack([amounts / amounts.sum(), size, shape]))
            found = {name: getattr(maps, name)[voxel] for name in ("ufa", "mki", "mka")}
            assert found | {"md": maps.means[voxel, 2]} == pytest.approx(truth)
            assert maps.means[voxel, 0] == pytest.approx(np.average(t2, weights=amounts))
            assert maps.variances[voxel, 0] == pytest.approx(np.cov(t2, aweights=amounts, ddof=0))


def test_single_points_reach_the_bounds_and_an_empty_spectrum_has_no_moments():
    spectra = np.zeros((4, 2, 4, 3))
    spectra[0, 0, 3, 1], spectra[1, 1, 1, 2], spectra[3] = 0.7, 0.3, np.nan
    maps = spectrum.moment_maps(spectra, AXES)
    np.testing.assert_allclose(maps.ufa, [1, 0, np.nan, np.nan])
    np.testing.assert_allclose(maps.mka, [2.4, 0, np.nan, np.nan])
    assert maps.ufa[0] <= 1 and (maps.variances[:2] >= 0).all() and maps.variances[:2].max() < 1e-10


def test_without_a_shape_there_is_no_anisotropy_and_other_axes_are_refused():
    assert spectrum.moment_maps(np.ones((2, 3)), AXES[2:]).ufa is None
    with pytest.raises(InputError, match="must end in that of the axes"):
        spectrum.moment_maps(np.ones((3, 2)), AXES[2:])


@pytest.mark.parametrize("second", [0, -0.5], ids=["spherical", "planar"])
@pytest.mark.parametrize(("pools", "error"), [(WHITE_MATTER, 0.02), (GREY_MATTER, 0.12), (TUMOUR, 0.2)])
def test_an_ordinary_protocol_recovers_known_tissue(pools, error, second):
    xps = shells(dict.fromkeys((1, second), (100, 700, 1400, 2000)))
    averaged = powder_average(magnitudes(np.tile(attenuation(xps, pools), (8, 8, 1)), snr=40), xps)
    axes = spectrum.make_axes(averaged.xps)
    fit = spectrum.estimate(averaged.signal, spectrum.make_dictionary(averaged.xps, axes), weights=averaged.xps.pa_w)
    maps, truth = spectrum.moment_maps(fit.spectra, axes), true_maps(pools)
    assert np.median(maps.ufa) == pytest.approx(truth["ufa"], abs=error)
    assert np.median(maps.means[..., 0]) == pytest.approx(truth["md"], rel=0.1)
