import warnings

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from benchmarks.denoising import bundles, dwidenoise, echoes, scores, tissue
from mri_pipelines import InputError, diffusion, interfaces
from mri_pipelines.checks import recorded_verdicts
from mri_pipelines.errors import CheckWarning, InputWarning
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.kernels.preprocessing.marchenko_pastur import expected_range
from mri_pipelines.preprocessing.denoising import denoise
from tests.scans import save

pytestmark = pytest.mark.filterwarnings("error::mri_pipelines.errors.InputWarning")


@pytest.mark.parametrize(("rows", "columns"), [(3, 120), (7, 48), (30, 124), (100, 124), (60, 60)])
def test_the_range_of_noises_eigenvalues_is_that_of_random_matrices(rows, columns):
    squares = (
        np.linalg.svd(np.random.default_rng(0).normal(size=(20_000 // rows**2 + 20, rows, columns)), compute_uv=False)
        ** 2
    )
    assert expected_range(rows, columns) == pytest.approx(np.ptp(squares, axis=1).mean(), rel=0.06)


@pytest.mark.parametrize(
    ("make", "arguments", "most_error"),
    [
        (bundles, ((24, 24, 6), 1, 6), 0.65),
        (bundles, ((40, 40, 1), 1, 6), 0.65),
        (bundles, ((16, 16, 2), 2, 30), 0.45),
        (tissue, ((12, 12, 6), 1, 12), 0.8),
        (tissue, ((12, 12, 6), 1, 30), 0.6),
        (tissue, ((20, 20, 1), 2, 30), 0.6),
        (tissue, ((9, 9, 5), 3, 32), 0.6),  # 103 volumes in patches of 125 voxels
        (tissue, ((9, 9, 5), 2, 58), 0.55),  # 124
        (tissue, ((9, 9, 5), 1, 117), 0.55),  # 125
        (tissue, ((10, 10, 7), 3, 94), 0.5),  # 301
        (tissue, ((6, 4, 2), 3, 90), 0.65),  # six times as many volumes as voxels
        (echoes, ((30, 36, 3), 8), 0.6),
        (echoes, ((40, 48, 1), 32), 0.4),
        (echoes, ((40, 48, 1), 64, 1000), 0.45),
    ],
)
def test_the_true_level_is_found_and_noise_is_removed_in_silence(make, arguments, most_error):
    scan = make(*arguments)
    level, error = scores(scan, *denoise(scan.noisy, mask=scan.mask))
    assert level == pytest.approx(1, abs=0.1)
    assert error < most_error


@pytest.mark.parametrize("surroundings", ["air", "air without a mask", "zeros", "not a number"])
def test_what_surrounds_the_head_does_not_lower_the_level_at_its_edge(surroundings):
    scan = bundles((28, 28, 3), 1, 30)
    values, mask = scan.noisy.copy(), scan.mask if surroundings == "air" else None
    if "air" not in surroundings:
        values[~scan.mask] = 0 if surroundings == "zeros" else np.nan
    denoised, noise = denoise(values, mask=mask)
    where = scan.mask if "without" in surroundings else scan.mask & ~ndimage.binary_erosion(scan.mask, [[[1]]] * 3)
    assert np.median(noise[where]) == pytest.approx(scan.noise_level, rel=0.07)
    if "without" not in surroundings:
        np.testing.assert_array_equal(denoised[~scan.mask], values[~scan.mask])
        np.testing.assert_array_equal(noise[~scan.mask], 0 if surroundings == "air" else np.nan)


def test_a_thin_mask_borrows_the_tissue_around_it():
    scan, line = tissue((12, 12, 6), 1, 30), np.zeros((12, 12, 6), bool)
    line[:, 5, 3] = True
    denoised, noise = denoise(scan.noisy, mask=line)
    np.testing.assert_array_equal(denoised, np.where(line[..., None], denoise(scan.noisy)[0], scan.noisy))
    assert np.median(noise[line]) == pytest.approx(scan.noise_level, rel=0.1)


def test_a_level_that_varies_across_the_image_is_followed():
    scan, levels = tissue((30, 10, 5), 1, 40), np.linspace(10, 40, 30)
    noise = denoise(scan.clean + levels[:, None, None, None] * np.random.default_rng(0).normal(size=scan.clean.shape))[
        1
    ]
    np.testing.assert_allclose(noise.mean(axis=(1, 2))[2:-2], levels[2:-2], rtol=0.1)


@pytest.mark.parametrize("extra", ["a copy", "a blank", "a trace image"])
def test_a_volume_without_noise_of_its_own_does_not_hide_that_of_the_rest(extra):
    scan = tissue((10, 10, 5), 1, 30)
    trace = np.exp(np.log(scan.noisy[..., 1:16]).mean(axis=3))
    volume = {"a copy": scan.noisy[..., 0], "a blank": 0 * trace, "a trace image": trace}[extra]
    denoised, noise = denoise(np.concatenate([scan.noisy, volume[..., None]], axis=3))
    level, error = scores(scan, denoised[..., :-1], noise)
    assert level == pytest.approx(1, abs=0.1) and error < 0.6


def test_images_without_noise_are_left_as_they_are():
    clean = bundles((16, 16, 2), 1, 30).clean
    with warnings.catch_warnings(action="ignore", category=CheckWarning):  # little is removed
        np.testing.assert_allclose(denoise(clean, mask=clean.any(axis=3))[0], clean, atol=0.05)
    constant = np.full((6, 6, 1, 8), 3, np.int16)
    np.testing.assert_allclose(denoise(constant)[0], constant)


def test_anisotropy_comes_nearer_the_truth_and_is_not_blurred_away():
    scan, xps = tissue((14, 14, 6), 1, 30, snr=20), diffusion.phantom((1, 1, 1), shells=[1000], n_directions=30).xps
    true, noisy, found = (diffusion.dti(dwi, xps).fa for dwi in (scan.clean, scan.noisy, denoise(scan.noisy)[0]))
    assert np.abs(found - true).mean() < np.abs(noisy - true).mean()
    assert found[true > 0.5].mean() == pytest.approx(true[true > 0.5].mean(), abs=0.025)


def test_threads_order_in_memory_and_scale_change_no_bit():
    values = tissue((11, 13, 8), 1, 20).noisy
    denoised, noise = denoise(values)
    for other, scale, threads in ((values, 1, 3), (np.asfortranarray(values), 1, 1), (values / 2**40, 2**40, 1)):
        found = denoise(other, threads=threads)
        np.testing.assert_array_equal(found[0] * scale, denoised)
        np.testing.assert_array_equal(found[1] * scale, noise)


def zero_filled(values):
    wide = np.fft.irfft(np.fft.rfft(values, axis=0), 2 * len(values), axis=0)
    return 4 * np.fft.irfft(np.fft.rfft(wide, axis=1), 2 * values.shape[1], axis=1)


@pytest.mark.parametrize(
    "spoiled",
    [
        lambda: zero_filled(tissue((7, 7, 5), 3, 32).noisy),
        lambda: zero_filled(tissue((8, 8, 5), 1, 30).noisy),
        lambda: ndimage.uniform_filter(tissue((12, 12, 8), 1, 30).noisy, (2, 2, 2, 1)),
        lambda: tissue((12, 12, 8), 1, 6).noisy,
    ],
)
def test_interpolated_images_and_too_few_volumes_fail_the_check(spoiled):
    with pytest.warns(CheckWarning, match="denoise-little-removed.*interpolated.*too few volumes"):
        denoise(spoiled())


def test_voxels_without_neighbours_are_left_and_counted():
    values = np.zeros((8, 8, 1, 10))
    values[2:5, 3, 0] = np.random.default_rng(0).uniform(1, 2, (3, 10))
    with pytest.warns(InputWarning, match="3 voxels have too few neighbours"):
        denoised, noise = denoise(values)
    np.testing.assert_array_equal(denoised, values)
    assert np.isnan(noise).all()


@pytest.mark.parametrize(
    ("shape", "message"), [((9, 9, 9, 3), "4 volumes"), ((4, 3, 2, 30), "25 voxels"), ((9, 9, 9), "x, y, z, volumes")]
)
def test_a_scan_that_is_too_small_is_refused(shape, message):
    with pytest.raises(InputError, match=message):
        denoise(np.ones(shape))


def test_the_error_is_less_than_mrtrixs(program):
    program("dwidenoise")
    for scan in (tissue((9, 9, 5), 3, 32), bundles((16, 16, 5), 1, 30)):
        ours, theirs = (
            scores(scan, *denoise(scan.noisy, mask=scan.mask)),
            scores(scan, *dwidenoise(scan.noisy, scan.mask)),
        )
        assert ours[0] == pytest.approx(theirs[0], rel=0.1) and ours[1] < theirs[1]


def test_a_real_brain_with_nearly_as_many_volumes_as_a_patch_has_voxels(reference):
    values = nb.load(reference / "diffusion/brain3shell.nii.gz").get_fdata()
    denoised, noise = denoise(values)
    assert np.median(noise) == pytest.approx(14.3, rel=0.1)  # MRtrix's
    assert 0.6 < (values - denoised).std() / np.median(noise) < 1


@pytest.mark.parametrize("shape", [(13, 11, 8), (14, 13, 1)])
def test_the_interface_gives_the_same_and_keeps_bad_voxels_to_themselves(tmp_path, monkeypatch, shape):
    monkeypatch.chdir(tmp_path)
    scan = bundles(shape, 1, 15)
    values, bad = scan.noisy.copy(), (np.array([6, 4, 5]), np.array([5, 6, 4]), np.zeros(3, int))
    values[6, 5, 0, 3], values[4, 6, 0], values[5, 4, 0, 0] = np.nan, 0, -1
    files = [save(tmp_path / "first.nii", values[..., :5]), save(tmp_path / "second.nii", values[..., 5:])]
    inputs = {"in_files": files, "mask_file": save(tmp_path / "mask.nii", scan.mask), "baselines": [0]}
    outputs = interfaces.Denoise(**inputs, num_threads=2).run().outputs
    denoised, noise = (nb.load(path).get_fdata() for path in (outputs.out_file, outputs.noise))
    np.testing.assert_array_equal(denoised[bad], values[bad])
    assert np.isnan(noise[bad]).all() and np.isnan(noise).sum() == 3 and np.isnan(denoised).sum() == 1
    for found, wanted in zip((denoised, noise), denoise(values, mask=scan.mask, baselines=[0]), strict=True):
        np.testing.assert_array_equal(found, wanted)
    assert [verdict.failed for verdict in recorded_verdicts(open_image(outputs.out_file).metadata)] == [False]
    with pytest.raises(InputError, match="only 16 volumes"):
        interfaces.Denoise(**inputs | {"baselines": [16]}).run()
