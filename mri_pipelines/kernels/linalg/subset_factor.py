"""Factors L·D·Lᵀ of G[subset, subset] + ridge·I, for a Gram matrix G and a ridge well above its rounding.

A subset of a dozen leaves no arithmetic to save: the time goes in waiting for each pivot. So unlike `cholesky`, this
reads G where it lies, takes no square root, and pads only to tiles of 4 × 4. The unknowns that fill the last tile
get an infinite pivot, which makes them zero.
"""

import math
from typing import NamedTuple

from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.linalg.intrinsics import short_loop, vector_of
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import (
    Vector,
    lane,
    load,
    multiply_add,
    padded,
    splat,
    store,
    total,
    where_greater,
)

_Tile = tuple[Vector, Vector, Vector, Vector]  # its rows, a to d


class Factor(NamedTuple):
    """L and D, in the order of the subset."""

    upper: Floats  # Lᵀ, above the diagonal
    pivots: Floats  # the diagonal of D


def new_factor(size: int) -> Factor:
    """Return room for a subset of up to ``size``."""
    return Factor(aligned_zeros(padded(size), padded(size)), aligned_zeros(padded(size)))


@kernel(allocates=False)
def factorise_and_solve(factor: Factor, gram: Floats, subset: Indices, size: int, ridge: float, values: Floats) -> None:
    """Factor the matrix of ``subset[:size]``, and `solve` with it while waiting for the pivots.

    The items of ``subset`` that fill its last tile may be any indices of ``gram``.
    """
    for top in range(0, size, 4):
        for left in range(top, size, 8):
            right = left + 4 if left + 4 < size else left  # two tiles at a time keep the arithmetic units busy
            left_tile, right_tile = _reduced_tiles(factor, gram, subset, top, left, right)
            if left == top:
                corner = _factor_corner(left_tile, factor.pivots, top, size - top, ridge)
            _finish_tile(factor.upper, top, left, left_tile, corner)
            _finish_tile(factor.upper, top, right, right_tile, corner)
        _substitute_forward(factor, top, size, values)
    _substitute_back(factor.upper, size, values)


@kernel(inline=True, allocates=False)
def _reduced_tiles(
    factor: Factor, gram: Floats, subset: Indices, top: int, left: int, right: int
) -> tuple[_Tile, _Tile]:
    """Return two tiles of G[subset, subset], less what the factor's rows above ``top`` account for."""
    upper, top = factor.upper, from_start(top)
    a1, b1, c1, d1 = _gather(gram, subset, top, from_start(left))
    a2, b2, c2, d2 = _gather(gram, subset, top, from_start(right))
    for row in range(top):
        short_loop()
        pivot = splat(factor.pivots[row])
        one, two = load(upper, (row, left)) * pivot, load(upper, (row, right)) * pivot
        a, b, c, d = upper[row, top], upper[row, top + 1], upper[row, top + 2], upper[row, top + 3]
        a1, b1, c1, d1 = _less(a1, a, one), _less(b1, b, one), _less(c1, c, one), _less(d1, d, one)
        a2, b2, c2, d2 = _less(a2, a, two), _less(b2, b, two), _less(c2, c, two), _less(d2, d, two)
    return (a1, b1, c1, d1), (a2, b2, c2, d2)


@kernel(inline=True, allocates=False, reassociate=True)
def _factor_corner(tile: _Tile, pivots: Floats, top: int, count: int, ridge: float) -> tuple[float, ...]:
    """Factor a tile on the diagonal, of which ``count`` rows are in the subset, and store its pivots.

    Return its six entries of D·Lᵀ above the diagonal, row by row, and the inverses of the pivots.
    """
    a, b, c, d = tile
    aa, ab, ac, ad = lane(a, 0) + ridge, lane(a, 1), lane(a, 2), lane(a, 3)
    over_a = 1 / aa
    bb = lane(b, 1) + (ridge if count > 1 else math.inf) - ab * ab * over_a
    bc, bd, over_b = lane(b, 2) - ab * ac * over_a, lane(b, 3) - ab * ad * over_a, 1 / bb
    cc = lane(c, 2) + (ridge if count > 2 else math.inf) - ac * ac * over_a - bc * bc * over_b
    cd, over_c = lane(c, 3) - ac * ad * over_a - bc * bd * over_b, 1 / cc
    dd = lane(d, 3) + (ridge if count > 3 else math.inf) - ad * ad * over_a - bd * bd * over_b - cd * cd * over_c
    store(pivots, top, vector_of(aa, bb, cc, dd))
    return ab, ac, ad, bc, bd, cd, over_a, over_b, over_c, 1 / dd


@kernel(inline=True, allocates=False)
def _finish_tile(upper: Floats, top: int, column: int, tile: _Tile, corner: tuple[float, ...]) -> None:
    """Store a tile of Lᵀ, by substitution with the corner of its rows."""
    ab, ac, ad, bc, bd, cd, over_a, over_b, over_c, over_d = corner
    a = tile[0] * splat(over_a)
    b = _less(tile[1], ab, a) * splat(over_b)
    c = _less(_less(tile[2], ac, a), bc, b) * splat(over_c)
    d = _less(_less(_less(tile[3], ad, a), bd, b), cd, c) * splat(over_d)
    store(upper, (top, column), a)
    store(upper, (top + 1, column), b)
    store(upper, (top + 2, column), c)
    store(upper, (top + 3, column), d)


@kernel(inline=True, allocates=False)
def _gather(gram: Floats, subset: Indices, top: int, column: int) -> _Tile:
    a, b, c, d = subset[top], subset[top + 1], subset[top + 2], subset[top + 3]
    w, x, y, z = subset[column], subset[column + 1], subset[column + 2], subset[column + 3]
    return (
        vector_of(gram[a, w], gram[a, x], gram[a, y], gram[a, z]),
        vector_of(gram[b, w], gram[b, x], gram[b, y], gram[b, z]),
        vector_of(gram[c, w], gram[c, x], gram[c, y], gram[c, z]),
        vector_of(gram[d, w], gram[d, x], gram[d, y], gram[d, z]),
    )


@kernel(inline=True, allocates=False)
def _less(start: Vector, weight: float, vector: Vector) -> Vector:
    return multiply_add(splat(-weight), vector, start)


@kernel(allocates=False)
def solve(factor: Factor, size: int, values: Floats) -> None:
    """Overwrite ``values[:size]`` with (L·D·Lᵀ)⁻¹·values. Those that fill the last tile become zero."""
    for top in range(0, size, 4):
        _substitute_forward(factor, top, size, values)
    _substitute_back(factor.upper, size, values)


@kernel(inline=True, allocates=False, reassociate=True)
def _substitute_forward(factor: Factor, top: int, size: int, values: Floats) -> None:
    """Finish four values of (L·D)⁻¹·values, and take their part out of the later ones."""
    upper, top = factor.upper, from_start(top)
    a = values[top]
    b = values[top + 1] - upper[top, top + 1] * a
    c = values[top + 2] - upper[top, top + 2] * a - upper[top + 1, top + 2] * b
    d = values[top + 3] - upper[top, top + 3] * a - upper[top + 1, top + 3] * b - upper[top + 2, top + 3] * c
    pivots = load(factor.pivots, top)
    store(values, top, where_greater(splat(math.inf), pivots, vector_of(a, b, c, d) / pivots, splat(0.0)))
    for column in range(top + 4, size, 4):
        short_loop()
        rest = _less(_less(load(values, column), a, load(upper, (top, column))), b, load(upper, (top + 1, column)))
        rest = _less(_less(rest, c, load(upper, (top + 2, column))), d, load(upper, (top + 3, column)))
        store(values, column, rest)


@kernel(inline=True, allocates=False, reassociate=True)
def _substitute_back(upper: Floats, size: int, values: Floats) -> None:
    """Overwrite ``values`` with L⁻ᵀ·values."""
    last = (size - 1) & -4
    for done in range(0, size, 4):
        top = from_start(last - done)
        sum_a = sum_b = sum_c = sum_d = splat(0.0)
        for column in range(last, top, -4):
            short_loop()
            known = load(values, column)
            sum_a = multiply_add(load(upper, (top, column)), known, sum_a)
            sum_b = multiply_add(load(upper, (top + 1, column)), known, sum_b)
            sum_c = multiply_add(load(upper, (top + 2, column)), known, sum_c)
            sum_d = multiply_add(load(upper, (top + 3, column)), known, sum_d)
        d = values[top + 3] - total(sum_d)
        c = values[top + 2] - total(sum_c) - upper[top + 2, top + 3] * d
        b = values[top + 1] - total(sum_b) - upper[top + 1, top + 3] * d - upper[top + 1, top + 2] * c
        a = values[top] - total(sum_a) - upper[top, top + 3] * d - upper[top, top + 2] * c - upper[top, top + 1] * b
        store(values, top, vector_of(a, b, c, d))
