"""Label images, matched to each scan by participant, session and grid."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.bids.layout import BidsFile
from mri_pipelines.errors import InputError
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.text.reading import read_tsv

_MOST_LABELS = 10_000
_OF_SCAN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk", "space")


class LabelImages:
    """The label images that were named, and the ``*_dseg`` images within the folders that were named."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._images: list[BidsFile] = []
        for path in paths:
            found = sorted(path.rglob("*_dseg.nii*")) if path.is_dir() else [path]
            if not found or not (path.exists() or path.is_symlink()):
                raise InputError(f"{path} is no label image, and holds none named *_dseg.nii[.gz]. Check --labels.")
            self._images += [BidsFile.parse(path if path.is_dir() else path.parent, file) for file in found]

    def regions(self, scan: BidsFile, grid: Grid) -> dict[str, NDArray[np.intp]]:
        """Return each region's voxels (in file order) by name, from every label image that fits a scan."""
        regions = {}
        for file, labels in self._fitting(scan, grid):
            values = np.nan_to_num(labels.ravel("F"))
            numbers = np.unique(values[values != 0])
            if (numbers % 1).any() or len(numbers) > _MOST_LABELS:
                raise InputError(f"{file.path} does not hold whole-number labels. Give a segmentation.")
            names = _label_names(file)
            atlas = "".join(f"{file.entities[key]}:" for key in ("atlas", "seg", "desc") if key in file.entities)
            for number in map(int, numbers):
                name = atlas + names.get(number, str(number))
                if name in regions or name == "mask":
                    raise InputError(f"{file.path}: {scan.path.name} would have two regions named {name}. Rename one.")
                regions[name] = np.flatnonzero(values == number)
        return regions

    def _fitting(self, scan: BidsFile, grid: Grid) -> Iterator[tuple[BidsFile, NDArray[Any]]]:
        """Yield the images on a scan's grid, with their values. Of several runs' or the like, the scan's own wins."""

        def agreement(file: BidsFile) -> int:
            return sum(1 if scan.has(key, file.entities[key]) else -1 for key in _OF_SCAN if key in file.entities)

        files = [file for file in self._images if file.describes(scan, ignoring=file.entities.keys() - {"sub", "ses"})]
        best: dict[tuple[str, str], int] = {}
        for file in sorted(files, key=agreement, reverse=True):
            kind = (file.stem(without=_OF_SCAN), file.suffix)
            if kind in best and agreement(file) < best[kind]:
                continue
            image = open_image(file.path)
            labels = image.grid.reoriented(image.read()[..., 0], grid)
            if labels is not None:
                if image.n_volumes > 1:
                    raise InputError(f"{file.path} has {image.n_volumes} volumes, not one. Give a segmentation.")
                best[kind] = agreement(file)
                yield file, labels


def _label_names(image: BidsFile) -> dict[int, str]:
    """Return the names in the nearest table of ``index`` and ``name`` that applies to a label image."""
    for folder in (folder for folder in image.path.parents if folder.is_relative_to(image.root)):
        tables = [BidsFile.parse(image.root, path) for path in sorted(folder.glob("*.tsv"))]
        tables = [table for table in tables if table.suffix == image.suffix and table.describes(image)]
        if tables:
            return _read_names(max(tables, key=lambda table: len(table.entities)).path)
    return {}


def _read_names(path: Path) -> dict[int, str]:
    names: dict[int, str] = {}
    for line, (index, name) in read_tsv(path, ("index", "name")).items():
        if not re.fullmatch(r"[+-]?[0-9]{1,18}(\.0*)?", index):
            raise InputError(f"{path}: line {line} has the index {index[:40]!r}, which is no whole number. Correct it.")
        number = int(index.partition(".")[0])
        name = str(number) if name in ("", "n/a") else name
        if names.setdefault(number, name) != name:
            raise InputError(
                f"{path}: line {line} repeats the index {number}, which is both {names[number][:60]!r} and "
                f"{name[:60]!r}. Keep one."
            )
    return names
