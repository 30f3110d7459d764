"""Damaged, oversized and misleading MAT files end in a quick `InputError`, and never lead to another file."""

import struct
import subprocess
import sys
import warnings
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.io.mat.files import list_variables, read_mat, read_slices, write_mat

V5_HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
SAMPLE = {
    "data": np.arange(60.0).reshape(3, 4, 5),
    "mask": np.eye(3, dtype=bool),
    "axes": [{"name": "T_2", "sample": np.ones((3, 1))}, {"name": "x", "sample": None}],
    "record": {"cell": ["a", 2.0], "wave": 1j},
}
CAPPED_READER = """
import resource, sys
import h5py
from mri_pipelines.errors import InputError
from mri_pipelines.io.mat.files import read_mat, read_slices
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + (256 << 20),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
for path in sys.argv[1:]:
    for read in (read_mat, lambda path: list(read_slices(path, "data", 2))):
        try:
            read(path)
        except InputError as error:
            print(error)
"""
CAPPED_WRITER = """
import resource, sys
import numpy as np
from mri_pipelines.io.mat.files import write_mat
for limit in range(100, 12_100, 300):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        write_mat(sys.argv[1], {"data": np.ones((30, 30)), "axes": [{"name": "x"}, {"name": "y"}]})
    except OSError as error:
        print(error.strerror)
"""


def element(kind, content, size=None):
    return struct.pack("<II", kind, len(content) if size is None else size) + content + bytes(-len(content) % 8)


def matrix(matlab_class, shape, content, size=None):
    flags, sizes = struct.pack("<II", matlab_class, 0), struct.pack(f"<{len(shape)}i", *shape)
    return element(14, element(6, flags) + element(5, sizes) + element(1, b"data") + content, size)


def compressed(content):
    packed = zlib.compress(content)
    return struct.pack("<II", 15, len(packed)) + packed


def edited(path, edit):
    """Write a version 7.3 file, and let ``edit`` add to it what MATLAB would not."""
    write_mat(path, {"cell": ["a", "b"]})
    with h5py.File(path, "r+") as file:
        edit(file)
    return path


def cell(file, name, size):
    dataset = file.create_dataset(name, (size, 1), h5py.ref_dtype, chunks=(1, 1))
    dataset.attrs["MATLAB_class"] = np.bytes_("cell")
    return dataset


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_false_sizes_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    old = {
        "shape": matrix(6, (40_000, 40_000), element(9, bytes(8))),
        "values": matrix(6, (20_000, 20_000), element(9, bytes(8), 3_200_000_000)),
        "inflated": compressed(matrix(6, (20_000, 20_000), element(9, bytes(8), 3_200_000_000), 3_200_000_100)),
        "cell": matrix(1, (2**31 - 1, 1), b""),
        "struct": matrix(2, (2**20, 2**20), element(5, struct.pack("<i", 8)) + element(1, b"")),
        "text": matrix(4, (2**31 - 1, 1), element(4, b"a\0")),
        "negative": matrix(6, (-1, 3), element(9, bytes(8))),
        "axes": matrix(6, (1,) * 500, element(9, bytes(8))),
    }
    new = {
        "sparse": lambda file: file.create_dataset("data", (1000, 1000, 1000), "f8", chunks=(1, 100, 100)),
        "unwritten": lambda file: file.create_dataset("data", (1000, 1000, 1000), "f8"),
        "chunk": lambda file: file.create_dataset("data", (2, 2), "f8", maxshape=(None, None), chunks=(20_000,) * 2),
        "references": lambda file: cell(file, "data", 2**32),
    }
    paths = [edited(tmp_path / f"{name}.mat", edit) for name, edit in new.items()]
    for name, content in old.items():
        paths.append(tmp_path / f"{name}.mat")
        paths[-1].write_bytes(V5_HEADER + content)
    run = subprocess.run([sys.executable, "-c", CAPPED_READER, *paths], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    assert [run.stdout.count(f"{path}: ") for path in paths] == [2] * len(paths)
    assert "more memory" not in run.stdout  # each was refused for its claim, not after trying


def link(file, other):
    file["data"] = h5py.ExternalLink(other, "data")


def link_behind_a_soft_link(file, other):
    file["#refs#/hidden"] = h5py.ExternalLink(other, "data")
    file["data"] = h5py.SoftLink("/#refs#/hidden")


def link_in_a_struct(file, other):
    file.create_group("data")["field"] = h5py.ExternalLink(other, "data")


def storage(file, other):
    file.create_dataset("data", (2, 2), "f8", external=[(other, 0, 32)])


def storage_in_a_cell(file, other):
    cell(file, "data", 1)[0, 0] = file.create_dataset("#refs#/x", (2, 2), "f8", external=[(other, 0, 32)]).ref


def virtual(file, other):
    layout = h5py.VirtualLayout((2, 2), "f8")
    layout[:] = h5py.VirtualSource(other, "data", (2, 2))
    file.create_virtual_dataset("data", layout)


def plugin(file, other):
    file.create_dataset("data", (2, 2), "f8", compression=32001, allow_unknown_filter=True)


@pytest.mark.parametrize(
    "edit", [link, link_behind_a_soft_link, link_in_a_struct, storage, storage_in_a_cell, virtual, plugin]
)
def test_no_other_file_is_opened(tmp_path, edit):
    write_mat(tmp_path / "other.mat", {"data": np.ones((2, 2))})
    path = edited(tmp_path / "a.mat", lambda file: edit(file, str(tmp_path / "other.mat")))
    with pytest.raises(InputError, match="never allowed to open others"):
        read_mat(path)


def cell_loop(file):
    data = cell(file, "data", 1)
    data[0, 0] = data.ref


def struct_loop(file):
    data = file.create_group("data")
    data["again"] = data


def doubling(file):
    inner = file["cell"]
    for level in range(30):
        outer = cell(file, f"#refs#/level{level}", 2)
        outer[0, 0] = outer[1, 0] = inner.ref
        inner = outer
    file["data"] = inner


@pytest.mark.parametrize("edit", [cell_loop, struct_loop, doubling])
def test_references_that_loop_or_multiply_are_refused(tmp_path, edit):
    with pytest.raises(InputError, match="refers back"):
        read_mat(edited(tmp_path / "a.mat", edit), ["data"])


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_nesting_is_limited(tmp_path, version):
    value = 1.0
    for _ in range(32):
        value = {"inner": value}
    write_mat(tmp_path / "a.mat", {"deep": value, "deeper": {"inner": value}}, version)
    assert "inner" in read_mat(tmp_path / "a.mat", ["deep"])["deep"]
    with pytest.raises(InputError, match="limit of 32"):
        read_mat(tmp_path / "a.mat", ["deeper"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"# Created by Octave 7.3.0", "Octave's text format"),
        (b"\x89HDF\r\n\x1a\n", "plain HDF5"),
        (b"1,2,3\n" * 200, "not a MAT file"),
    ],
)
def test_other_files_are_told_apart(tmp_path, content, message):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        list_variables(tmp_path / "a.mat")


def test_octaves_overstated_size_of_a_small_char_matrix_is_harmless(tmp_path):
    content = matrix(4, (2, 2), struct.pack("<HH", 16, 4) + b"acbd")
    (tmp_path / "a.mat").write_bytes(V5_HEADER + compressed(element(14, content[8:], len(content) - 4)))
    assert read_mat(tmp_path / "a.mat")["data"].tolist() == [["ab"], ["cd"]]


def test_a_wrong_checksum_is_noticed(tmp_path):
    content = compressed(matrix(6, (1, 2), element(9, bytes(16))))
    (tmp_path / "a.mat").write_bytes(V5_HEADER + content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(InputError, match="damaged"):
        read_mat(tmp_path / "a.mat")
    with pytest.raises(InputError, match="damaged"):
        list(read_slices(tmp_path / "a.mat", "data", 1))


@pytest.mark.parametrize("content", [bytes(8), bytes(1 << 20)], ids=["short", "long"])
@pytest.mark.parametrize("dtype", ["f8", h5py.ref_dtype])
def test_a_chunk_that_inflates_to_the_wrong_size_is_refused(tmp_path, content, dtype):
    def edit(file):
        data = file.create_dataset("data", (100, 100), dtype, chunks=(100, 100), compression="gzip")
        data.attrs["MATLAB_class"] = np.bytes_("double" if dtype == "f8" else "cell")
        data.id.write_direct_chunk((0, 0), zlib.compress(content))

    with pytest.raises(InputError, match=r"damaged.*chunk"):
        read_mat(edited(tmp_path / "a.mat", edit))


def test_a_full_disk_is_an_os_error_at_any_point(tmp_path):
    run = subprocess.run([sys.executable, "-c", CAPPED_WRITER, tmp_path / "a.mat"], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.splitlines() == ["File too large"] * 40
    assert not list(tmp_path.iterdir())


def clean_sample(path, form):
    write_mat(path, SAMPLE, "7.3" if form == "7.3" else "5")
    if form == "7":
        variables = {name: value for name, value in scipy.io.loadmat(path).items() if name in SAMPLE}
        scipy.io.savemat(path, variables, do_compression=True)
    if form == "7.3":
        with h5py.File(path, "r+") as file:
            file.create_dataset("packed", data=np.arange(600.0).reshape(20, 30), chunks=(8, 8), compression="gzip")
    return path.read_bytes()


def mutated(clean, seed):
    """Cut the file short, or change a few bytes, most of them where the file is not blank."""
    random, content = np.random.default_rng(seed), np.frombuffer(clean, np.uint8).copy()
    if seed % 10 == 0:
        return clean[: random.integers(len(clean))]
    places = random.choice(np.flatnonzero(content[124:-4]) + 124, random.integers(1, 4)) + random.integers(0, 4)
    content[places] = random.choice([0, 1, 127, 255, *random.integers(0, 256, 4)], len(places))
    return content.tobytes()


@pytest.mark.parametrize(("form", "rounds"), [("6", 800), ("7", 500), ("7.3", 200)])
def test_fuzzed_files_are_read_or_refused(tmp_path, form, rounds):
    path, refused = tmp_path / "a.mat", 0
    clean = clean_sample(path, form)
    for seed in range(rounds):
        path.write_bytes(mutated(clean, seed))
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                read_mat(path)
            list(read_slices(path, "data", 2))
        except InputError as error:
            assert str(path) in str(error)
            refused += 1
    assert rounds / 4 < refused < rounds
