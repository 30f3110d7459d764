"""Reading HDF5 that may be damaged or misleading.

HDF5 can point into other files and load filter plugins. MATLAB does neither, so both are refused. The library
also reads past a chunk that inflates to less than it should, so chunks are inflated here (and faster).
"""

import math
from typing import Any, TypeAlias

import h5py
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.io.mat.values import MAX_INFLATION, damaged

Node: TypeAlias = h5py.Group | h5py.Dataset
_KNOWN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_UNWRITTEN_ALLOWANCE = 1 << 12  # MATLAB's matfile stores no chunk that was never assigned


def members(group: h5py.Group) -> dict[str, Node]:
    """Return the checked members of a group, without MATLAB's own stores, which are reached by reference."""
    found = {}
    for name in group:
        if not isinstance(name, str) or "/" in name:
            raise damaged(f"a variable is named {name!r}")
        if group.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
            raise _leads_outside(name, "is a link")
        if not name.startswith("#"):
            found[name] = checked(group[name], name)
    return found


def checked(node: Any, name: str) -> Node:
    """Return ``node`` if all its values lie in its own file. Until then, even asking its shape could open another."""
    if isinstance(node, h5py.Group):
        return node
    if not isinstance(node, h5py.Dataset):
        raise damaged(f"{name} is not an array")
    layout = node.id.get_create_plist()
    if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
        raise _leads_outside(name, "is stored in another file")
    if not _KNOWN_FILTERS.issuperset(_filters(node)):
        raise _leads_outside(name, "needs a compression plugin")
    if node.shape is None or len(node.chunks or node.shape) != node.ndim:
        raise damaged(f"{name} has no consistent size")
    stored = node.id.get_type()
    if not node.dtype.hasobject and stored.get_size() > 1 and stored != h5py.h5t.py_create(node.dtype, logical=True):
        raise damaged(f"{name} has an unknown type")
    claimed = max(math.prod(node.shape), math.prod(node.chunks or ())) * stored.get_size()
    held = min(node.id.get_storage_size(), h5py.h5i.get_file_id(node.id).get_filesize())
    if node.size and claimed > (MAX_INFLATION * (held + _UNWRITTEN_ALLOWANCE) if node.chunks else held):
        raise damaged(f"{name} claims {claimed:,} bytes, more than the file holds")
    return node


def attribute(node: Node, name: str) -> str | int | None:
    """Return an attribute that is one short text or integer. Other kinds are neither MATLAB's nor safe to read."""
    if name not in node.attrs:
        return None
    stored = node.attrs.get_id(name)
    if stored.shape not in ((), (1,)) or stored.dtype.kind not in "Siu" or stored.dtype.itemsize > 256:
        return None
    value = np.ravel(node.attrs[name])[0].item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else int(value)


class Values:
    """The values of a `checked` dataset of numbers or references."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self._filters = dataset, _filters(dataset)
        self._chunk_shape, self._item_bytes = dataset.chunks, dataset.id.get_type().get_size()
        self._chunks: list[Any] = []
        if self._chunk_shape:
            dataset.id.chunk_iter(self._chunks.append)

    def all(self) -> NDArray[Any]:
        """Return every value, in HDF5's order of axes."""
        if self._chunk_shape and not self._dataset.dtype.hasobject:
            return self.rows(0, len(self._dataset))
        for chunk in self._chunks:  # only the library can decode references
            self._inflated(chunk)
        return np.asarray(self._dataset[()])

    def rows(self, start: int, stop: int) -> NDArray[Any]:
        """Return the numbers from ``start`` to ``stop`` along HDF5's first axis."""
        if not self._chunk_shape:
            return np.asarray(self._dataset[start:stop])
        rows = np.zeros((min(stop, len(self._dataset)) - start, *self._dataset.shape[1:]), self._dataset.dtype)
        for chunk in self._chunks:
            first, *others = chunk.chunk_offset
            if start - self._chunk_shape[0] < first < stop:
                block = np.frombuffer(self._inflated(chunk), rows.dtype).reshape(self._chunk_shape)
                block, corner = block[max(start - first, 0) :], (max(first - start, 0), *others)
                target = rows[tuple(slice(at, at + size) for at, size in zip(corner, block.shape, strict=True))]
                target[...] = block[tuple(map(slice, target.shape))]
        return rows

    def _inflated(self, chunk: Any) -> bytes:
        size = math.prod(self._chunk_shape) * self._item_bytes
        if chunk.size > 2 * size + 1024:
            raise damaged(f"a chunk of {size:,} bytes claims to take {chunk.size:,}")
        skipped, content = self._dataset.id.read_direct_chunk(chunk.chunk_offset, out=bytearray(chunk.size))
        for index, code in reversed(list(enumerate(self._filters))):
            if not skipped >> index & 1:
                content = self._unfiltered(content, code, size)
        if len(content) != size:
            raise damaged(f"a chunk holds {len(content):,} bytes instead of {size:,}")
        return bytes(content)

    def _unfiltered(self, content: bytes, code: int, size: int) -> bytes:
        if code == h5py.h5z.FILTER_FLETCHER32:
            return content[:-4]
        if code == h5py.h5z.FILTER_SHUFFLE:
            whole = len(content) - len(content) % self._item_bytes
            return np.frombuffer(content[:whole], np.uint8).reshape(self._item_bytes, -1).T.tobytes() + content[whole:]
        stream = isal_zlib.decompressobj()
        try:
            content = stream.decompress(content, size + 8)
        except isal_zlib.error as error:  # type: ignore[misc]
            raise damaged(error) from None
        if not stream.eof:
            raise damaged("a compressed chunk does not end where it should")
        return content


def _filters(dataset: h5py.Dataset) -> list[int]:
    layout = dataset.id.get_create_plist()
    return [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]


def _leads_outside(name: str, how: str) -> InputError:
    return InputError(f"{name} {how}, and a MAT file is never allowed to open others. Save the values in the file.")
