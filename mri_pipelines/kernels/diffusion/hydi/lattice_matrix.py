"""Matrices on a lattice whose entries depend only on the sum and the difference of two nodes.

As 2·cos(θ·j)·cos(θ·k) = cos(θ·(j − k)) + cos(θ·(j + k)), the Gram matrix of any set of cosines is one:

    H[j, k] = table[centre + offset[j] − offset[k]] + table[centre + offset[j] + offset[k]]

The table covers the lattice of twice the radii, and is symmetric about its centre. It stays in the fastest
cache, where H would not, so H is never formed in double precision.
"""

import numpy as np

from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.runtime.jit import Floats, kernel


@kernel(inline=True, allocates=False)
def entry(table: Floats, row_offset: int, column_offset: int) -> float:
    """Return one entry of H. Along a row only the last term of each index changes, which makes a tight loop."""
    centre, row, column = np.uint64(len(table) // 2), np.uint64(row_offset), np.uint64(column_offset)
    return table[centre - row + column] + table[centre + row + column]


@kernel(allocates=False)
def gather(table: Floats, offsets: Indices, size: int, matrix: Floats) -> None:
    """Write the upper triangle of H for the first ``size`` offsets into ``matrix``, whose sides are even.

    Two rows go together, to load the columns' offsets half as often.
    """
    for row in range(0, size, 2):
        first, second = offsets[row], offsets[min(row + 1, size - 1)]
        for column in range(row, size):
            at = np.uint64(column)
            offset = offsets[at]
            matrix[row, at], matrix[row + 1, at] = entry(table, first, offset), entry(table, second, offset)


@kernel(inline=True, allocates=False)
def row_product(table: Floats, row_offset: int, offsets: Indices, values: Floats, size: int) -> float:
    """Return one node's row of H times the vector that has ``values`` at the first ``size`` of ``offsets``."""
    even = odd = 0.0
    for k in range(size // 2):
        even += entry(table, row_offset, offsets[from_start(2 * k)]) * values[from_start(2 * k)]
        odd += entry(table, row_offset, offsets[from_start(2 * k + 1)]) * values[from_start(2 * k + 1)]
    if size % 2:
        even += entry(table, row_offset, offsets[size - 1]) * values[size - 1]
    return even + odd


@kernel(allocates=False)
def quadratic_form(table: Floats, offsets: Indices, values: Floats, size: int) -> float:
    """Return vᵀHv for the vector that has ``values`` at the first ``size`` of ``offsets``."""
    result = 0.0
    for k in range(size):
        diagonal = entry(table, offsets[k], offsets[k])
        result += values[k] * (diagonal * values[k] + 2 * row_product(table, offsets[k], offsets, values, k))
    return result
