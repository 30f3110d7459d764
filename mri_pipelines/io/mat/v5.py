"""Reading MAT files of version 5, which MATLAB's ``-v6`` and ``-v7`` write.

SciPy's reader believes the sizes in a file, so a damaged one can crash it or exhaust memory, and it reads
only whole variables. Here every size is checked against the bytes that enclose it before it is used.
"""

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from mri_pipelines.io.mat.values import (
    INTEGER_CLASSES,
    MAX_INFLATION,
    Budget,
    MatVariable,
    cell_value,
    damaged,
    slice_shape,
    struct_value,
    text_value,
    warn_undecoded,
)

HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STORAGE |= {_UTF8: "u1", 17: "u2", 18: "u4"}
_CLASSES = dict(
    enumerate(("cell", "struct", "object", "char", "sparse", "double", "single", *INTEGER_CLASSES, "function"), 1)
)
_OPAQUE_CLASS = 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_MAX_HEADER_ELEMENT = 1 << 12
_BLOCK_BYTES = 1 << 22


class _Inflater:
    """The content of a compressed element, decompressed as it is read."""

    def __init__(self, compressed: "_Element") -> None:
        self._compressed = compressed
        self._stream = isal_zlib.decompressobj()

    def read(self, count: int) -> bytes:
        parts = []
        while count and not self._stream.eof:
            fed = self._stream.unconsumed_tail or self._compressed.read(min(self._compressed.left, 1 << 16))
            try:
                parts.append(self._stream.decompress(fed, count))
            except isal_zlib.error as error:  # type: ignore[misc]
                raise damaged(error) from None
            if not fed and not parts[-1]:
                break
            count -= len(parts[-1])
        return b"".join(parts)

    def verify(self) -> None:
        """Read on to the checksum, without which altered bytes could pass for numbers."""
        while self.read(_BLOCK_BYTES):
            pass
        if not self._stream.eof:
            raise damaged("a compressed variable is cut short")


class _Element:
    """A run of bytes with a type code. Nothing can be read beyond its end."""

    def __init__(self, source: Callable[[int], bytes], size: int, order: str, kind: int = _MATRIX) -> None:
        self._source, self.left, self.order, self.kind = source, size, order, kind
        self._child: _Element | None = None
        self._padding = 0

    def read(self, count: int) -> bytes:
        data = self._source(count) if count <= self.left else b""
        if len(data) < count:
            raise damaged("a variable ends before its values do")
        self.left -= count
        return data

    def next(self) -> "_Element":
        """Return the next element inside this one, passing over what is left of the last."""
        if self._child is not None:
            while self._child.left:
                self._child.read(min(self._child.left, _BLOCK_BYTES))
            self.read(self._padding)
        tag = self.read(8)
        kind, size = struct.unpack(self.order + "II", tag)
        if kind >> 16:  # the small form holds up to four bytes in the tag itself
            self._child = None
            return _Element(BytesIO(tag[4:]).read, min(kind >> 16, 4), self.order, kind & 0xFFFF)
        if size > self.left:
            raise damaged(f"an element claims {size:,} bytes where {self.left:,} remain")
        self._child, self._padding = _Element(self.read, size, self.order, kind), -size % 8
        return self._child

    def header_field(self) -> bytes:
        """Return all of the next element, which must be short."""
        field = self.next()
        if field.left > _MAX_HEADER_ELEMENT:
            raise damaged(f"a variable's name or size takes {field.left:,} bytes")
        return field.read(field.left)

    def header_integers(self) -> tuple[int, ...]:
        field = self.header_field()
        if not field or len(field) % 4:
            raise damaged("a variable has no class or size")
        return struct.unpack(f"{self.order}{len(field) // 4}i", field)

    def holding(self, count: int) -> "_Element":
        """Return this element, having checked that it holds exactly ``count`` numbers."""
        if self.left != count * self._stored().itemsize:
            raise damaged(f"a variable claims {count:,} values but holds {self.left:,} bytes")
        return self

    def numbers(self, count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        """Read ``count`` numbers as ``dtype``; MATLAB stores whole numbers in the smallest type that fits."""
        stored, values = self._stored(), np.empty(count, dtype)
        step = _BLOCK_BYTES // stored.itemsize
        with np.errstate(all="ignore"):
            for start in range(0, count, step):
                block = values[start : start + step]
                block[:] = np.frombuffer(self.read(len(block) * stored.itemsize), stored)
        return values

    def _stored(self) -> np.dtype[Any]:
        if self.kind not in _STORAGE:
            raise damaged(f"numbers have the unknown type {self.kind}")
        return np.dtype(self.order + _STORAGE[self.kind])


class V5Reader:
    """An open file. ``order`` is its byte order, ``<`` or ``>``."""

    def __init__(self, path: Path, file: BinaryIO, order: str) -> None:
        self._path, self._file, self._order = path, file, order
        self._size = file.seek(0, 2)
        self._budget = Budget()
        self._starts: dict[str, int] = {}
        self.variables: dict[str, MatVariable] = {}
        start = HEADER_BYTES
        while start < self._size:
            self._budget.take_values(1)
            matrix, _, end = self._open(start)
            variable = _describe(matrix)
            if variable.name:  # the nameless one is MATLAB's store for objects
                self.variables[variable.name], self._starts[variable.name] = variable, start
            start = end

    def read(self, name: str) -> Any:
        """Return the value of a variable."""
        matrix, finish, _ = self._open(self._starts[name])
        value = self._value(matrix, name, 0)
        finish()
        return value

    def slices(self, name: str, axes: int) -> Iterator[NDArray[Any]]:
        """Yield the parts of a real, non-empty array that span its first ``axes`` axes."""
        matrix, finish, _ = self._open(self._starts[name])
        variable = _describe(matrix)
        shape, values = slice_shape(variable, axes), matrix.next().holding(variable.size)
        self._budget.take_bytes(math.prod(shape) * variable.dtype.itemsize)
        while values.left:
            part = values.numbers(math.prod(shape), variable.dtype)
            if not values.left:
                finish()
            yield part.reshape(shape, order="F")

    def _open(self, start: int) -> tuple[_Element, Callable[[], None], int]:
        """Return the variable at an offset, a function that checks its end, and the next one's offset."""
        self._file.seek(start)
        element = _Element(self._file.read, self._size - start, self._order).next()
        end = start + 8 + element.left
        if element.kind != _COMPRESSED:
            return element, lambda: None, end
        inflater = _Inflater(element)
        matrix = _Element(inflater.read, MAX_INFLATION * element.left, self._order).next()
        return matrix, inflater.verify, end

    def _value(self, matrix: _Element, name: str, depth: int) -> Any:
        variable = replace(_describe(matrix), name=name)
        if variable.is_numeric:
            return self._numbers(matrix, variable)
        if variable.matlab_class == "char":
            return self._text(matrix, variable)
        if variable.matlab_class == "cell":
            self._budget.take_values(variable.size, depth + 1)
            items = [self._value(matrix.next(), name, depth + 1) for _ in range(variable.size)]
            return cell_value(items, variable.shape)
        if variable.matlab_class == "struct":
            fields = self._field_names(matrix)
            self._budget.take_values(variable.size * max(len(fields), 1), depth + 1)
            records = [
                {field: self._value(matrix.next(), f"{name}.{field}", depth + 1) for field in fields}
                for _ in range(variable.size)
            ]
            return struct_value(records)
        warn_undecoded(self._path, variable)
        return None

    def _numbers(self, matrix: _Element, variable: MatVariable) -> NDArray[Any]:
        if variable.size == 0:
            return np.empty(variable.shape, variable.dtype)
        real = matrix.next().holding(variable.size)
        self._budget.take_bytes(variable.size * variable.dtype.itemsize)
        values = real.numbers(variable.size, variable.dtype)
        if variable.is_complex:
            values.imag = matrix.next().holding(variable.size).numbers(variable.size, values.real.dtype)
        return values.reshape(variable.shape, order="F")

    def _text(self, matrix: _Element, variable: MatVariable) -> Any:
        stored = matrix.next() if variable.size else None
        if stored is None or not stored.left:
            return ""
        self._budget.take_bytes(4 * stored.left)
        if stored.kind != _UTF8:
            codes = stored.holding(variable.size).numbers(variable.size, np.dtype(np.uint32))
        else:  # writers disagree on whether the size counts characters or bytes
            text = stored.read(stored.left).decode("utf-8", "replace")
            codes = np.frombuffer(text.encode("utf-32-le"), "<u4")
        if len(codes) % variable.shape[0]:
            raise damaged("the rows of a text differ in length")
        return text_value(codes.reshape(variable.shape[0], -1, order="F"), self._budget)

    def _field_names(self, matrix: _Element) -> list[str]:
        width, names = matrix.header_integers()[0], matrix.next()
        if not names.left:
            return []
        if not 0 < width <= _MAX_HEADER_ELEMENT or names.left % width:
            raise damaged("a struct's field names do not fit their space")
        self._budget.take_values(names.left // width)
        return [_name(names.read(width)) for _ in range(names.left // width)]


def _describe(matrix: _Element) -> MatVariable:
    """Read a matrix's header, leaving its values to be read next."""
    if matrix.kind != _MATRIX:
        raise damaged(f"an element of type {matrix.kind} stands where a variable should")
    if not matrix.left:
        return MatVariable("", (0, 0), "double")
    flags = matrix.header_integers()[0]
    if flags & 0xFF == _OPAQUE_CLASS:
        name, _, class_name = (_name(matrix.header_field()) for _ in range(3))
        return MatVariable(name, (1, 1), class_name if class_name in ("string", "table", "datetime") else "object")
    if flags & 0xFF not in _CLASSES:
        raise damaged(f"a variable has the unknown class {flags & 0xFF}")
    matlab_class = _CLASSES[flags & 0xFF]
    if flags & _LOGICAL_FLAG and matlab_class in ("uint8", "double"):
        matlab_class = "logical"
    shape = matrix.header_integers()
    return MatVariable(_name(matrix.header_field()), shape, matlab_class, bool(flags & _COMPLEX_FLAG))


def _name(stored: bytes) -> str:
    return stored.partition(b"\0")[0].decode("utf-8", "replace")
