"""Reading MAT files of version 7.3: HDF5, with the axes reversed and MATLAB's classes in attributes."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mri_pipelines.io.mat.hdf5 import Node, Values, attribute, checked, members
from mri_pipelines.io.mat.values import (
    MAX_INFLATION,
    NUMERIC_CLASSES,
    Budget,
    MatVariable,
    cell_value,
    damaged,
    slice_shape,
    struct_value,
    text_value,
    warn_undecoded,
)

_SLAB_BYTES = 512 << 20


class V73Reader:
    """An open file."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self._path, self._file = path, file
        self._size = path.stat().st_size
        self._budget = Budget()
        self._bytes_read = 0
        self._containers: set[Any] = set()
        self._nodes = self._members(file)
        self.variables = {name: self._describe(node, name) for name, node in self._nodes.items()}

    def read(self, name: str) -> Any:
        """Return the value of a variable."""
        return self._value(self._nodes[name], name, 0)

    def slices(self, name: str, axes: int) -> Iterator[NDArray[Any]]:
        """Yield the parts of a real, non-empty array that span its first ``axes`` axes."""
        dataset, variable = self._nodes[name], self.variables[name]
        shape = slice_shape(variable, axes)
        if dataset.ndim <= axes:
            yield self.read(name).reshape(shape, order="F")
            return
        # A compressed chunk may span many slices; reading them together inflates it once.
        layer_bytes = math.prod(dataset.shape[1:]) * variable.dtype.itemsize
        depth = max(1, min(dataset.chunks[0] if dataset.chunks else 1, _SLAB_BYTES // layer_bytes))
        self._budget.take_bytes(depth * layer_bytes)
        values = Values(dataset)
        for start in range(0, len(dataset), depth):
            slab = _as_class(values.rows(start, start + depth), variable)
            yield from (part.T for part in slab.reshape(-1, *shape[::-1]))

    def _members(self, group: h5py.Group) -> dict[str, Node]:
        self._budget.take_values(len(group))
        return members(group)

    def _describe(self, node: Node, name: str) -> MatVariable:
        matlab_class = attribute(node, "MATLAB_class")
        if isinstance(node, h5py.Group):
            if "MATLAB_sparse" in node.attrs:
                return MatVariable(name, (1, 1), "sparse")
            if matlab_class not in (None, "struct"):
                return MatVariable(name, (1, 1), "object")
            first = next(iter(self._members(node).values()), None)
            return MatVariable(name, _matlab_shape(first) if _is_field_array(first) else (1, 1), "struct")
        if matlab_class == "canonical empty":
            return MatVariable(name, (0, 0), "double")
        if "MATLAB_object_decode" in node.attrs:
            return MatVariable(name, (1, 1), "object" if matlab_class in NUMERIC_CLASSES else str(matlab_class))
        if attribute(node, "MATLAB_empty"):
            return MatVariable(name, self._empty_shape(node, name), str(matlab_class or "double"))
        is_complex = node.dtype.names == ("real", "imag") or node.dtype.kind == "c"
        stored = node.dtype[0] if node.dtype.names else node.dtype
        if matlab_class is None:
            known = (key for key, dtype in NUMERIC_CLASSES.items() if dtype == stored.newbyteorder("="))
            matlab_class = next(known, "object")
        if matlab_class in (*NUMERIC_CLASSES, "char") and not _holds_numbers(node, is_complex):
            raise damaged(f"{name} is of class {matlab_class} but holds {node.dtype}")
        return MatVariable(name, _matlab_shape(node), str(matlab_class), is_complex)

    def _empty_shape(self, dataset: h5py.Dataset, name: str) -> tuple[int, ...]:
        """An empty array is stored as the list of its sizes."""
        sizes = Values(dataset).all().ravel().tolist() if dataset.dtype.kind in "iu" and dataset.size <= 64 else []
        if 0 not in sizes:
            raise damaged(f"{name} is marked as empty but is not")
        return (*sizes, 1) if len(sizes) == 1 else tuple(sizes)

    def _value(self, node: Node, name: str, depth: int) -> Any:
        variable = self._describe(node, name)
        if variable.is_numeric:
            values = self._load(node, variable) if variable.size else np.empty(0, variable.dtype)
            return _as_class(values, variable).T.reshape(variable.shape, order="F")
        if variable.matlab_class == "char":
            codes = self._load(node, variable).T.reshape(variable.shape, order="F") if variable.size else np.empty(0)
            return text_value(codes, self._budget)
        if variable.matlab_class == "cell":
            return cell_value(self._follow(node, name, depth + 1) if variable.size else [], variable.shape)
        if variable.matlab_class == "struct":
            return struct_value(self._records(node, variable, depth + 1) if variable.size else [])
        warn_undecoded(self._path, variable)
        return None

    def _load(self, dataset: h5py.Dataset, variable: MatVariable) -> NDArray[Any]:
        self._budget.take_bytes(variable.size * (variable.dtype.itemsize if variable.is_numeric else 4))
        self._bytes_read += dataset.nbytes
        if self._bytes_read > MAX_INFLATION * self._size:
            raise damaged("its variables together claim more than the file holds")
        return Values(dataset).all()

    def _records(self, group: Node, variable: MatVariable, depth: int) -> list[dict[str, Any]]:
        self._enter(group, variable.name, 1, depth)
        if not isinstance(group, h5py.Group):
            raise damaged(f"the struct {variable.name} has no fields")
        fields = self._members(group)
        if not any(map(_is_field_array, fields.values())):
            return [{key: self._value(node, f"{variable.name}.{key}", depth) for key, node in fields.items()}]
        columns = [self._follow(node, f"{variable.name}.{key}", depth) for key, node in fields.items()]
        if any(len(column) != variable.size for column in columns):
            raise damaged(f"the fields of {variable.name} differ in length")
        return [dict(zip(fields, record, strict=True)) for record in zip(*columns, strict=True)]

    def _follow(self, references: Node, name: str, depth: int) -> list[Any]:
        if not _holds_references(references):
            raise damaged(f"{name} does not list its contents")
        self._enter(references, name, references.size, depth)
        return [self._value(checked(self._file[each], name), name, depth) for each in Values(references).all().ravel()]

    def _enter(self, container: Node, name: str, count: int, depth: int) -> None:
        """MATLAB stores each cell and struct once. Meeting one again means a loop, or exponential growth."""
        self._budget.take_values(count, depth)
        if container.id in self._containers:
            raise damaged(f"{name} refers back to a cell or struct that was already read")
        self._containers.add(container.id)


def _matlab_shape(dataset: Any) -> tuple[int, ...]:
    return (*dataset.shape[::-1], 1, 1)[: max(dataset.ndim, 2)]


def _holds_numbers(dataset: h5py.Dataset, is_complex: bool) -> bool:
    parts = [dataset.dtype[0], dataset.dtype[1]] if is_complex and dataset.dtype.names else [dataset.dtype]
    return all(part.kind in "biufc" for part in parts)


def _holds_references(node: Node | None) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _is_field_array(node: Any) -> bool:
    """Whether this is a field of a struct array, rather than a cell in a 1 x 1 struct."""
    return _holds_references(node) and "MATLAB_class" not in node.attrs


def _as_class(values: NDArray[Any], variable: MatVariable) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        if not values.dtype.names:
            return values.astype(variable.dtype, copy=False)
        joined = values["real"].astype(variable.dtype)
        joined.imag = values["imag"]
        return joined
