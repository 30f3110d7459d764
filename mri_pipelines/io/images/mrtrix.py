"""MRtrix's images, ``.mif`` and ``.mif.gz``: a header of ``key: value`` lines, then values with any strides."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.streams import (
    MAX_VOLUME_VOXELS,
    REMEDY,
    check_length,
    fill,
    is_compressed,
    open_stream,
    read_to_end,
)

MRTRIX_ENDINGS = (".mif", ".mif.gz")
MAX_HEADER_BYTES = 2**22
_MOST_AXES = 16
_DATATYPE = re.compile(r"(?:(?P<kind>u?int)(?P<bits>8|16|32|64)|float(?P<float>32|64))(?P<order>le|be)?")
#: What MRtrix keeps of DICOM or of a sidecar, under the names of BIDS, and this package uses.
_NUMBER_KEYS = (
    *("EchoTime", "InversionTime", "RepetitionTime", "MixingTime", "FlipAngle", "SliceThickness"),
    *("MagneticFieldStrength", "BigDelta", "LargeDelta", "SmallDelta", "BDelta"),
)
_TEXT_KEYS = ("ScanningSequence", "MRAcquisitionType", "ImageType", "Manufacturer")
#: Times that must not be passed over where mrcat, on joining unlike series, has set them to "variable".
_CONTRAST_KEYS = ("EchoTime", "InversionTime", "MixingTime", "BDelta")

Header = dict[str, list[str]]


class MrtrixImage(Image):
    """A ``.mif`` or ``.mif.gz`` file.

    Its voxel axes are those in which the values are stored, as in the NIfTI file that ``mrconvert`` would write. So a
    bvec file that fits the one fits the other.
    """

    gradients_are_editable = True

    def __init__(self, path: PathLike) -> None:
        path = Path(path)
        with open_stream(path) as stream, blame(path):
            self._compressed, self._header = is_compressed(stream), _read_header(stream)
            try:
                self._read_layout()
                grid = self._stored_grid()
            except (KeyError, ValueError, IndexError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(f"its header is damaged ({type(error).__name__}: {error!s:.100}). {REMEDY}") from None
        super().__init__(path, grid, (*grid.shape, *self._dim[3:]), self._stored, {})
        self.header_fields = _acquisition_fields(self._header)
        check_length(path, self._offset, self._dim, 1 if self._is_bits else 8 * self._stored.itemsize)

    def _read_layout(self) -> None:
        header = self._header
        dim, layout = tuple(map(int, header["dim"][-1].split(","))), header["layout"][-1].split(",")
        ranks = [abs(int(word)) for word in layout]
        if not len(dim) == len(set(ranks)) == len(ranks) <= _MOST_AXES or min(dim) < 1:
            raise ValueError(f"dim {dim} does not go with the layout {','.join(layout)}")
        if math.prod(dim[:3]) > MAX_VOLUME_VOXELS:
            raise InputError(
                f"it claims volumes of {dim[:3]}, over the limit of {MAX_VOLUME_VOXELS:,} voxels. {REMEDY}"
            )
        lacking = max(3 - len(dim), 0)
        self._dim = dim + (1,) * lacking
        self._ranks = ranks + [max(ranks) + 1 + axis for axis in range(lacking)]
        self._reversed = [word.strip().startswith("-") for word in layout] + [False] * lacking
        self._spatial = sorted(range(3), key=self._ranks.__getitem__)

        name, _, offset = header["file"][-1].rpartition(" ")
        if name.strip() != "." or len(header["file"]) > 1:
            raise InputError("its values are in other files. Join them into one with mrconvert.")
        self._offset = int(offset)
        self._intercept, self._slope = _numbers(header.get("scaling", ["0,1"])[-1])
        if self._offset < 1 or not np.isfinite([self._intercept, self._slope]).all():
            raise ValueError("its offset or its scaling is impossible")

        datatype = header["datatype"][-1].lower()
        self._is_bits = datatype == "bit"
        if not (found := _DATATYPE.fullmatch("uint8" if self._is_bits else datatype)):
            raise InputError(f"it holds values of type {datatype[:40]}, not real numbers. Give the magnitude image.")
        order = {"le": "<", "be": ">", None: "="}[found["order"]]
        self._stored = np.dtype(f"{order}{(found['kind'] or 'f')[0]}{int(found['bits'] or found['float']) // 8}")
        if found["float"]:  # MRtrix scales only whole numbers
            self._intercept, self._slope = 0.0, 1.0

    def _stored_grid(self) -> Grid:
        """Return the grid in the order of storage. The header's transform is for its own order, in millimetres."""
        stated = np.array([*_numbers(self._header["vox"][-1]), math.nan, math.nan][:3])
        is_sound = np.isfinite(stated) & (stated > 0)
        if (~is_sound & (np.array(self._dim[:3]) > 1)).any():
            raise ValueError("its voxel sizes are missing, or not positive")
        rows = self._header.get("transform")
        affine = np.vstack([[_numbers(row) for row in rows[:3]], [0, 0, 0, 1]]) if rows else np.eye(4)
        affine[:3, :3] *= np.where(is_sound, stated, 1)
        if affine.shape != (4, 4) or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            raise ValueError("its transform is singular or not finite")
        for axis in (axis for axis in range(3) if self._reversed[axis]):
            affine[:3, 3] += affine[:3, axis] * (self._dim[axis] - 1)
            affine[:3, axis] *= -1
        return Grid(tuple(self._dim[axis] for axis in self._spatial), affine[:, [*self._spatial, 3]], int(bool(rows)))

    def volumes(self) -> Iterator[NDArray[Any]]:
        """Yield each volume, (x, y, z), scaled. A compressed file is held whole, as volumes may be interleaved."""
        fastest_first = sorted(range(len(self._dim)), key=self._ranks.__getitem__)
        values = self._flat().reshape([self._dim[axis] for axis in fastest_first], order="F")
        further = range(3, len(self._dim))
        values = values.transpose([fastest_first.index(axis) for axis in (*self._spatial, *further)])
        values = np.flip(values, tuple(axis for axis in further if self._reversed[axis]))
        for index in np.ndindex(values.shape[:2:-1]):
            volume = values[(..., *index[::-1])]
            if (self._intercept, self._slope) != (0, 1):
                volume = volume * np.float64(self._slope) + self._intercept
            yield np.array(volume, self.dtype, order="F")

    def _flat(self) -> NDArray[Any]:
        count = math.prod(self._dim)
        length = (count + 7) // 8 if self._is_bits else count
        with open_stream(self.path) as stream:
            if self._compressed:
                stored = np.empty(length, self._stored)
                stream.seek(self._offset)
                fill(stream, stored.view(np.uint8).data)
                read_to_end(stream)
            else:
                stored = np.asarray(np.memmap(stream, self._stored, "r", self._offset, length))
        return np.unpackbits(stored, count=count) if self._is_bits else stored

    def gradients(self) -> NDArray[np.float64] | None:
        """Return the header's gradient table, as `Image.gradients` does. The file has it in the scanner's axes."""
        rows = self._header.get("dw_scheme")
        if not rows:
            return None
        with suppress(ValueError), np.errstate(all="ignore"):
            table = np.array([_numbers(row)[:4] for row in rows])
            if table.shape == (self.n_volumes, 4):
                return np.column_stack([table[:, :3] @ self.grid.axes, table[:, 3]])
        raise InputError(
            f"{self.path} has {self.n_volumes} volumes, but its dw_scheme has {len(rows)} rows, or rows other than x, "
            "y, z and b. Import the right table with mrconvert."
        )


def _read_header(stream: Any) -> Header:
    """Return each key's values, in lower case; a key is repeated for each row of a table."""
    start = stream.read(MAX_HEADER_BYTES)
    if not start.startswith(b"mrtrix image"):
        raise InputError(f"it is not an MRtrix image. {REMEDY}")
    if not (end := re.search(rb"\nEND[ \r]*\n", start)):
        raise InputError(f"its header is cut off, or longer than the limit of {MAX_HEADER_BYTES:,} bytes. {REMEDY}")
    header = defaultdict(list)
    for line in start[: end.start()].decode("latin-1").split("\n")[1:]:
        key, colon, value = line.partition("#")[0].partition(":")
        if colon:
            header[key.strip().lower()].append(value.strip())
    return dict(header)


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split(",")]


def _acquisition_fields(header: Header) -> dict[str, Any]:
    fields: dict[str, Any] = {key: ",".join(header[key.lower()]) for key in _TEXT_KEYS if key.lower() in header}
    for key in (key for key in _NUMBER_KEYS if key.lower() in header):
        text = ",".join(header[key.lower()])
        try:
            numbers = _numbers(text)
            fields[key] = numbers if len(numbers) > 1 else numbers[0]
        except ValueError:
            if key in _CONTRAST_KEYS:
                fields[key] = text
    return fields
