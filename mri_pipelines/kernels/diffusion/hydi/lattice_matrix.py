"""Matrices on a lattice whose entries depend only on the sum and the difference of two nodes.

As 2·cos(θ·j)·cos(θ·k) = cos(θ·(j − k)) + cos(θ·(j + k)), the Gram matrix of any set of cosines is one:

    H[j, k] = table[centre + offset[j] − offset[k]] + table[centre + offset[j] + offset[k]]

The table covers the lattice of twice the radii, and is symmetric about its centre. It stays in the fastest
cache, where H would not, so H is never formed in double precision.
"""

from mri_pipelines.kernels.linalg.indexing import from_start
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel


@kernel(inline=True, allocates=False)
def _entry(table: Floats, middle: int, offset: int) -> float:
    return table[from_start(middle - offset)] + table[from_start(middle + offset)]


@kernel(allocates=False)
def gather(table: Floats, offsets: Integers, size: int, kept: int, matrix: Floats) -> None:
    """Write the upper triangle of H for the first ``size`` offsets into ``matrix``, from column ``kept`` on."""
    for row in range(size):
        middle = len(table) // 2 + offsets[row]
        for column in range(max(row, kept), size):
            matrix[row, from_start(column)] = _entry(table, middle, offsets[from_start(column)])


@kernel(inline=True, allocates=False)
def row_product(table: Floats, row_offset: int, offsets: Integers, values: Floats, size: int) -> float:
    """Return one node's row of H times the vector that has ``values`` at the first ``size`` of ``offsets``."""
    middle = len(table) // 2 + row_offset
    even = odd = 0.0
    for k in range(size // 2):
        even += _entry(table, middle, offsets[from_start(2 * k)]) * values[from_start(2 * k)]
        odd += _entry(table, middle, offsets[from_start(2 * k + 1)]) * values[from_start(2 * k + 1)]
    if size % 2:
        even += _entry(table, middle, offsets[size - 1]) * values[size - 1]
    return even + odd


@kernel(allocates=False)
def quadratic_form(table: Floats, offsets: Integers, values: Floats, size: int) -> float:
    """Return vᵀHv for the vector that has ``values`` at the first ``size`` of ``offsets``."""
    result = 0.0
    for k in range(size):
        diagonal = _entry(table, len(table) // 2 + offsets[k], offsets[k])
        result += values[k] * (diagonal * values[k] + 2 * row_product(table, offsets[k], offsets, values, k))
    return result
