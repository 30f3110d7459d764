"""What every image is to the rest of the package, whatever its format: a grid and a series of volumes."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.io.images.grid import Grid


class Image:
    """An image whose header has been read and checked, and whose values are read on demand.

    ``shape`` has at least three axes; those after the third count volumes, the first of them fastest.
    ``dtype`` is float64 where float32 would lose stored digits, else float32.
    ``metadata`` is what this package recorded in the file, if it wrote it.
    ``header_fields`` is what the header says of the acquisition, named as in a BIDS sidecar.
    """

    #: Whether tables that contradict `gradients` may be a correction of them, and not just another image's.
    gradients_are_editable = False
    #: Which of the file's volumes these are, as a mask, if some that the scanner derived were left out.
    kept_volumes: NDArray[np.bool_] | None = None

    def __init__(
        self, path: Path, grid: Grid, shape: tuple[int, ...], stored: np.dtype[Any], metadata: dict[str, Any]
    ) -> None:
        self.path, self.grid, self.shape, self.metadata = path, grid, shape, metadata
        self.stored_dtype = stored
        self.header_fields: dict[str, Any] = {}
        self.dtype = np.promote_types(stored, np.float32).newbyteorder("=")

    @property
    def n_volumes(self) -> int:
        """The number of volumes."""
        return math.prod(self.shape[3:])

    def volumes(self) -> Iterator[NDArray[Any]]:
        """Yield each volume, (x, y, z), scaled. Damage may show only after the last, as an `InputError`."""
        raise NotImplementedError

    def gradients(self) -> NDArray[np.float64] | None:
        """Return the header's gradient table, or None if it has none.

        It has a row for each volume: x, y and z in the voxel axes (NaN if only b is known), and b in s/mm².
        """
        return None

    def own_rows(self, count: int) -> NDArray[np.bool_] | slice:
        """Return which of a table's ``count`` rows to use: it may also describe the volumes that were left out."""
        return self.kept_volumes if self.kept_volumes is not None and count == len(self.kept_volumes) else slice(None)

    def read(self) -> NDArray[Any]:
        """Return all values as (x, y, z, volumes)."""
        return self.rows().reshape((*self.grid.shape, -1), order="F")

    def rows(self, positions: NDArray[np.intp] | None = None) -> NDArray[Any]:
        """Return (voxels, volumes), perhaps read-only, for all voxels or those at `positions_of` a mask."""
        count = self.grid.size if positions is None else len(positions)
        rows = np.empty((count, self.n_volumes), self.dtype, order="F")
        for index, volume in enumerate(self.volumes()):
            values = volume.ravel("F")
            rows[:, index] = values if positions is None else values[positions]
        return rows


def positions_of(mask: NDArray[Any]) -> NDArray[np.intp]:
    """Return where a mask is true, counting voxels as files store them: the first axis fastest."""
    return np.flatnonzero(mask.ravel("F"))
