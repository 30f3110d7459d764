"""Philips images: a REC file of slices in any order, placed and scaled by what its PAR or XML header says of each."""

import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.philips_headers import Slice, read_par, read_xml
from mri_pipelines.io.paths import require_content

_STORED_TYPES = {8: "u1", 16: "<u2", 32: "<f4", 64: "<f8"}
_ACQUISITION_TYPES = {"3D": "3D", "2D": "2D", "M2": "2D", "MS": "2D"}
_REMEDY = "Export or copy the pair again."


class Volume(NamedTuple):
    """The slices that share a key, in order."""

    key: tuple[int, ...]
    slices: list[Slice]


class PhilipsImage(Image):
    """A PAR/REC or XML/REC pair, named by either file. Its values are the floating-point ones, not those displayed.

    Volumes are in the order of their keys: echo fastest, then dynamic, phase, b value, gradient, label, type, sequence.
    Maps that the scanner derived come last. From a scan with gradient directions they are left out, as are its trace
    images.
    """

    def __init__(self, path: PathLike) -> None:
        header_path, self._rec = pair_of(path)
        with blame(header_path):
            header = read_xml(header_path) if header_path.suffix.lower() == ".xml" else read_par(header_path)
            stored = _group(header.slices)
            self.kept_volumes = _measured_diffusion(stored, header_path)
            self.contents = stored if self.kept_volumes is None else list(itertools.compress(stored, self.kept_volumes))
            layouts = {(each.bits, each.shape) for each in header.slices}
            (bits, shape), *others = layouts
            if others or bits not in _STORED_TYPES or min(shape) < 1:
                raise InputError(
                    f"its slices have the (bits, size) {sorted(layouts)[:4]}, but must share one size and 8, 16, 32 or "
                    "64 bits. Export each series on its own."
                )
            header.check_complete()
        grid = Grid((*shape, len(self.contents[0].slices)), header.affine, header.space)
        super().__init__(Path(path), grid, (*grid.shape, len(self.contents)), np.dtype(_STORED_TYPES[bits]), {})
        self._slice_bytes = shape[0] * shape[1] * bits // 8
        needed, held = (max(each.place for each in header.slices) + 1) * self._slice_bytes, self._rec.stat().st_size
        if held < needed:
            raise InputError(f"{self._rec} is cut off: it has {held:,} bytes, but needs {needed:,}. {_REMEDY}")
        #: "2D" or "3D", as BIDS's MRAcquisitionType, or None if the header does not say.
        self.acquisition_type = _ACQUISITION_TYPES.get(header.scan_mode.upper()[:2])
        times = [content.slices[0].echo_time for content in self.contents]
        if any(each.b > 0 for each in header.slices) and np.ptp(times) > 0:
            self.header_fields = {"EchoTime": times}

    def gradients(self) -> NDArray[np.float64] | None:
        """Return the header's gradient table, as `Image.gradients` does. Directions came with PAR version 4.1."""
        firsts = [content.slices[0] for content in self.contents]
        if not any(first.b > 0 for first in firsts):
            return None
        if others := sorted({first.part for first in firsts} - {"magnitude"}):
            raise InputError(f"{self.path} holds {' and '.join(others)} images. Export only the magnitudes.")
        return np.array([(*first.direction, first.b) for first in firsts])

    def volumes(self) -> Iterator[NDArray[Any]]:
        """Yield each volume, (x, y, z), scaled."""
        with self._rec.open("rb") as file:
            for content in self.contents:
                volume = np.empty(self.grid.shape, self.dtype, order="F")
                for z, each in enumerate(content.slices):
                    file.seek(each.place * self._slice_bytes)
                    stored = np.frombuffer(file.read(self._slice_bytes), self.stored_dtype).astype(np.float64)
                    with np.errstate(over="ignore", invalid="ignore"):
                        values = (stored + each.intercept / (each.slope or 1.0)) / (each.scale or 1.0)
                        volume[:, :, z] = values.reshape(each.shape, order="F")
                yield volume


def pair_of(path: PathLike) -> tuple[Path, Path]:
    """Return the header and the REC file, given either."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    is_rec = path.suffix.lower() == ".rec"
    suffixes = (".XML", ".PAR", ".xml", ".par", ".Xml", ".Par") if is_rec else (".REC", ".rec", ".Rec")
    for other in map(path.with_suffix, suffixes):
        require_content(other)
        if other.is_file():
            return (other, path) if is_rec else (path, other)
    raise InputError(f"{path} has no {'.PAR or .XML' if is_rec else '.REC'} file beside it. Keep the pair together.")


def _group(slices: list[Slice]) -> list[Volume]:
    """Gather slices into volumes. Old headers do not number gradients, so a repeated key starts another volume."""
    if not slices:
        raise InputError(f"it lists no image. {_REMEDY}")
    indices = [each.place for each in slices]
    if min(indices) < 0 or len(set(indices)) < len(indices):
        raise InputError(f"its images' places in the REC file repeat or are negative. {_REMEDY}")
    if not np.isfinite([(each.intercept, each.slope, each.scale) for each in slices]).all():
        raise InputError(f"some of its scale factors are not finite. {_REMEDY}")
    seen: Counter[tuple[int, ...]] = Counter()
    volumes: dict[tuple[int, ...], list[Slice]] = {}
    for each in sorted(slices, key=lambda each: (each.number, each.place)):
        volumes.setdefault((*each.key, seen[each.number, *each.key]), []).append(each)
        seen[each.number, *each.key] += 1
    expected = len({each.number for each in slices})
    contents = [Volume(key, volumes[key]) for key in sorted(volumes, key=lambda key: key[::-1])]
    contents.sort(key=lambda content: content.slices[0].part == "derived")
    for place, content in enumerate(contents, 1):
        if len(content.slices) != expected:
            raise InputError(
                f"volume {place} of {len(contents)} has {len(content.slices)} slices, but {expected} are expected, so "
                f"the scan is incomplete. {_REMEDY}"
            )
    return contents


def _measured_diffusion(contents: list[Volume], path: Path) -> NDArray[np.bool_] | None:
    """Return which volumes of a scan with gradient directions are no trace images or ADC maps; None if all are kept."""
    firsts = [content.slices[0] for content in contents]
    directed_b = {first.b for first in firsts if first.b > 0 and np.abs(first.direction).sum() > 0}
    kept = np.array([each.part != "derived" and (each.b not in directed_b or any(each.direction)) for each in firsts])
    if not directed_b or kept.all() or not kept.any():
        return None
    warn(
        f"{path.name}: {(~kept).sum()} of its {len(contents)} volumes were derived by the scanner "
        "(trace images or maps), and were left out."
    )
    return kept
