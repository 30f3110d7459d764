"""DIPY's MP-PCA denoising, tile by tile, so that memory does not follow the size of the scan."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError

#: About the most values that are denoised at once. DIPY holds six arrays of that size.
TILE_VALUES = 25_000_000
_LEAST_RADIUS = 2
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Tile:
    """A box of the scan, and the wider boxes on which its result depends."""

    inner: Box
    centres: Box  #: those of every patch that reaches ``inner``
    outer: Box  #: all that these patches cover

    def within_outer(self, box: Box) -> Box:
        """Return one of the boxes as counted from the corner of ``outer``."""
        return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, self.outer, strict=True))


def patch_radii(shape: Sequence[int], volumes: int) -> tuple[int, ...]:
    """Return the radii of the smallest patch that fits the grid and has more voxels than there are volumes."""
    for radius in range(_LEAST_RADIUS, max(*shape, _LEAST_RADIUS) + 1):
        radii = tuple(min(radius, (length - 1) // 2) for length in shape)
        if math.prod(2 * each + 1 for each in radii) > volumes:
            return radii
    raise InputError(
        f"MP-PCA needs patches of more voxels than the {volumes} volumes, but the image has only "
        f"{' × '.join(map(str, shape))}. Do not denoise it."
    )


def tiles(mask: NDArray[np.bool_], volumes: int) -> list[Tile]:
    """Cover a mask with tiles. However it is cut, each voxel gets the same patches in the same order."""
    radii = patch_radii(mask.shape, volumes)
    edge = max(int((TILE_VALUES / volumes) ** (1 / 3)) - 4 * max(radii), 2 * max(radii))

    def widened(box: Box) -> Box:
        sides = zip(box, radii, mask.shape, strict=True)
        return tuple(slice(max(side.start - by, 0), min(side.stop + by, length)) for side, by, length in sides)

    cuts = [[slice(at, min(at + edge, length)) for at in range(0, length, edge)] for length in mask.shape]
    return [Tile(box, widened(box), widened(widened(box))) for box in itertools.product(*cuts) if mask[box].any()]


def denoise_tile(
    values: NDArray[Any], mask: NDArray[np.bool_], tile: Tile, baselines: Sequence[int] | slice
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return ``tile.inner`` denoised, and its noise level, which is NaN where a voxel is left as it was.

    ``values`` (x, y, z, volumes) are those of ``tile.outer``, and are overwritten; ``mask`` is the whole scan's.
    A voxel with a value that is not finite, or with no signal in ``baselines``, stays so for the fits to flag. In its
    neighbours' patches it counts as zeros.
    """
    from dipy.denoise.localpca import mppca

    with np.errstate(all="ignore"):
        usable = np.isfinite(values).all(axis=3) & (values[..., baselines].mean(axis=3) > 0)
    centres, inner = np.zeros_like(usable), tile.within_outer(tile.inner)
    centres[tile.within_outer(tile.centres)] = mask[tile.centres]
    kept = values[inner].copy()
    values[~usable] = 0
    with np.errstate(all="ignore"):
        radii = patch_radii(mask.shape, values.shape[3])
        denoised, noise = mppca(values, mask=centres & usable, patch_radius=radii, return_sigma=True)
    reached = (centres & usable & np.isfinite(noise))[inner]
    return np.where(reached[..., None], denoised[inner], kept), np.where(reached, noise[inner], np.nan)
