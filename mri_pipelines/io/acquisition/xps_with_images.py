"""An xps with the images that it describes, rearranged together and written as a pair."""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.tables import XPS_ENDING
from mri_pipelines.io.acquisition.xps import (
    acquisition_files,
    join_series,
    read_scan_xps,
    read_xps,
    write_xps,
)
from mri_pipelines.io.atomic import check_outputs, staged_files
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.nifti import write_volumes
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.images.series import Series
from mri_pipelines.io.mat.files import list_variables
from mri_pipelines.io.paths import path_beside
from mri_pipelines.xps import PowderOptions, Xps, powder_average
from mri_pipelines.xps.powder import average_volumes


@dataclass(frozen=True)
class Volumes:
    """The volumes of an image, which ``read`` yields in order each time that it is called."""

    grid: Grid
    dtype: np.dtype[Any]
    read: Callable[[], Iterator[NDArray[Any]]]


@dataclass(frozen=True)
class Acquisition:
    """An xps, its volumes unless it came alone, and the files from which both come."""

    xps: Xps
    volumes: Volumes | None
    sources: tuple[Path, ...]

    def subsample(self, chosen: Sequence[int], also_read: Sequence[Path] = ()) -> "Acquisition":
        """Keep the ``chosen`` volumes, in that order."""
        # Counted from the end, zeros and ones cannot be taken for a mask.
        xps, volumes = self.xps.subsample(np.array(chosen, int) - self.xps.n), self.volumes
        if volumes is not None:
            whole = volumes
            volumes = dataclasses.replace(whole, read=lambda: _picked(whole, chosen))
        return Acquisition(xps, volumes, (*self.sources, *also_read))

    def powder_average(self, options: PowderOptions) -> "Acquisition":
        """Average over orientations."""
        average, volumes = powder_average(None, self.xps, options), self.volumes
        if volumes is not None:
            read = volumes.read
            volumes = dataclasses.replace(
                volumes, read=lambda: iter(average_volumes(read(), average.group, options.average))
            )
        return Acquisition(average.xps, volumes, self.sources)

    def write(self, path: Path) -> list[Path]:
        """Write an image with its xps beside it, or for a ``.mat`` path the xps alone. Return what was written."""
        is_image = path.name.lower().endswith((".nii", ".nii.gz"))
        if not is_image and path.suffix.lower() != ".mat":
            raise InputError(f"{path} is named neither as an image nor as an xps. End it in .nii.gz, .nii or .mat.")
        if is_image and self.volumes is None:
            raise InputError(f"{path} is named as an image, but not every source is one. Name an _xps.mat file.")
        paths = [path, path_beside(path, XPS_ENDING)] if is_image else [path]
        check_outputs(paths, self.sources)
        if not is_image:
            self._warn_of_lost_fields(path)
        with staged_files() as staging:
            if is_image and (volumes := self.volumes):
                write_volumes(staging.path_for(path), volumes.read(), volumes.grid, self.xps.n, dtype=volumes.dtype)
            write_xps(staging.path_for(paths[-1]), self.xps)
        return paths

    def _warn_of_lost_fields(self, path: Path) -> None:
        try:
            lost = [name for name in read_xps(path).fields if name not in self.xps]
        except InputError:  # no earlier xps
            return
        if lost:
            warn(f"{path} is replaced, and the new xps lacks its {', '.join(lost)}.")


def is_xps_file(path: Path) -> bool:
    """Say whether a file holds an xps, and so no image."""
    return path.name.lower().endswith(XPS_ENDING) or (path.suffix.lower() == ".mat" and "xps" in list_variables(path))


def read_acquisition(path: Path) -> Acquisition:
    """Read an xps file, or an image with whatever describes it."""
    if is_xps_file(path):
        return Acquisition(read_xps(path), None, (path,))
    scan = Scan((path,))
    xps = read_scan_xps(scan)
    if not xps.fields:
        raise InputError(f"{path} has no xps, gradient table or times beside it. Make one with mri-pipelines xps make.")
    return Acquisition(xps, volumes_of(path), (path, *acquisition_files(scan)))


def volumes_of(path: Path) -> Volumes:
    """Return the volumes of a 3D or 4D image."""
    (image,) = Series([open_image(path)]).images
    return Volumes(image.grid, image.dtype, image.volumes)


def merge(parts: Sequence[Acquisition]) -> Acquisition:
    """Join acquisitions end to end. The result has volumes if every part has."""
    xps, sources = join_series([part.xps for part in parts]), tuple(path for part in parts for path in part.sources)
    images = [part.volumes for part in parts if part.volumes]
    if len(images) < len(parts):
        return Acquisition(xps, None, sources)
    for part, image in zip(parts, images, strict=True):
        if not image.grid.matches(images[0].grid):
            raise InputError(
                f"{part.sources[0]} has {image.grid}, but {sources[0]} has {images[0].grid}. Register and resample "
                "the images to one grid first."
            )
    dtype = np.result_type(*(image.dtype for image in images))
    volumes = Volumes(images[0].grid, dtype, lambda: (volume for image in images for volume in image.read()))
    return Acquisition(xps, volumes, sources)


def powder_path(source: Path) -> Path:
    """Return md-dmri's name for the powder average of an image or an xps."""
    if not is_xps_file(source):
        return path_beside(source, "_pa.nii.gz")
    return source.with_name(source.stem.removesuffix("_xps") + "_pa" + XPS_ENDING)


def _picked(volumes: Volumes, chosen: Sequence[int]) -> Iterator[NDArray[Any]]:
    """Yield the chosen volumes. The source is read once, so those that come before their turn wait on disk."""
    last_use = {volume: place for place, volume in enumerate(chosen)}
    waiting: dict[int, Path] = {}
    place = 0
    with tempfile.TemporaryDirectory(prefix="mri-pipelines-") as folder:
        for index, volume in enumerate(volumes.read()):
            while place < len(chosen) and chosen[place] <= index:
                yield volume if chosen[place] == index else np.load(waiting[chosen[place]])
                place += 1
            if last_use.get(index, -1) >= place:
                waiting[index] = Path(folder, f"{index}.npy")
                np.save(waiting[index], volume)
