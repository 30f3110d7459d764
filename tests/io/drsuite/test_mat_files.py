"""DRSuite's MAT files."""

import hdf5storage
import mat73
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.io.drsuite import mat_files as drsuite
from mri_pipelines.io.drsuite.variables import Geometry, axis_fields
from mri_pipelines.io.mat.files import read_mat, write_mat
from mri_pipelines.spectrum import Axis

AXES = (
    Axis("D", "um2/ms", np.linspace(0.1, 3, 4), "linear"),
    Axis("T_2", "ms", np.geomspace(10, 300, 6), "log"),
)
IMAGE = {"data": np.ones((7, 2, 3)), "spatial_dim": [2, 3], "resolution": [1, 1, 2], "transform": np.eye(4)}
INFO = {"K": np.ones((7, 4, 6)), "spectral_dim": [4, 6], "axes": [axis_fields(axis) for axis in AXES]}


def geometry(*spatial_dim):
    return Geometry(spatial_dim, np.array([1.0, 2.0, 3.0]), np.eye(4))


@pytest.fixture
def saved(tmp_path):
    def save(variables, version="7.3"):
        write_mat(tmp_path / "a.mat", {name: value for name, value in variables.items() if value is not ...}, version)
        return tmp_path / "a.mat"

    return save


@pytest.mark.parametrize("spatial_dim", [(2, 3, 5), (2, 3), (2, 3, 1), (5, 1), (1, 1, 2)])
def test_images_are_stored_with_the_measurements_first(tmp_path, spatial_dim):
    data = np.random.default_rng(0).random((*geometry(*spatial_dim).shape, 7))
    drsuite.write_imgfile(tmp_path / "a.mat", data, geometry(*spatial_dim))
    stored = hdf5storage.loadmat(str(tmp_path / "a.mat"))["data"]
    assert_array_equal(stored[4], data[..., 4].reshape(spatial_dim), strict=True)
    image = drsuite.open_imgfile(tmp_path / "a.mat")
    assert_array_equal(image.read(), data, strict=True)
    assert_array_equal(np.stack(list(image.slices()), 2), data, strict=True)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_trailing_axes_that_matlab_drops_are_restored(saved, version):
    image = drsuite.open_imgfile(saved(IMAGE | {"data": np.ones((7, 2)), "spatial_dim": [2, 1, 1]}, version))
    assert image.read().shape == (2, 1, 1, 7)
    masks = drsuite.read_spectmaskfile(saved({"spec_mask": np.eye(4, 6), "num_comp": 1}, version), (4, 6))
    assert_array_equal(masks, [np.eye(4, 6)])


@pytest.mark.parametrize("spatial_dim", [(2, 3, 5), (2, 3)])
@pytest.mark.parametrize("axes", [AXES, AXES[1:]])
def test_independent_readers_understand_our_spectra(tmp_path, axes, spatial_dim):
    path, shape, points = tmp_path / "a.mat", geometry(*spatial_dim).shape, drsuite.spectral_shape(axes)
    spectra = np.random.default_rng(0).random(shape + points)
    with drsuite.create_spect_imagefile(path, axes, geometry(*spatial_dim)) as writer:
        for z in range(shape[2]):
            writer.add_slice(spectra[:, :, z], np.full(shape[:2], z), np.ones(shape[:2]), 0.5)
    expected = np.moveaxis(spectra, (0, 1, 2), (-3, -2, -1)).reshape(points + spatial_dim)
    first, second = hdf5storage.loadmat(str(path)), mat73.loadmat(path)
    for read in (first, second):
        assert_array_equal(read["spectral_image"], expected, strict=True)
        assert read["dc_offset"].shape == spatial_dim and read["dc_offset"].max() == shape[2] - 1
        assert read["cost"] == 0.5 * shape[2]
    assert first["axes"].dtype.names == ("type", "sample", "spacing", "unit", "name")
    assert first["axes"][0, 0]["sample"].shape == (points[0], 1)
    assert [entry["name"].item() for entry in first["axes"][0]] == [a.name for a in axes] + [*"xyz"[: len(spatial_dim)]]
    assert_array_equal(drsuite.open_spect_imagefile(path).read(), spectra, strict=True)


def test_dictionaries_masks_and_colours_come_back(tmp_path):
    path, random = tmp_path / "a.mat", np.random.default_rng(0).random
    drsuite.write_spect_infofile(path, dictionary := random((7, 4, 6)), AXES)
    found, axes = drsuite.read_spect_infofile(path)
    assert_array_equal(found, dictionary)
    assert [(axis.name, axis.unit, axis.spacing) for axis in axes] == [("D", "um2/ms", "linear"), ("T_2", "ms", "log")]
    drsuite.write_spatmaskfile(path, mask := random((2, 3, 1)) > 0.5)
    assert_array_equal(drsuite.read_spatmaskfile(path, (2, 3, 1)), mask, strict=True)
    drsuite.write_spectmaskfile(path, masks := random((3, 4, 6)) > 0.5)
    assert read_mat(path)["spec_mask"].shape == (4, 6, 3)
    assert_array_equal(drsuite.read_spectmaskfile(path, (4, 6)), masks, strict=True)
    drsuite.write_colorfile(path, colors := random((4, 3)))
    assert_array_equal(drsuite.read_colorfile(path, 2), colors[:2])


def test_unreadable_labels_get_defaults_and_the_spacing_of_the_samples(saved):
    path = saved(INFO | {"axes": [{"sample": axis.samples} for axis in AXES]})
    with pytest.warns(InputWarning, match="axes"):
        _, axes = drsuite.read_spect_infofile(path)
    assert [(axis.name, axis.spacing) for axis in axes] == [("axis 1", "linear"), ("axis 2", "log")]


def test_a_transform_places_the_grid_only_if_it_has_the_voxel_sizes():
    assert geometry(2, 3).grid.space == 0
    assert_array_equal(geometry(2, 3).grid.voxel_sizes, [1, 2, 3])
    affine = np.array([[0, 2, 0, 5], [-1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1.0]])
    assert_array_equal(Geometry((2, 3), np.array([1.0, 2.0, 3.0]), affine).grid.affine, affine)


@pytest.mark.parametrize(
    ("read", "variables", "message"),
    [
        (drsuite.open_imgfile, IMAGE | {"data": ...}, "no variable 'data'"),
        (drsuite.open_imgfile, IMAGE | {"transform": ...}, "no variable 'transform'"),
        (drsuite.open_imgfile, IMAGE | {"data": np.ones((2, 3, 7))}, "data is 2 x 3 x 7, but spatial_dim is 2 x 3"),
        (drsuite.open_imgfile, IMAGE | {"data": np.ones((7, 2, 3), complex)}, "complex"),
        (drsuite.open_imgfile, IMAGE | {"spatial_dim": [2.5, 3]}, "whole numbers"),
        (drsuite.open_imgfile, IMAGE | {"resolution": [0, 1, 1]}, "positive voxel sizes"),
        (drsuite.open_imgfile, IMAGE | {"transform": np.eye(3)}, "transform is 3 x 3"),
        (drsuite.read_spect_infofile, INFO | {"K": np.ones((7, 6, 4))}, "K is 7 x 6 x 4, but spectral_dim is 4 x 6"),
        (drsuite.read_spect_infofile, INFO | {"K": np.full((7, 4, 6), np.nan)}, "K holds 168 NaN"),
        (drsuite.read_spect_infofile, INFO | {"spectral_dim": [6, 4]}, "axes has 4 x 6 samples"),
        (drsuite.read_spect_infofile, INFO | {"axes": "D"}, "struct array"),
        (lambda path: drsuite.read_spatmaskfile(path, (2, 3, 1)), {"im_mask": np.ones((3, 2))}, "im_mask is 3 x 2"),
        (lambda path: drsuite.read_spatmaskfile(path, (2, 3, 1)), {"im_mask": np.zeros((2, 3))}, "im_mask is empty"),
        (lambda path: drsuite.read_spectmaskfile(path, (4,)), {"spec_mask": np.eye(4), "num_comp": 2}, "be 4 x 2"),
        (lambda path: drsuite.read_colorfile(path, 4), {"color": np.ones((4, 3))}, "must be 3 x 4"),
        (lambda path: drsuite.read_colorfile(path, 1), {"color": np.full((3, 1), 255)}, "from 0 to 1"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_and_the_cause(saved, read, variables, message):
    with pytest.raises(InputError, match=rf"a\.mat: .*{message}"):
        read(saved(variables))
