"""Combinations and inner products of a matrix's rows, whose length is a multiple of `STRIP`."""

from typing import Any

import numpy as np

from mri_pipelines.kernels.linalg.indexing import Indices as Indices
from mri_pipelines.kernels.linalg.memory import aligned_zeros as aligned_zeros
from mri_pipelines.kernels.linalg.vectors import inner as inner
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, Vector, load, multiply_add, splat, store, total

#: Five vectors. Two strips keep both multiply-add units busy, and still fit in the registers.
STRIP = 5 * LANES
_Strip = tuple[Vector, Vector, Vector, Vector, Vector]


@kernel(inline=True, allocates=False)
def subtract_rows(result: Floats, start: Floats, matrix: Floats, rows: Indices, weights: Floats, count: int) -> None:
    """Set ``result = start − weights[:count] @ matrix[rows[:count]]``."""
    at = 0
    while at + 2 * STRIP <= len(result):
        left, right = _load(start, at), _load(start, at + STRIP)
        for k in range(count):
            row, weight = matrix[rows[k]], splat(-weights[k])
            left, right = _add(left, weight, _load(row, at)), _add(right, weight, _load(row, at + STRIP))
        _store(result, at, left)
        _store(result, at + STRIP, right)
        at += 2 * STRIP
    if at < len(result):
        last = _load(start, at)
        for k in range(count):
            last = _add(last, splat(-weights[k]), _load(matrix[rows[k]], at))
        _store(result, at, last)


@kernel(inline=True, allocates=False)
def _load(row: Floats, at: int) -> _Strip:
    return load(row, at), load(row, at + 4), load(row, at + 8), load(row, at + 12), load(row, at + 16)


@kernel(inline=True, allocates=False)
def _store(row: Floats, at: int, strip: _Strip) -> None:
    store(row, at, strip[0])
    store(row, at + 4, strip[1])
    store(row, at + 8, strip[2])
    store(row, at + 12, strip[3])
    store(row, at + 16, strip[4])


@kernel(inline=True, allocates=False)
def _add(sums: _Strip, weight: Vector, strip: _Strip) -> _Strip:
    return (
        multiply_add(weight, strip[0], sums[0]),
        multiply_add(weight, strip[1], sums[1]),
        multiply_add(weight, strip[2], sums[2]),
        multiply_add(weight, strip[3], sums[3]),
        multiply_add(weight, strip[4], sums[4]),
    )


@kernel(allocates=False)
def multiply_rows(result: Floats, matrix: Floats, vector: Floats) -> None:
    """Set ``result = matrix @ vector``. The number of rows is a multiple of `STRIP` too."""
    for row in range(0, len(matrix), 5):
        sums = _zeros()
        for at in range(0, len(vector), LANES):
            sums = _add(sums, load(vector, at), _load_down(matrix, row, at))
        _store_totals(result, row, sums)


@kernel(allocates=False)
def form_gram(gram: Floats, matrix: Floats, length: int) -> None:
    """Set ``gram = matrix @ matrix.T``, for a multiple of `STRIP` rows that are zero from ``length`` on."""
    for row in range(0, len(matrix), 5):
        for other in range(0, row + 5, 2):
            first = second = _zeros()
            for at in range(0, length, LANES):
                five = _load_down(matrix, row, at)
                first = _add(first, load(matrix, (other, at)), five)
                second = _add(second, load(matrix, (other + 1, at)), five)
            _store_totals(gram[np.uint32(other)], row, first)
            _store_totals(gram[np.uint32(other + 1)], row, second)
    for i in range(len(matrix)):
        for j in range(i):
            gram[i, j] = gram[j, i]


@kernel(inline=True, allocates=False)
def _zeros() -> _Strip:
    zero = splat(0.0)
    return zero, zero, zero, zero, zero


@kernel(inline=True, allocates=False)
def _load_down(matrix: Floats, row: int, at: int) -> _Strip:
    return (
        load(matrix, (row, at)),
        load(matrix, (row + 1, at)),
        load(matrix, (row + 2, at)),
        load(matrix, (row + 3, at)),
        load(matrix, (row + 4, at)),
    )


@kernel(inline=True, allocates=False)
def _store_totals(result: Floats, at: Any, sums: _Strip) -> None:
    at = np.uint32(at)
    result[at], result[at + 1], result[at + 2] = total(sums[0]), total(sums[1]), total(sums[2])
    result[at + 3], result[at + 4] = total(sums[3]), total(sums[4])
