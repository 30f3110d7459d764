"""MRtrix's images against MRtrix's own conversions, and the formats for which a converter is named."""

import subprocess

import nibabel as nb
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mri_pipelines import InputError
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.xps import read_scan_xps
from mri_pipelines.io.images.reading import open_image, read_mask
from tests.scans import save

VALUES = np.random.default_rng(0).integers(0, 120, (5, 4, 3, 2)).astype(np.float32)
AFFINE = nb.affines.from_matvec(Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix() * [-1, 2, 3], [10, -20, 5])


@pytest.fixture
def convert(tmp_path, program):
    def mrconvert(name, *options, source=None):
        source = source or save(tmp_path / "source.nii", VALUES, AFFINE)
        subprocess.run([program("mrconvert"), "-quiet", source, tmp_path / name, *options], check=True)
        return tmp_path / name

    return mrconvert


@pytest.mark.parametrize(
    ("name", "strides", "datatype"),
    [
        ("a.mif", "1,2,3,4", "float32le"),
        ("a.mif", "-2,-3,4,1", "float64be"),
        ("a.mif", "3,-1,2,-4", "int16be"),
        ("a.mif.gz", "-4,3,-1,2", "uint8"),
        ("a.mif.gz", "2,4,-3,-1", "uint32le"),
    ],
)
def test_any_strides_give_what_mrconvert_gives(name, strides, datatype, convert):
    path = convert(name, "-strides", strides, "-datatype", datatype)
    image, theirs = open_image(path), nb.load(convert("theirs.nii", source=path))
    # mrconvert reverses the volumes of the NIfTI file where their stride is negative. The source shows their order.
    np.testing.assert_array_equal(np.sort(image.read()), np.sort(theirs.dataobj))
    np.testing.assert_allclose(image.grid.affine, theirs.affine, atol=1e-5)
    source = open_image(path.with_name("source.nii"))
    np.testing.assert_array_equal(image.grid.reoriented(image.read()[..., 1], source.grid), VALUES[..., 1])


def test_scaled_values_and_masks_of_bits(convert, tmp_path):
    np.testing.assert_array_equal(
        open_image(convert("a.mif", "-datatype", "int16", "-scaling", "-3,0.5")).read(), VALUES
    )
    source = save(tmp_path / "mask.nii", VALUES[..., 0] > 60, AFFINE)
    for name in ("mask.mif", "mask.mif.gz"):
        found = read_mask(convert(name, "-datatype", "bit", source=source), open_image(source).grid)
        np.testing.assert_array_equal(found, VALUES[..., 0] > 60)


def test_times_in_the_header_serve_as_a_sidecar(convert):
    path = convert("a.mif", "-set_property", "EchoTime", "0.01,0.02", "-set_property", "RepetitionTime", "variable")
    assert read_scan_xps(Scan((path,))).te.tolist() == [0.01, 0.02]
    path.with_suffix(".json").write_text('{"echotime": 0.5}')
    assert read_scan_xps(Scan((path,))).te.tolist() == [0.5, 0.5]
    with pytest.raises(InputError, match="EchoTime as 'variable'"):
        read_scan_xps(Scan((convert("joined.mif", "-set_property", "EchoTime", "variable"),)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"mrtrix image", b"mrtrix track", "not an MRtrix image"),
        (b"END", b"EN", "cut off"),
        (b"dim: 5,4,3,2", b"dim: 5,4,3,9", "does not hold"),
        (b"dim: 5,4,3,2", b"dim: 5,4,3", "damaged"),
        (b"dim: 5,4,3,2", b"dim: 99999,99999,3,2", "over the limit"),
        (b"layout", b"lay", "damaged"),
        (b"Float32LE", b"CFloat32LE", "magnitude"),
        (b"file: .", b"file: values.dat", "other files"),
        (b"vox:", b"dw_scheme: 0,0,1,1000\nvox:", "1 rows"),
    ],
)
def test_damage_is_named(old, new, message, convert):
    path = convert("a.mif")
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=rf"a\.mif.*{message}"):
        open_image(path).gradients()


@pytest.mark.parametrize(
    ("file", "given", "converter"),
    [
        ("dwi.nrrd", "dwi.nrrd", "DWIConvert"),
        ("dwi.nhdr", "dwi.nhdr", "DWIConvert"),
        ("study/7/acqp", "study", "BrkRaw"),
        ("study/7/method", "study/7", "BrkRaw"),
        ("7/pdata/1/2dseq", "7/pdata/1/2dseq", "BrkRaw"),
    ],
)
def test_a_converter_is_named_for_other_formats(file, given, converter, tmp_path):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("content")
    with pytest.raises(InputError, match=converter):
        open_image(tmp_path / given)


@pytest.mark.parametrize("datatype", ["float32le", "float64be", "int16le"])
def test_a_scaling_in_the_header_counts_where_it_does_in_mrtrix(datatype, convert):
    path = convert("a.mif", "-datatype", datatype)
    path.write_bytes(path.read_bytes().replace(b"command_history:", b"scaling: 1,2\nc: ", 1))
    expected = nb.load(convert("b.nii", "-datatype", "float32", source=path)).get_fdata()
    np.testing.assert_array_equal(open_image(path).read(), expected)
    assert np.array_equal(expected, VALUES) == datatype.startswith("float")


@pytest.mark.parametrize("sizes", [b"1,2    ", b"0,2,3,1", b"1,nan,3"])
def test_voxel_sizes_are_not_made_up(sizes, convert):
    path = convert("a.mif", "-vox", "1,2,3,1")
    path.write_bytes(path.read_bytes().replace(b"vox: 1,2,3,1", b"vox: " + sizes))
    with pytest.raises(InputError, match=r"a\.mif.*voxel sizes"):
        open_image(path)
