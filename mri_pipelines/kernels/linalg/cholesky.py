"""Cholesky factors A = UᵀU of small and medium matrices, and solves with them, in vector registers.

A matrix of ``size`` unknowns is the upper triangle of the top left corner of a C-ordered float64 array, whose
sides are at least ``room(size)``. Right-hand sides are that long too. What lies below the diagonal, or between
``size`` and ``room(size)``, is scratch: it may hold anything, and is overwritten.
"""

import math

from mri_pipelines.kernels.linalg.indexing import from_start
from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS, TILE_ROWS, room, subtract_tile
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import load, multiply_add, splat, store, total


@kernel(inline=True, allocates=False)
def factor(matrix: Floats, size: int) -> bool:
    """Overwrite ``matrix`` with U. Return False if it is not positive definite, or holds NaN."""
    return factor_from(matrix, size, 0)


@kernel(allocates=False)
def factor_from(matrix: Floats, size: int, kept: int) -> bool:
    """Factor as `factor` does, but only from column ``kept`` on.

    The first ``kept`` columns, a multiple of `TILE_COLUMNS`, are already those of U: unknowns at the end can be
    exchanged without starting again.
    """
    width = room(size)
    for column in range(size, width):
        for row in range(column):
            matrix[row, column] = 0.0
        matrix[column, column] = 1.0
    for row in range(0, size, TILE_ROWS):
        first = max(row & -TILE_COLUMNS, kept)
        for column in range(first, width, TILE_COLUMNS):
            subtract_tile(matrix, row, column, matrix, matrix, row)
        if row >= kept and not _factor_corner(matrix, row):
            return False
        _divide_rows(matrix, matrix, row, max(row + TILE_ROWS, kept), width)
    return True


@kernel(inline=True, allocates=False)
def _factor_corner(matrix: Floats, at: int) -> bool:
    """Factor the 4 × 4 block on the diagonal. Square roots come last, as no pivot need wait for them."""
    at = from_start(at)
    for i in range(4):
        if not matrix[at + i, at + i] > 0:
            return False
        inverse = 1.0 / matrix[at + i, at + i]
        for j in range(i + 1, 4):
            for k in range(j, 4):
                matrix[at + j, at + k] -= matrix[at + i, at + j] * matrix[at + i, at + k] * inverse
        scale = math.sqrt(inverse)
        for j in range(i, 4):
            matrix[at + i, at + j] *= scale
    return True


@kernel(inline=True, allocates=False)
def _divide_rows(upper: Floats, matrix: Floats, at: int, first: int, width: int) -> None:
    """Finish four rows of ``matrix``, from column ``first`` on, by substitution with their corner of U."""
    ab, ac, ad, bc, bd, cd, over_a, over_b, over_c, over_d = _corner(upper, at)
    for column in range(first, width, 4):
        a = load(matrix, (at, column)) * splat(over_a)
        b = (load(matrix, (at + 1, column)) - splat(ab) * a) * splat(over_b)
        c = (load(matrix, (at + 2, column)) - splat(ac) * a - splat(bc) * b) * splat(over_c)
        d = (load(matrix, (at + 3, column)) - splat(ad) * a - splat(bd) * b - splat(cd) * c) * splat(over_d)
        store(matrix, (at, column), a)
        store(matrix, (at + 1, column), b)
        store(matrix, (at + 2, column), c)
        store(matrix, (at + 3, column), d)


@kernel(inline=True, allocates=False)
def _corner(upper: Floats, at: int) -> tuple[float, ...]:
    """Return a diagonal block's six entries above its diagonal, row by row, and the inverses of those on it."""
    a = from_start(at)
    b, c, d = a + 1, a + 2, a + 3
    return (
        upper[a, b], upper[a, c], upper[a, d], upper[b, c], upper[b, d], upper[c, d],
        1.0 / upper[a, a], 1.0 / upper[b, b], 1.0 / upper[c, c], 1.0 / upper[d, d],
    )  # fmt: skip


@kernel(allocates=False)
def solve_lower(upper: Floats, size: int, values: Floats) -> None:
    """Overwrite ``values`` with U⁻ᵀ·values."""
    for i in range(size, room(size)):
        values[i] = 0.0
    for at in range(0, size, 4):
        ab, ac, ad, bc, bd, cd, over_a, over_b, over_c, over_d = _corner(upper, at)
        a = values[at] * over_a
        b = (values[at + 1] - ab * a) * over_b
        c = (values[at + 2] - ac * a - bc * b) * over_c
        d = (values[at + 3] - ad * a - bd * b - cd * c) * over_d
        values[at], values[at + 1], values[at + 2], values[at + 3] = a, b, c, d
        for column in range(at + 4, size, 4):
            rest = multiply_add(splat(-a), load(upper, (at, column)), load(values, column))
            rest = multiply_add(splat(-b), load(upper, (at + 1, column)), rest)
            rest = multiply_add(splat(-c), load(upper, (at + 2, column)), rest)
            store(values, column, multiply_add(splat(-d), load(upper, (at + 3, column)), rest))


@kernel(allocates=False)
def solve_lower_panel(upper: Floats, size: int, panel: Floats) -> None:
    """Overwrite ``panel`` (rows, `TILE_COLUMNS`) with U⁻ᵀ·panel."""
    for row in range(0, size, TILE_ROWS):
        subtract_tile(panel, row, 0, upper, panel, row)
        _divide_rows(upper, panel, row, 0, TILE_COLUMNS)


@kernel(allocates=False)
def solve_upper(upper: Floats, size: int, values: Floats) -> None:
    """Overwrite ``values`` with U⁻¹·values."""
    for i in range(size, room(size)):
        values[i] = 0.0
    last = (size - 1) & -4
    for at in range(last, -1, -4):
        sum_a = sum_b = sum_c = sum_d = splat(0.0)
        for column in range(last, at, -4):
            known = load(values, column)
            sum_a = multiply_add(load(upper, (at, column)), known, sum_a)
            sum_b = multiply_add(load(upper, (at + 1, column)), known, sum_b)
            sum_c = multiply_add(load(upper, (at + 2, column)), known, sum_c)
            sum_d = multiply_add(load(upper, (at + 3, column)), known, sum_d)
        ab, ac, ad, bc, bd, cd, over_a, over_b, over_c, over_d = _corner(upper, at)
        d = (values[at + 3] - total(sum_d)) * over_d
        c = (values[at + 2] - total(sum_c) - cd * d) * over_c
        b = (values[at + 1] - total(sum_b) - bd * d - bc * c) * over_b
        a = (values[at] - total(sum_a) - ad * d - ac * c - ab * b) * over_a
        values[at], values[at + 1], values[at + 2], values[at + 3] = a, b, c, d


@kernel(inline=True, allocates=False)
def solve(upper: Floats, size: int, values: Floats) -> None:
    """Overwrite ``values`` with A⁻¹·values, given the factor of A."""
    solve_lower(upper, size, values)
    solve_upper(upper, size, values)
