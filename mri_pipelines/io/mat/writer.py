"""Writing MAT files: version 7.3 in the layout that MATLAB itself writes, and version 5 through SciPy."""

import errno
import io
import math
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.io.atomic import PathLike, atomic_path
from mri_pipelines.io.mat.values import NUMERIC_CLASSES, cell_value

USER_BLOCK_BYTES = 512
_HEADER = b"MATLAB 7.3 MAT-file, Created by: mri-pipelines HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"
_CLASS_OF = {dtype: name for name, dtype in NUMERIC_CLASSES.items()}
_BLOCK_BYTES = 32 << 20


class _Disk(io.FileIO):
    """A file that keeps a failure, such as a full disk or Ctrl-C, from HDF5, which can crash on meeting one."""

    _failure: BaseException | None = None

    def write(self, content: Any) -> int:
        left = memoryview(content).cast("B")
        try:
            while left and self._failure is None:
                left = left[super().write(left) :]
        except BaseException as error:
            self._failure = error
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except BaseException as error:
            self._failure = self._failure or error
            return 0

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure


class SliceWriter:
    """An array in a file, filled by ``writer[k] = values``, where k counts along its last axis."""

    def __init__(self, dataset: Any, disk: _Disk) -> None:
        self._dataset, self._disk = dataset, disk

    def __setitem__(self, index: int | slice, values: NDArray[Any]) -> None:
        self._dataset[index] = _stored(np.asarray(values)).T
        self._disk.raise_failure()


class MatWriter:
    """A version 7.3 file that is being written."""

    def __init__(self, file: Any, disk: _Disk) -> None:
        self._file, self._disk = file, disk
        self._items = 0

    def write(self, variables: Mapping[str, Any]) -> None:
        """Add variables, in the forms that `write_mat` takes."""
        for name, value in variables.items():
            self._write(self._file, _checked_name(name), value)

    def create_array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> SliceWriter:
        """Add a non-empty array of MATLAB shape ``shape``, all of which is then written slice by slice."""
        needed, free = math.prod(shape) * np.dtype(dtype).itemsize, shutil.disk_usage(self._disk.name).free
        if 0 < free < needed:  # some network disks report no figure
            raise OSError(errno.ENOSPC, f"{name} needs {needed / 1e9:,.2f} GB, but the disk has {free / 1e9:,.2f} free")
        return SliceWriter(_create(self._file, _checked_name(name), shape, np.dtype(dtype)), self._disk)

    def _write(self, group: Any, name: str, value: Any) -> Any:
        value = _normalised(value)
        if isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, np.newaxis]
            return _tag(group.create_dataset(name, data=codes), "char") if value else _empty(group, name, "char")
        if isinstance(value, list):
            return self._write_struct(group.create_group(name), value)
        if value.size == 0:
            return _empty(group, name, "cell" if value.dtype == object else _class_of(value.dtype), value.shape)
        if value.dtype == object:
            return _tag(group.create_dataset(name, data=self._references(value)), "cell")
        dataset = _create(group, name, value.shape, value.dtype)
        step = max(1, _BLOCK_BYTES * value.shape[-1] // value.nbytes)  # a C-ordered array is copied to be written
        for start in range(0, value.shape[-1], step):
            SliceWriter(dataset, self._disk)[start : start + step] = value[..., start : start + step]
        return dataset

    def _write_struct(self, group: Any, records: list[Mapping[str, Any]]) -> Any:
        import h5py

        for field in records[0]:
            if len(records) == 1:
                self._write(group, field, records[0][field])
            else:
                column = cell_value([record[field] for record in records], (1, len(records)))
                group.create_dataset(field, data=self._references(column))
        names = [np.frombuffer(field.encode(), "S1") for field in records[0]]
        if names:
            order = np.empty(len(names), h5py.vlen_dtype(np.dtype("S1")))
            order[:] = cell_value(names, order.shape)
            group.attrs["MATLAB_fields"] = order
        return _tag(group, "struct")

    def _references(self, cells: NDArray[Any]) -> NDArray[Any]:
        import h5py

        store = self._file.require_group("#refs#")
        if "a" not in store:
            _empty(store, "a", "canonical empty")
        references = np.empty(cells.shape[::-1], h5py.ref_dtype)
        for index, item in np.ndenumerate(cells.T):
            self._items += 1
            references[index] = self._write(store, f"r{self._items}", item).ref
        return references


@contextmanager
def create_mat(path: PathLike) -> Iterator[MatWriter]:
    """Yield a writer for a version 7.3 file, which appears at ``path`` when the block ends well."""
    import h5py

    with atomic_path(path) as partial, _Disk(partial, "w+") as disk:
        with h5py.File(disk, "w", userblock_size=USER_BLOCK_BYTES, libver="earliest") as file:
            yield MatWriter(file, disk)
        disk.seek(0)
        disk.write(_HEADER)
        disk.raise_failure()


def write_v5(path: Path, variables: Mapping[str, Any]) -> None:
    """Write a version 5 file."""
    from scipy.io import savemat

    converted = {_checked_name(name): _for_scipy(value) for name, value in variables.items()}
    with atomic_path(path) as partial, partial.open("wb") as file:
        savemat(file, converted, long_field_names=True, oned_as="column")
        file.seek(0)  # SciPy notes the time there, and equal data should give equal files
        file.write(b"MATLAB 5.0 MAT-file, Created by: mri-pipelines".ljust(116))


def _for_scipy(value: Any) -> Any:
    value = _normalised(value)
    if isinstance(value, list):
        records = np.empty((1, len(value)), [(field, object) for field in value[0]])
        for index, record in enumerate(value):
            records[0, index] = tuple(_for_scipy(record[field]) for field in value[0])
        return records if value[0] else {}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return cell_value([_for_scipy(item) for item in value.ravel("F")], value.shape)
    return value


def _normalised(value: Any) -> Any:
    """Return text, a list of records with the same fields, or an array with at least one axis."""
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        value = [value]
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        return np.atleast_2d(array) if array.ndim == 0 else array.astype(object) if array.dtype.kind == "U" else array
    if value is None:
        return np.empty((0, 0))
    if isinstance(value, list | tuple) and value and all(isinstance(item, Mapping) for item in value):
        if any(set(map(_checked_name, record)) != set(value[0]) for record in value):
            raise ValueError("The records of a struct array must have the same fields.")
        return list(value)
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        return cell_value(value, (1, len(value)))
    array = np.atleast_2d(value)
    return array.astype(np.float64) if array.dtype.kind in "iu" else array


def _checked_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
        raise InputError(f"{name!r} is not a MATLAB name. Use a letter, then up to 62 letters, digits or underscores.")
    return name


def _class_of(dtype: np.dtype[Any]) -> str:
    return _CLASS_OF[np.empty(0, dtype).real.dtype.newbyteorder("=")]


def _stored(values: NDArray[Any]) -> NDArray[Any]:
    """View values in the type that the file holds: bytes for logicals, and pairs for complex numbers."""
    if values.dtype.kind == "c":
        return values.view([("real", values.real.dtype), ("imag", values.real.dtype)])
    return values.view(np.uint8) if values.dtype == bool else values


def _create(group: Any, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    stored = _stored(np.empty(0, dtype.newbyteorder("="))).dtype
    return _tag(group.create_dataset(name, shape[::-1], stored), _class_of(dtype))


def _empty(group: Any, name: str, matlab_class: str, shape: tuple[int, ...] = (0, 0)) -> Any:
    dataset = group.create_dataset(name, data=np.array((*shape, 1)[: max(len(shape), 2)], np.uint64))
    dataset.attrs["MATLAB_empty"] = np.uint8(1)
    return _tag(dataset, matlab_class)


def _tag(node: Any, matlab_class: str) -> Any:
    """Name a node's class as MATLAB does: in a null-terminated string type that has no room for the null.

    h5py's own strings are null-padded, and libmatio takes those for an unknown class.
    """
    from h5py import h5a, h5s, h5t

    text = h5t.C_S1.copy()
    text.set_size(len(matlab_class))
    text.set_strpad(h5t.STR_NULLTERM)
    h5a.create(node.id, b"MATLAB_class", text, h5s.create(h5s.SCALAR)).write(np.array(matlab_class, "S"), mtype=text)
    if matlab_class in ("logical", "char") and "MATLAB_empty" not in node.attrs:
        node.attrs["MATLAB_int_decode"] = np.int32(1 if matlab_class == "logical" else 2)
    return node
