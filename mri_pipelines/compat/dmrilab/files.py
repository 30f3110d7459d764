"""Reading the masked voxels of a command's images, and writing its results on their grid."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.compat.dmrilab.syntax import is_nifti_name
from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.atomic import PathLike, check_outputs
from mri_pipelines.io.images.base import Image, positions_of
from mri_pipelines.io.images.nifti import write_volumes
from mri_pipelines.io.images.reading import files_of, read_map, read_mask
from mri_pipelines.io.images.series import Series
from mri_pipelines.voxels import Status

_log = logging.getLogger("mri_pipelines")
_FAILURES = {Status.BAD_DATA: "had unusable values", Status.NOT_CONVERGED: "did not converge"}


def check_destinations(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Raise `InputError` unless each output that is asked for can be written as NIfTI, and spares the inputs."""
    wanted = [name for name in outputs if name is not None]
    for name in wanted:
        if not is_nifti_name(name):
            raise InputError(f"The output {name!r} is not named as a NIfTI file. End it with .nii or .nii.gz.")
    check_outputs(wanted, [path for name in inputs if name for path in files_of(name)])


class MaskedVoxels:
    """The voxels of ``image`` that ``-mask`` selects, in file order."""

    def __init__(self, image: Image, flags: Mapping[str, Any]) -> None:
        self._image, self.grid = image, image.grid
        self._positions = positions_of(read_mask(flags["-mask"], self.grid, resample=flags["--resample-mask"]))

    def rows(self, image: Image) -> NDArray[Any]:
        """Return (voxels, volumes) of an image on the same grid."""
        Series([image]).require_grid(self.grid, str(self._image.path))
        return image.rows(self._positions if len(self._positions) < self.grid.size else None)

    def values(self, path: PathLike) -> NDArray[Any]:
        """Return (voxels,) of a single volume."""
        remedy = f"Give the map that was fitted with {self._image.path.name}."
        return read_map(path, self.grid, resample_order=None, remedy=remedy).ravel("F")[self._positions]

    def write(self, path: PathLike, results: NDArray[Any], metadata: Mapping[str, Any]) -> None:
        """Write (voxels,) or (voxels, volumes) in their own type, with 0 outside the mask."""
        count = results.shape[1] if results.ndim > 1 else None
        write_volumes(path, self._volumes(results), self.grid, count, dtype=results.dtype, metadata=metadata)

    def _volumes(self, results: NDArray[Any]) -> Iterator[NDArray[Any]]:
        volume = np.zeros(self.grid.size, results.dtype)
        for values in results.reshape(len(results), -1).T:
            volume[self._positions] = values
            yield volume

    def report(self, status: NDArray[np.uint8]) -> None:
        """Say how many voxels failed, or raise `InputError` if all did."""
        counts = {cause: int(np.count_nonzero(status == code)) for code, cause in _FAILURES.items()}
        causes = " and ".join(f"{count:,} {cause}" for cause, count in counts.items() if count)
        if sum(counts.values()) == len(status):
            raise InputError(f"{self._image.path}: no voxel gave a result: {causes}. Check the inputs and the mask.")
        if causes:
            warn(f"Of {len(status):,} voxels, {causes}. They are NaN in the results; -mask leaves voxels out.")
        _log.info("Computed %s voxels.", f"{len(status) - sum(counts.values()):,}")
