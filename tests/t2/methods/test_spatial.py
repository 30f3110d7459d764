import dataclasses

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import nnls

from benchmarks.myelin_cases import lesion_contrast
from mri_pipelines import t2
from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.t2.methods.spatial import fit as spatial
from mri_pipelines.voxels import Status

OPTIONS = t2.T2MapOptions(te=0.008)
SMALL = t2.phantom((16, 18, 3), n_echoes=24, snr=200)


def myelin(fit):
    return t2.t2part(fit.distribution, OPTIONS.t2_range).myelin_fraction


def test_it_beats_the_lcurve_and_keeps_a_small_lesion():
    brain = t2.phantom((48, 56, 1), snr=100)
    fit = t2.spatial_t2map(brain.signal, OPTIONS, mask=brain.mask)
    wide = t2.T2PartOptions(myelin_window=(0, 0.04))  # the kinder window for the L-curve
    lcurve = t2.t2part(t2.t2map(brain.signal, OPTIONS).distribution, OPTIONS.t2_range, wide).myelin_fraction
    ours, theirs = (np.abs(values - brain.myelin_fraction)[brain.mask].mean() for values in (myelin(fit), lcurve))
    assert ours < 0.7 * theirs
    assert 0.7 < lesion_contrast(myelin(fit), brain) < 1.2
    assert np.abs(fit.flip_angle - brain.flip_angle)[brain.mask].mean() < 1.5
    np.testing.assert_array_equal(fit.status, brain.mask)


def test_it_minimises_the_stated_cost_with_each_voxels_own_basis(monkeypatch):
    monkeypatch.setattr(spatial, "_TOLERANCE", 1e-12)
    options, weight = dataclasses.replace(OPTIONS, n_t2=12, t2_range=(0.02, 0.5)), 0.3
    angles = np.array([[120.0, 140.0, 160.0], [150.0, 170.0, 190.0]])
    bases = [t2.epg_basis(16, angle, options) for angle in angles.flat]
    signal = np.array(
        [basis @ x for basis, x in zip(bases, np.random.default_rng(0).random((6, 12)) ** 4, strict=True)]
    )
    scales = signal.max(axis=1) / np.sin(np.radians(angles.ravel() / 2)) ** 3
    differences = np.array(
        [np.eye(6)[a] - np.eye(6)[b] for a, b in [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]]
    )
    matrix = np.vstack([block_diag(*bases), np.sqrt(weight) * np.kron(differences, np.eye(12))])
    best, _ = nnls(matrix, np.append(signal / scales[:, None], np.zeros(7 * 12)), maxiter=10_000)
    settings = t2.SpatialOptions(spatial_weight=weight, spatial_edge=np.inf)
    fit = t2.spatial_t2map(signal.reshape(2, 3, 16), options, settings, b1=angles)
    np.testing.assert_allclose(fit.distribution.ravel() / np.repeat(scales, 12), best, atol=2e-4)
    np.testing.assert_allclose(fit.weight, weight)


def test_the_weight_follows_the_noise_of_the_tissue_and_not_that_of_the_air():
    def weight(snr, mask):
        brain = t2.phantom((24, 28, 1), n_echoes=32, snr=snr)
        signal = np.pad(brain.signal, [(0, 24), (0, 0), (0, 0), (0, 0)])
        signal[24:] = np.random.default_rng(0).rayleigh(brain.noise_level, signal[24:].shape)
        inside = np.pad(brain.mask, [(0, 24), (0, 0), (0, 0)]) if mask else None
        angles = np.tile(brain.flip_angle, (2, 1, 1))
        return np.nanmax(t2.spatial_t2map(signal, OPTIONS, b1=angles, mask=inside).weight)

    masked = weight(200, True)
    assert weight(400, True) == pytest.approx(masked / 4, rel=0.15)
    assert weight(200, False) == pytest.approx(masked, rel=0.05)


def test_the_air_hardly_changes_the_brain():
    brain = t2.phantom((40, 48, 1), n_echoes=32, snr=100)
    masked, unmasked = (myelin(t2.spatial_t2map(brain.signal, OPTIONS, mask=mask)) for mask in (brain.mask, None))
    assert np.abs(masked - unmasked)[brain.mask].mean() < 5e-4


def test_threads_other_slices_and_scale_change_no_bit():
    whole = t2.spatial_t2map(SMALL.signal, OPTIONS, mask=SMALL.mask, threads=2)
    alone = t2.spatial_t2map(2.0**30 * SMALL.signal[:, :, 1], OPTIONS, mask=SMALL.mask[:, :, 1])
    np.testing.assert_array_equal(alone.distribution, 2.0**30 * whole.distribution[:, :, 1])
    np.testing.assert_array_equal(alone.flip_angle, whole.flip_angle[:, :, 1])


def test_bad_voxels_act_as_if_they_were_outside_the_mask():
    signal, mask = SMALL.signal.copy(), SMALL.mask.copy()
    signal[5, 5, 0, 3], signal[8, 9, 0, 0], signal[9, 5, 0], signal[:, :, 1] = np.nan, np.inf, 0, -1
    mask[5, 5, 0] = mask[8, 9, 0] = mask[9, 5, 0] = mask[:, :, 1] = False
    fit, expected = t2.spatial_t2map(signal, OPTIONS, mask=SMALL.mask), t2.spatial_t2map(signal, OPTIONS, mask=mask)
    np.testing.assert_array_equal(fit.distribution, expected.distribution)
    np.testing.assert_array_equal(fit.status == Status.BAD_DATA, SMALL.mask & ~mask)


@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (6, 5)])
def test_any_image_ends_with_a_status(shape):
    random = np.random.default_rng(0)
    for signal in (
        random.standard_normal((*shape, 9)),
        np.ones((*shape, 9)),
        10 ** random.uniform(-99, 99, (*shape, 9)),
    ):
        signal[0, 0] = np.abs(signal[0, 0])
        fit = t2.spatial_t2map(signal, OPTIONS)
        assert fit.status[0, 0] == Status.FITTED and (fit.distribution[fit.status == Status.FITTED] >= 0).all()
        np.testing.assert_array_equal(np.isfinite(fit.distribution).all(axis=2), fit.status == Status.FITTED)


def test_a_slice_that_does_not_converge_holds_no_measurement(monkeypatch):
    monkeypatch.setattr(spatial, "_SWEEPS", 3)
    with pytest.warns(InputWarning, match="did not converge"):
        fit = t2.spatial_t2map(SMALL.signal, OPTIONS, mask=SMALL.mask)
    assert np.isnan(fit.distribution).all() and (fit.status[SMALL.mask] == Status.NOT_CONVERGED).all()


def test_a_list_of_voxels_is_refused():
    with pytest.raises(InputError, match="needs an image"):
        t2.spatial_t2map(SMALL.signal[SMALL.mask], OPTIONS)
