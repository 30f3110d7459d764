"""What QTI and the gamma fit have in common: their phantom, their refusals, their checks and bad voxels."""

import numpy as np
import pytest

from mri_pipelines import InputError, diffusion
from mri_pipelines.diffusion.pool_phantom import ALIGNED, CROSSING, DISPERSED, MIXED_SIZES
from mri_pipelines.voxels import Status
from mri_pipelines.xps import Xps, powder_average
from tests.btensors import air, protocol, series

pytestmark = pytest.mark.filterwarnings("error::mri_pipelines.InputWarning")
both = pytest.mark.parametrize("fit", [diffusion.qti, diffusion.gamma], ids=["qti", "gamma"])
SCAN = diffusion.btensor_phantom((14, 14, 1))


def test_the_phantoms_truth():
    truth = {tissue: [m[SCAN.tissues == tissue][0] for m in (SCAN.fa, SCAN.ufa, SCAN.mki)] for tissue in range(1, 5)}
    fibre = 1.35 / np.sqrt(1.7**2 + 2 * 0.35**2)
    np.testing.assert_allclose(truth[ALIGNED], [fibre, fibre, 0], atol=1e-9)
    np.testing.assert_allclose(truth[CROSSING], [0.675 / np.sqrt(2 * 1.025**2 + 0.35**2), fibre, 0], atol=1e-9)
    np.testing.assert_allclose(truth[DISPERSED], [0, fibre, 0], atol=2e-3)
    np.testing.assert_allclose(truth[MIXED_SIZES], [0, 0, 0.75], atol=1e-9)


@both
def test_microscopic_anisotropy_is_told_from_a_spread_of_sizes(fit):
    maps = fit(SCAN.dwi, SCAN.xps)
    for tissue in (ALIGNED, CROSSING, DISPERSED):
        assert np.median((maps.ufa - SCAN.ufa)[SCAN.tissues == tissue]) == pytest.approx(0, abs=0.06)
        assert np.median(maps.mki[SCAN.tissues == tissue]) < 0.15
    spheres = SCAN.tissues == MIXED_SIZES
    assert np.median(maps.mka[spheres]) < 0.1 and np.median(maps.mki[spheres]) == pytest.approx(0.75, abs=0.2)
    assert np.median(maps.md[SCAN.mask]) == pytest.approx(0.8e-3, rel=0.03)


@both
def test_threads_and_chunks_change_no_bit(fit):
    signals = np.resize(SCAN.dwi, (700, SCAN.xps.n))
    whole, threaded = fit(signals, SCAN.xps), fit(np.asfortranarray(signals), SCAN.xps, threads=3)
    parts = [fit(part, SCAN.xps) for part in np.split(signals, [1, 4, 331])]
    for name, values in vars(whole).items():
        if values is not None:
            np.testing.assert_array_equal(getattr(threaded, name), values)
            np.testing.assert_array_equal(np.concatenate([getattr(part, name) for part in parts]), values)


@both
def test_bad_voxels_are_nan_and_those_outside_the_mask_zero(fit):
    signals = np.tile(SCAN.dwi[4, 4, 0], (8, 1))
    signals[1, 7], signals[2, 60], signals[3], signals[4], signals[5] = np.nan, np.inf, 0, -5, 100
    signals[6] = np.exp(SCAN.xps.bvals / 3000)
    maps = fit(signals, SCAN.xps, mask=np.arange(8) < 7)
    assert maps.status.tolist() == [Status.FITTED, *[Status.BAD_DATA] * 6, Status.OUTSIDE_MASK]
    for values in (maps.ufa, maps.md, maps.mkt, maps.s0, maps.residual):
        assert np.isfinite(values[0]) and np.isnan(values[1:7]).all() and values[7] == 0


@both
@pytest.mark.parametrize(("snr", "coils"), [(8, 1), (20, 32), (np.inf, 1)])
def test_a_sound_scan_in_much_air_passes_the_checks(fit, snr, coils):
    scan = diffusion.btensor_phantom((8, 8, 1), snr=snr)
    maps = fit(np.concatenate([scan.dwi[scan.mask], air(600, scan.xps.n, coils)]), scan.xps)
    assert (maps.status[: scan.mask.sum()] == Status.FITTED).all()


@both
def test_shapes_given_to_the_wrong_series_are_noticed(fit):
    scan = diffusion.btensor_phantom((8, 8, 1), b_deltas=(1, -0.5))
    with pytest.warns(UserWarning, match="shapes-reversed"):
        fit(np.roll(scan.dwi, scan.xps.n // 2, axis=-1), scan.xps, mask=np.isin(scan.tissues, (CROSSING, DISPERSED)))


@both
def test_b_values_too_low_for_the_tissue_are_noticed(fit):
    with pytest.warns(UserWarning, match="weak-weighting"):
        fit(np.tile(np.exp(-1e-4 * SCAN.xps.bvals), (10, 1)), SCAN.xps)


@both
def test_series_of_slightly_unlike_echo_times_get_their_own_s0(fit):
    scan = diffusion.btensor_phantom((2, 2, 1), snr=np.inf)
    later = scan.xps.s_ind == 2
    with pytest.warns(UserWarning, match="echo time varies"):
        maps = fit(scan.dwi * np.where(later, 0.9, 1), scan.xps.with_fields(te=np.where(later, 0.098, 0.09)))
    np.testing.assert_allclose(maps.mka, fit(scan.dwi, scan.xps).mka, atol=0.02)


@both
def test_no_b0_volume_is_needed(fit):
    kept = SCAN.xps.bvals > 0
    maps = fit(SCAN.dwi[SCAN.tissues == DISPERSED][:, kept], SCAN.xps.subsample(kept))
    assert np.median(maps.ufa) == pytest.approx(SCAN.ufa.max(), abs=0.06)


def in_one_plane():
    angles = np.linspace(0, np.pi, 20, endpoint=False)
    bvecs = np.tile(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), (3, 1))
    return Xps.merge(Xps.from_gradients(np.repeat([0, 1000, 2000], 20), bvecs, shape) for shape in (1, 0))


def one_uneven_shell():
    xps = protocol(1, 0, volumes={0: 1, 1000: 40})
    return Xps.from_btensors(xps.bt * np.random.default_rng(0).uniform(0.95, 1.05, (xps.n, 1)))


@both
@pytest.mark.parametrize(
    ("xps", "message"),
    [
        (protocol(1, 0, volumes={0: 1, 2000: 40}), "Too few shells.*40 linear at b = 2000.*Acquire b = 0 and two"),
        (one_uneven_shell(), "Too few shells"),
        (protocol(-0.5), "Too few shapes.*planar.*Acquire linear"),
        (protocol(0), "Too few shapes.*spherical"),
        (protocol(0.5, -0.5), "Too few shapes"),
        (Xps.merge([series(1, {0: 1, 1000: 2, 2000: 3}), series(0, {0: 1, 2000: 9})]), "Too few directions.*Acquire"),
        (in_one_plane(), "Too few directions.*Acquire"),
        (protocol(1, 0).with_fields(te=np.repeat([0.06, 0.12], 43)), "one echo time"),
        (Xps(b=[0, 1e9, 2e9]), "shape of each b-tensor"),
    ],
)
def test_an_acquisition_that_does_not_suit_is_refused(fit, xps, message):
    with pytest.raises(InputError, match=message):
        fit(np.ones(xps.n), xps)


def test_each_model_refuses_what_only_the_other_takes():
    with pytest.raises(InputError, match="Too few shapes"):
        diffusion.gamma(np.ones(43), protocol(1))
    with pytest.raises(InputError, match="powder average"):
        diffusion.qti(np.ones(10), powder_average(None, SCAN.xps).xps)


@both
def test_the_image_must_have_the_acquisitions_volumes(fit):
    with pytest.raises(InputError, match="95 volumes, but the acquisition describes 96"):
        fit(SCAN.dwi[..., 1:], SCAN.xps)
