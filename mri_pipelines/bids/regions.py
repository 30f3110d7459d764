"""Label images, matched to each scan by participant and session, and named by their tables."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.bids.layout import BidsFile
from mri_pipelines.bids.routes import Routes, is_freesurfer
from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.images.anatomical import open_anatomical
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.text.label_tables import COLOUR_TABLE_EXTENSIONS, read_label_names

_MOST_LABELS = 10_000
_OF_SCAN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk", "space")
_OF_GRID = ("tpl", "cohort", "res")
_FREESURFER_TABLE = "FreeSurferColorLUT.txt"


class LabelImages:
    """The label images and tables of names that were given, and the label images within the folders that were."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._images: list[BidsFile] = []
        self._tables = [path for path in paths if path.suffix in (".tsv", *COLOUR_TABLE_EXTENSIONS)]
        self._given_names = {number: name for path in self._tables for number, name in read_label_names(path).items()}
        self._applied: set[Path] = set()
        self._named = [path for path in paths if path not in self._tables and not path.is_dir()]
        for path in (path for path in paths if path not in self._tables):
            found = _search(path) if path.is_dir() else [path]
            if not found or not (path.exists() or path.is_symlink()):
                raise InputError(
                    f"{path} is no label image, and holds none named *_dseg.nii[.gz], mri/aparc+aseg.mgz or "
                    "mri/aseg.mgz. Check --labels."
                )
            self._images += [_parsed(path if path.is_dir() else path.parent, file) for file in found]

    def regions(self, scan: BidsFile, grid: Grid, routes: Routes | None = None) -> dict[str, NDArray[np.intp]]:
        """Return each region's voxels (in file order) by name, from every label image that reaches a scan."""
        regions = {}
        for file, values, numbers in self._reaching(scan, routes or Routes(scan, grid)):
            names = self._names(file)
            atlas = "".join(f"{file.entities[key]}:" for key in ("atlas", "seg", "desc") if key in file.entities)
            labelled = np.flatnonzero(values)
            for number in map(int, numbers):
                name = atlas + names.get(number, str(number))
                if name in regions or name == "mask":
                    raise InputError(f"{file.path}: {scan.path.name} would have two regions named {name}. Rename one.")
                regions[name] = labelled[values[labelled] == number]
            self._applied.add(file.path)
        return regions

    def warn_of_unused(self) -> None:
        """Warn of the images that were named one by one, for all participants, but have reached no scan."""
        for file in self._images:
            if file.path in self._named and file.path not in self._applied and "sub" not in file.entities:
                warn(
                    f"{file.path.name} has reached no scan. Put its participant's sub- or template's tpl- in its name."
                )

    def _reaching(self, scan: BidsFile, routes: Routes) -> Iterator[tuple[BidsFile, NDArray[Any], NDArray[Any]]]:
        """Yield label images with their values at the scan's voxels, and with all the labels that they have.

        Of those that differ only in space, run and the like, the most direct wins, and then the scan's own.
        """
        kinds = defaultdict(list)
        for file in self._images:
            if file.describes(scan, ignoring=file.entities.keys() - {"sub"}) and (route := routes.find(file)):
                agreement = sum(
                    1 if scan.has(key, file.entities[key]) else -1 for key in _OF_SCAN if key in file.entities
                )
                rank = (route.way, -agreement, file.entities.get("res", ""))
                kinds[file.stem(without=_OF_SCAN + _OF_GRID), file.suffix].append((rank, file, route))
        for rivals in kinds.values():
            best = min(rank for rank, _, _ in rivals)
            for file, route in ((file, route) for rank, file, route in rivals if rank == best):
                image = open_anatomical(file.path)
                if image.n_volumes > 1:
                    raise InputError(f"{file.path} has {image.n_volumes} volumes, not one. Give a segmentation.")
                labels = np.nan_to_num(image.read()[..., 0])
                numbers = np.unique(labels[labels != 0])
                if (numbers % 1).any() or len(numbers) > _MOST_LABELS:
                    raise InputError(f"{file.path} does not hold whole-number labels. Give a segmentation.")
                yield file, routes.carry(labels, image, route), numbers

    def _names(self, image: BidsFile) -> dict[int, str]:
        """Return the names in the nearest table that applies to a label image."""
        for folder in (folder for folder in image.path.parents if folder.is_relative_to(image.root)):
            tables = [BidsFile.parse(image.root, path) for path in sorted(folder.glob("*.tsv"))]
            tables = [table for table in tables if table.suffix == image.suffix and table.describes(image)]
            if tables:
                return read_label_names(max(tables, key=lambda table: len(table.entities)).path)
        stem = image.path.name.removesuffix(image.extension)
        for table in (image.path.with_name(stem + ending) for ending in (".ctab", ".lut")):
            if table.exists():
                return read_label_names(table)
        if self._tables or not (is_freesurfer(image) or image.entities.get("desc") in ("aseg", "aparcaseg")):
            return self._given_names
        folders = [*image.path.parents[:3], image.root, *map(Path, filter(None, [os.environ.get("FREESURFER_HOME")]))]
        return next((read_label_names(f / _FREESURFER_TABLE) for f in folders if (f / _FREESURFER_TABLE).exists()), {})


def _search(folder: Path) -> list[Path]:
    """Return a folder's BIDS segmentations, and the fullest one of each FreeSurfer subject in it."""
    subjects = {path.parent: path for name in ("aseg", "aparc+aseg") for path in folder.rglob(f"{name}.mgz")}
    return sorted([*folder.rglob("*_dseg.nii*"), *folder.rglob("*_dseg.mgz"), *subjects.values()])


def _parsed(root: Path, path: Path) -> BidsFile:
    """Parse a name. FreeSurfer's says which segmentation it is, and the subject's folder says whose."""
    file = BidsFile.parse(root, path)
    if not is_freesurfer(file) or file.suffix == "dseg" or "sub" in file.entities:
        return file
    folder = path.absolute().parent
    subject = (folder.parent if folder.name == "mri" else folder).name.partition(".long.")[0]
    if folder.name == "mri" and not subject.startswith("sub-"):
        subject = f"sub-{subject}"
    owner = BidsFile.parse(root, Path(f"{subject}_dseg")).entities
    entities = {key: owner[key] for key in ("sub", "ses") if key in owner} | {"seg": path.stem}
    return dataclasses.replace(file, entities=entities, extension=path.suffix)
