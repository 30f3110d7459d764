"""A volume with its place in space, and its values at other places."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage

#: Positions in RAS+ millimetres, (points, 3).
Points = NDArray[np.float64]


@dataclass(frozen=True)
class Volume:
    """Values (x, y, z), and the affine from their indices to RAS+ millimetres."""

    values: NDArray[Any]
    affine: NDArray[np.float64]

    @property
    def voxel_sizes(self) -> NDArray[np.float64]:
        """The length of a voxel along each axis, in mm."""
        return np.asarray(voxel_sizes(self.affine))

    def indices(self, points: Points) -> NDArray[np.float64]:
        """Return the fractional voxel indices of points, (3, points)."""
        return np.asarray(apply_affine(np.linalg.inv(self.affine), points).T)

    def nearest(self, points: Points, outside: float = 0) -> NDArray[Any]:
        """Return the value of the voxel that holds each point, or ``outside``."""
        return np.asarray(
            ndimage.map_coordinates(self.values, self.indices(points), order=0, mode="grid-constant", cval=outside)
        )

    def interpolated(self, points: Points) -> NDArray[np.float32]:
        """Interpolate linearly among the finite values alone. A point in any other voxel, or in none, gets NaN.

        So a voxel without a value neither leaks into its neighbours nor is filled in from them.
        """
        known = np.isfinite(self.values)
        covered = Volume(known.astype(np.uint8), self.affine).nearest(points) > 0
        indices = self.indices(points[covered])
        total, weight = (
            ndimage.map_coordinates(part.astype(float), indices, order=1, mode="nearest")
            for part in (np.where(known, self.values, 0), known)
        )
        values = np.full(len(points), np.nan, np.float32)
        values[covered] = total / weight
        return values

    def smoothed(self, sigma: float | NDArray[np.float64]) -> "Volume":
        """Return the volume under a Gaussian whose standard deviation, in mm, is given for all axes or for each."""
        return Volume(ndimage.gaussian_filter(self.values, sigma / self.voxel_sizes, mode="nearest"), self.affine)

    def magnified(self, factor: float) -> "Volume":
        """Return the volume with all positions and lengths multiplied."""
        return Volume(self.values, np.diag([factor, factor, factor, 1]) @ self.affine)

    def thinned(self, spacing: float) -> "Volume":
        """Return every so many voxels, at most ``spacing`` mm apart unless the voxels are larger."""
        steps = np.maximum(spacing / self.voxel_sizes + 0.01, 1).astype(int)
        return Volume(self.values[:: steps[0], :: steps[1], :: steps[2]], self.affine @ np.diag([*steps, 1]))


def voxel_centres(shape: tuple[int, ...], affine: NDArray[np.float64]) -> Points:
    """Return the position of every voxel of a grid, the last axis fastest."""
    return np.asarray(apply_affine(affine, np.indices(shape, np.float32).reshape(3, -1).T))
