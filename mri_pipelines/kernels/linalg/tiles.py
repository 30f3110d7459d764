"""The tile: the block of a matrix product that is summed in the registers."""

import numpy as np

from mri_pipelines.kernels.linalg.indexing import from_start
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import Vector, load, multiply_add, splat, store

# A tile is 4 rows by 8 columns: eight sums, which hide the latency of a multiply-add and fit in the registers.
TILE_ROWS = 4
TILE_COLUMNS = 8


@kernel(inline=True, allocates=False)
def room(size: int) -> int:
    """Round ``size`` up to whole tiles. From Python, use ``simd.padded(size, TILE_COLUMNS)``."""
    return (size + TILE_COLUMNS - 1) & -TILE_COLUMNS


@kernel
def tiled_zeros(rows: int, columns: int) -> Floats:
    """Return a matrix of whole tiles whose rows, an odd number of cache lines apart, do not evict each other."""
    return np.zeros((room(rows), room(columns) | TILE_COLUMNS))


@kernel(inline=True, allocates=False)
def subtract_tile(matrix: Floats, row: int, column: int, first: Floats, second: Floats, depth: int) -> None:
    """Subtract from one tile of ``matrix`` that tile of ``first[:depth].T @ second[:depth]``."""
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
    row = from_start(row)
    for k in range(depth):
        left, right = load(second, (k, column)), load(second, (k, column + 4))
        a, b = splat(first[k, row]), splat(first[k, row + 1])
        a0, a1 = multiply_add(a, left, a0), multiply_add(a, right, a1)
        b0, b1 = multiply_add(b, left, b0), multiply_add(b, right, b1)
        c, d = splat(first[k, row + 2]), splat(first[k, row + 3])
        c0, c1 = multiply_add(c, left, c0), multiply_add(c, right, c1)
        d0, d1 = multiply_add(d, left, d0), multiply_add(d, right, d1)
    _subtract(matrix, row, column, a0, a1)
    _subtract(matrix, row + 1, column, b0, b1)
    _subtract(matrix, row + 2, column, c0, c1)
    _subtract(matrix, row + 3, column, d0, d1)


@kernel(inline=True, allocates=False)
def _subtract(matrix: Floats, row: int, column: int, left: Vector, right: Vector) -> None:
    store(matrix, (row, column), load(matrix, (row, column)) - left)
    store(matrix, (row, column + 4), load(matrix, (row, column + 4)) - right)
