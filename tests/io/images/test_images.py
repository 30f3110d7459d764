import gzip
import itertools
import warnings

import nibabel as nb
import numpy as np
import pytest
from nibabel.orientations import apply_orientation, inv_ornt_aff
from scipy.spatial.transform import Rotation

from mri_pipelines import InputError, InputWarning
from mri_pipelines.io.images.chunks import ChunkedImage, Layout
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.nifti import write_nifti
from mri_pipelines.io.images.reading import open_image, read_mask
from mri_pipelines.io.mat.files import write_mat
from mri_pipelines.io.results.derivatives import prefix_for

OBLIQUE = nb.affines.from_matvec(Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() * [-1, 2, 3], [90, -20, 7])
VALUES = np.random.default_rng(0).uniform(1, 1000, (5, 4, 3, 6))
GRID = Grid(VALUES.shape[:3], OBLIQUE)


def save(path, values, affine=OBLIQUE):
    nb.Nifti1Image(np.asarray(values, np.float32), affine).to_filename(path)
    return path


@pytest.mark.parametrize("kind", [nb.Nifti1Image, nb.Nifti2Image])
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", "<i2", ">i2", "u1", ">i4"])
@pytest.mark.parametrize("name", ["a.nii", "é b.NII.GZ"])
def test_images_read_as_nibabel_reads_them(kind, dtype, name, tmp_path):
    header = kind.header_class(endianness=">" if ">" in dtype else "<")
    kind(VALUES, OBLIQUE, header, dtype=dtype).to_filename(tmp_path / name)
    image, expected = open_image(tmp_path / name), nb.load(tmp_path / name)
    np.testing.assert_allclose(image.read(), expected.get_fdata(), rtol=1e-7)
    np.testing.assert_array_equal(image.grid.affine, expected.affine)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nibabel_reads_what_is_written(name, tmp_path):
    write_nifti(tmp_path / name, VALUES, GRID, metadata={"Units": "µm"})
    image = nb.load(tmp_path / name)
    np.testing.assert_array_equal(image.get_fdata(), VALUES.astype(np.float32))
    np.testing.assert_allclose([image.get_sform(), image.get_qform()], [OBLIQUE] * 2, atol=1e-5)
    assert open_image(tmp_path / name).metadata == {"Units": "µm"}


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kept", [0, 0.05, 0.5, 0.995])
def test_a_cut_off_file_is_refused_on_opening(name, kept, tmp_path):
    whole = save(tmp_path / name, VALUES).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(InputError, match=f"{name}.*cut off"):
        open_image(tmp_path / name)


def test_damage_within_a_compressed_file_is_found(tmp_path):
    damaged = bytearray(gzip.compress(save(tmp_path / "a.nii", VALUES).read_bytes(), 0))
    damaged[900] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(damaged)
    with pytest.raises(InputError, match="damaged"):
        open_image(tmp_path / "a.nii.gz").read()


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_damaged_headers_give_only_input_errors(compress, tmp_path):
    rng = np.random.default_rng(0)
    whole = np.frombuffer(save(tmp_path / "a.nii", VALUES).read_bytes(), np.uint8)
    refused = 0
    for _ in range(400):
        damaged = whole.copy()
        damaged[rng.integers(0, 352, 6)] = rng.choice([0, 1, 127, 128, 255], 6)
        (tmp_path / "b.nii").write_bytes(compress(damaged.tobytes()))
        try:
            with warnings.catch_warnings(action="ignore"):
                image = open_image(tmp_path / "b.nii")
                assert image.read().size <= len(whole)
                write_nifti(tmp_path / "c.nii", image.read(), image.grid)
        except InputError:
            refused += 1
    assert 20 < refused < 380


def test_disagreeing_affines_warn_and_the_sform_wins(tmp_path):
    image = nb.Nifti1Image(VALUES, OBLIQUE)
    image.set_qform(np.eye(4), 1)
    image.to_filename(tmp_path / "a.nii")
    with pytest.warns(InputWarning, match="qform and sform"):
        assert open_image(tmp_path / "a.nii").grid.matches(GRID)


def test_complex_images_are_refused(tmp_path):
    nb.Nifti1Image(VALUES + 1j, OBLIQUE).to_filename(tmp_path / "a.nii")
    with pytest.raises(InputError, match="magnitude"):
        open_image(tmp_path / "a.nii")


@pytest.mark.filterwarnings("ignore:.*reoriented")
def test_a_mask_is_reoriented_from_every_axis_order(tmp_path):
    mask = VALUES[..., 0] > 500
    for axes, signs in itertools.product(itertools.permutations(range(3)), itertools.product([1, -1], repeat=3)):
        turn = np.column_stack([axes, signs])
        save(
            tmp_path / "m.nii", 255 * apply_orientation(mask, turn)[..., None], OBLIQUE @ inv_ornt_aff(turn, mask.shape)
        )
        np.testing.assert_array_equal(read_mask(tmp_path / "m.nii", GRID), mask)


def test_a_mask_of_the_scans_shape_is_matched_by_index_on_request(tmp_path):
    mask = VALUES[..., 0] > 500
    with pytest.warns(InputWarning, match="by voxel index"):
        found = read_mask(save(tmp_path / "m.nii", mask, np.eye(4)), Grid(mask.shape, OBLIQUE), by_index=True)
    assert np.array_equal(found, mask)
    with pytest.raises(InputError, match=r"one space\.$"):
        read_mask(tmp_path / "m.nii", Grid((5, 4, 2), OBLIQUE), by_index=True)


def test_a_mask_elsewhere_is_refused_or_resampled_on_request(tmp_path):
    mask = VALUES[..., 0] > 500
    shifted = save(tmp_path / "m.nii", mask, OBLIQUE @ nb.affines.from_matvec(np.eye(3), [1, 0, 0]))
    with pytest.raises(InputError, match=r"m\.nii has 5 × 4 × 3 voxels of 1 × 2 × 3 mm.*resample_mask.*mask_by_index"):
        read_mask(shifted, GRID)
    with pytest.warns(InputWarning, match="resampled"):
        resampled = read_mask(shifted, GRID, resample=True)
    np.testing.assert_array_equal(resampled, np.concatenate([np.zeros((1, 4, 3)), mask[:-1]]))


@pytest.mark.parametrize(("values", "message"), [(np.zeros(GRID.shape), "no voxel"), (VALUES, "6 volumes")])
def test_unusable_masks_are_refused(values, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_mask(save(tmp_path / "m.nii", values), GRID)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_mat_images_and_one_slice_masks(version, tmp_path):
    write_mat(tmp_path / "a.mat", {"te": 0.01, "image": VALUES[:, :, :1], "mask": VALUES[:, :, 0, 0] > 500}, version)
    image = open_image(tmp_path / "a.mat")
    np.testing.assert_array_equal(image.read(), VALUES[:, :, :1])
    np.testing.assert_array_equal(read_mask(tmp_path / "a.mat", image.grid), VALUES[:, :, :1, 0] > 500)


@pytest.mark.parametrize("whole_slices", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_chunks_make_up_the_masked_image(whole_slices, seed, tmp_path):
    rng = np.random.default_rng(seed)
    values = rng.random((3, 2, 7, 2))
    mask = (rng.random((3, 2, 7)) < 0.3) & (rng.random(7) < 0.6)
    mask[1, 1, seed % 7] = True
    Layout.divide(Grid(mask.shape), mask, seed + 1, whole_slices=whole_slices).save(tmp_path / "layout.nii")
    layout = Layout.load(tmp_path / "layout.nii")
    assert len(layout.positions) <= seed + 1
    assert all(mask.ravel("F")[positions].any() for positions in layout.positions)
    paths = layout.split([(1, values[..., 1]), (0, values[..., 0])], 2, tmp_path / "c", dtype=float)
    merged = ChunkedImage(layout, paths)
    np.testing.assert_array_equal(merged.read(), values if whole_slices else values * mask[..., None])
    np.testing.assert_array_equal(merged.voxel((1, 1, seed % 7)), values[1, 1, seed % 7])


@pytest.mark.parametrize(
    ("names", "prefix"),
    [
        (["sub-01_run-2_echo-1_part-mag_MESE.nii.gz", "sub-01_run-2_echo-10_part-mag_MESE.nii.gz"], "sub-01_run-2"),
        (["scan_e1.nii", "scan_e10.nii", "scan_e2.nii"], "scan"),
        (["brain.v2.PAR"], "brain.v2"),
        (["1.nii", "2.nii"], "scan"),
    ],
)
def test_results_are_named_after_the_scan(names, prefix):
    assert prefix_for(names) == prefix
