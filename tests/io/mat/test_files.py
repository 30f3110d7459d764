"""MAT files: our reader and writer against each other, SciPy, hdf5storage, mat73 and MATLAB's own files."""

import subprocess
import warnings
from pathlib import Path

import h5py
import hdf5storage
import mat73
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.io.mat.files import create_mat, list_variables, read_mat, read_slices, write_mat

VOLUME = np.arange(120.0).reshape(4, 3, 5, 2)
CELL = np.array([["one", None], [None, "four"]], dtype=object)
CELL[0, 1], CELL[1, 0] = np.array([[2.0, 3.0]]), {"inner": "text"}
VALUES = {
    "volume": VOLUME,
    "thin": VOLUME[:, :1].astype(np.float32),
    "counts": np.array([[1, -2, 3]], np.int16),
    "mask": VOLUME[..., 0] % 4 == 0,
    "wave": np.array([[1 + 2j], [3 - 4j]]),
    "label": "T₂ in µs",
    "blank": "",
    "nothing": np.empty((0, 3)),
    "cell": CELL,
    "record": {"b": np.array([[1.0], [2.0]]), "nested": {"name": "x"}},
    "records": [{"name": "D", "sample": np.ones((3, 1))}, {"name": "x", "sample": np.empty((0, 0))}],
}
SCIPY_SAMPLES = sorted((Path(scipy.io.matlab.__file__).parent / "tests/data").glob("test*_[5-7].*.mat"))
FILTERS = {"compression": "gzip", "shuffle": True, "fletcher32": True}
both_versions = pytest.mark.parametrize("version", ["5", "7.3"])


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same(found[key], expected[key])
    elif isinstance(expected, list) or getattr(expected, "dtype", None) == np.dtype(object):
        assert np.shape(found) == np.shape(expected)
        for pair in zip(np.ravel(found), np.ravel(expected), strict=True):
            assert_same(*pair)
    else:
        assert_array_equal(found, expected, strict=True)


@both_versions
def test_every_kind_of_value_comes_back(tmp_path, version):
    write_mat(tmp_path / "a.mat", VALUES, version)
    assert_same(read_mat(tmp_path / "a.mat"), VALUES)
    assert list(read_mat(tmp_path / "a.mat", ["label"])) == ["label"]


@both_versions
def test_listing_gives_matlab_shapes_and_classes(tmp_path, version):
    write_mat(tmp_path / "a.mat", VALUES | {"n": 3, "row": (1, 2), "column": np.ones(4)}, version)
    listed = {name: (each.shape, each.matlab_class) for name, each in list_variables(tmp_path / "a.mat").items()}
    assert listed["thin"] == ((4, 1, 5, 2), "single")
    assert listed["mask"] == ((4, 3, 5), "logical")
    assert listed["records"] == ((1, 2), "struct")
    assert listed["nothing"] == ((0, 3), "double")
    assert [listed[name] for name in ("n", "row", "column")] == [(s, "double") for s in ((1, 1), (1, 2), (4, 1))]


def test_libmatio_reads_every_kind_of_value(tmp_path, program):
    write_mat(tmp_path / "a.mat", VALUES)

    def dump(*words):
        return subprocess.run([program("matdump"), *map(str, words)], check=True, capture_output=True, text=True).stdout

    listed = {
        row[0]: (row[1], row[-1]) for row in map(str.split, dump("-f", "whos", tmp_path / "a.mat").splitlines()[2:])
    }
    assert listed.keys() == VALUES.keys()
    assert (listed["volume"], listed["thin"]) == (("4x3x5x2", "mxDOUBLE_CLASS"), ("4x1x5x2", "mxSINGLE_CLASS"))
    assert (listed["cell"], listed["records"]) == (("2x2", "mxCELL_CLASS"), ("1x2", "mxSTRUCT_CLASS"))
    assert dump("-d", tmp_path / "a.mat", "counts").split() == ["1", "-2", "3"]
    assert dump("-d", tmp_path / "a.mat", "label").splitlines()[-2] == VALUES["label"]
    assert all(text in dump("-d", tmp_path / "a.mat", "cell") for text in ("one", "four", "text"))


def test_layout_is_matlabs(tmp_path):
    write_mat(tmp_path / "a.mat", {"vector": np.ones(4), "flat": VOLUME[..., :1]})
    header = (tmp_path / "a.mat").read_bytes()[:128]
    assert header.startswith(b"MATLAB 7.3 MAT-file") and header.endswith(b"\0\2IM")
    with h5py.File(tmp_path / "a.mat") as file:
        assert file["vector"].shape == (4,)
        assert_array_equal(file["flat"], VOLUME[..., :1].T, strict=True)
        assert file["flat"].attrs["MATLAB_class"] == b"double"


def test_independent_readers_agree(tmp_path):
    write_mat(tmp_path / "a.mat", VALUES)
    first, second = hdf5storage.loadmat(str(tmp_path / "a.mat")), mat73.loadmat(tmp_path / "a.mat")
    for name in ("volume", "thin", "counts", "mask", "wave", "nothing"):
        assert_array_equal(first[name], VALUES[name], strict=True)
    assert first["records"].dtype.names == ("name", "sample")
    assert first["records"][0, 1]["name"].item() == "x"
    assert_array_equal(second["volume"], VOLUME)
    assert second["label"] == VALUES["label"]
    assert second["record"]["nested"]["name"] == "x"
    assert second["cell"][1][1] == "four"


def test_reads_what_independent_writers_write(tmp_path):
    plain = {name: VALUES[name] for name in ("volume", "mask", "wave", "label", "record", "nothing")}
    hdf5storage.savemat(str(tmp_path / "new.mat"), plain, store_python_metadata=False)
    scipy.io.savemat(tmp_path / "old.mat", plain, do_compression=True)
    assert_same(read_mat(tmp_path / "new.mat"), plain)
    assert_same(read_mat(tmp_path / "old.mat"), plain)


def assert_as_scipy(ours, theirs):
    if isinstance(ours, dict | list):
        for record, their_record in zip([ours] if isinstance(ours, dict) else ours, theirs.ravel("F"), strict=True):
            for field, value in record.items():
                assert_as_scipy(value, their_record[field])
    elif isinstance(ours, str):
        assert ours == "".join(theirs)
    elif ours is not None and ours.dtype == object:
        for item, their_item in zip(ours.ravel("F"), theirs.ravel("F"), strict=True):
            assert_as_scipy(item, their_item)
    elif ours is not None and ours.size:
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("path", SCIPY_SAMPLES, ids=lambda path: path.stem)
def test_files_written_by_matlab_5_to_7_read_as_in_scipy(path):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        ours = read_mat(path)
    theirs = {"testdouble": np.arange(9)[None] * np.pi / 4} if "hdf5" in path.name else scipy.io.loadmat(path)
    assert set(ours) == {name for name in theirs if not name.startswith("__")}
    for name, value in ours.items():
        assert_as_scipy(value, theirs[name])


@pytest.mark.parametrize("form", ["5", "7.3", "compressed", "chunked"])
@pytest.mark.parametrize("axes", [1, 2, 3, 4, 5])
def test_slices_make_up_the_array(tmp_path, form, axes):
    path = tmp_path / "a.mat"
    write_mat(path, {"volume": VOLUME}, "5" if form == "5" else "7.3")
    if form == "compressed":
        scipy.io.savemat(path, {"before": "text", "volume": VOLUME}, do_compression=True)
    if form == "chunked":
        with h5py.File(path, "r+") as file:
            del file["volume"]
            file.create_dataset("volume", data=VOLUME.T, chunks=(2, 2, 3, 3), **FILTERS)
    parts = list(read_slices(path, "volume", axes))
    assert parts[0].shape == (*VOLUME.shape, 1)[:axes]
    assert_array_equal(np.stack(parts, -1).reshape(VOLUME.shape, order="F"), VOLUME)


def test_an_array_is_written_slice_by_slice(tmp_path):
    with create_mat(tmp_path / "a.mat") as writer:
        array = writer.create_array("volume", VOLUME.shape)
        array[1], array[0] = VOLUME[..., 1], VOLUME[..., 0]
        writer.write({"cost": 1.5})
    assert_same(read_mat(tmp_path / "a.mat"), {"volume": VOLUME, "cost": np.array([[1.5]])})


def test_an_array_larger_than_the_disk_is_refused_before_it_is_computed(tmp_path):
    with pytest.raises(OSError, match="volume needs 8,000,000,000"), create_mat(tmp_path / "a.mat") as writer:
        writer.create_array("volume", (10**6,) * 3)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    write_mat(tmp_path / "a.mat", {"old": 1})
    with pytest.raises(InputError, match="not a MATLAB name"):
        write_mat(tmp_path / "a.mat", {"new": 2, "a/b": 3})
    assert list(read_mat(tmp_path / "a.mat")) == ["old"]
    assert [path.name for path in tmp_path.iterdir()] == ["a.mat"]


def test_a_matlab_object_is_left_out_with_a_warning(tmp_path):
    write_mat(tmp_path / "a.mat", {"axis": {"name": np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32), "n": 2}})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["axis/name"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=np.int32(3))
    with pytest.warns(InputWarning, match=r"axis\.name holds a MATLAB string.*single quotes"):
        assert_same(read_mat(tmp_path / "a.mat"), {"axis": {"name": None, "n": np.array([[2.0]])}})


@both_versions
def test_a_missing_or_unusable_variable_is_named(tmp_path, version):
    write_mat(tmp_path / "a.mat", {"wave": VALUES["wave"]}, version)
    with pytest.raises(InputError, match=r"a\.mat: there is no variable 'data' \(found: wave\)"):
        read_mat(tmp_path / "a.mat", ["data"])
    with pytest.raises(InputError, match="wave is a 2 x 1 complex double"):
        next(read_slices(tmp_path / "a.mat", "wave", 1))
