"""A matrix product over voxels whose rounding, unlike that of BLAS, is the same wherever a voxel lies in a block."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS, TILE_ROWS, room, subtract_tile, tiled_zeros
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import padded


def whole_tiles(matrix: NDArray[np.floating]) -> Floats:
    """Return a copy of a matrix for `multiply`, with columns of zeros added up to a whole tile."""
    extra = padded(matrix.shape[1], TILE_COLUMNS) - matrix.shape[1]
    return np.ascontiguousarray(np.pad(matrix, [(0, 0), (0, extra)]), dtype=np.float64)


@kernel
def multiply(rows: Floats, matrix: Floats) -> Floats:
    """Return ``rows @ matrix``, for rows (voxels, n) and a matrix from `whole_tiles`."""
    voxels, depth = rows.shape
    negated = tiled_zeros(depth, voxels)
    for voxel in range(voxels):
        for k in range(depth):
            negated[k, voxel] = -rows[voxel, k]
    product = np.zeros((room(voxels), matrix.shape[1]))
    for column in range(0, matrix.shape[1], TILE_COLUMNS):
        for voxel in range(0, voxels, TILE_ROWS):
            subtract_tile(product, voxel, column, negated, matrix, depth)
    return product[:voxels]
