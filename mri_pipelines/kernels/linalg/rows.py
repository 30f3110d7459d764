"""Combinations and inner products of a matrix's rows, whose length is a multiple of `STRIP`."""

from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.intrinsics import short_loop, totals, vector_of
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, Vector, lane, load, multiply_add, splat, store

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
            short_loop()
            row, weight = matrix[rows[k]], splat(-weights[k])
            left, right = _add(left, weight, _load(row, at)), _add(right, weight, _load(row, at + STRIP))
        _store(result, at, left)
        _store(result, at + STRIP, right)
        at += 2 * STRIP
    if at < len(result):
        last = _load(start, at)
        for k in range(count):
            short_loop()
            last = _add(last, splat(-weights[k]), _load(matrix[rows[k]], at))
        _store(result, at, last)


@kernel(allocates=False)
def subtract_many_rows(
    result: Floats, start: Floats, matrix: Floats, rows: Indices, weights: Floats, count: int
) -> None:
    """Do as `subtract_rows` does, by a call: outside the innermost loops, a copy is not worth compiling."""
    subtract_rows(result, start, matrix, rows, weights, count)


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
    """Set ``result = matrix @ vector``, for a multiple of four rows."""
    for row in range(0, len(matrix), 4):
        a = b = c = d = splat(0.0)
        for at in range(0, len(vector), LANES):
            short_loop()
            part = load(vector, at)
            a, b = multiply_add(load(matrix, (row, at)), part, a), multiply_add(load(matrix, (row + 1, at)), part, b)
            c = multiply_add(load(matrix, (row + 2, at)), part, c)
            d = multiply_add(load(matrix, (row + 3, at)), part, d)
        store(result, row, totals(a, b, c, d))


@kernel(allocates=False)
def multiply_pair(results: Floats, matrix: Floats, vectors: Floats, first: int, second: int, length: int) -> None:
    """Do so for two rows of ``vectors`` and ``results``, reading ``matrix`` once. It is zero from ``length`` on."""
    for row in range(0, len(matrix), 4):
        with_first, with_second = _products(matrix, row, vectors, first, second, length)
        store(results, (first, row), with_first)
        store(results, (second, row), with_second)


@kernel(allocates=False)
def form_gram(gram: Floats, matrix: Floats, length: int) -> None:
    """Set ``gram = matrix @ matrix.T``, for a multiple of four rows that are zero from ``length`` on."""
    for row in range(0, len(matrix), 4):
        for other in range(0, row + 4, 4):
            a, b = _products(matrix, row, matrix, other, other + 1, length)
            c, d = _products(matrix, row, matrix, other + 2, other + 3, length)
            for i in range(4):
                store(gram, (other + i, row), (a, b, c, d)[i])
                store(gram, (row + i, other), vector_of(lane(a, i), lane(b, i), lane(c, i), lane(d, i)))


@kernel(inline=True, allocates=False)
def _products(matrix: Floats, row: int, vectors: Floats, first: int, second: int, length: int) -> tuple[Vector, Vector]:
    """Return the inner products of four rows of ``matrix`` with each of two rows of ``vectors``."""
    a1 = b1 = c1 = d1 = a2 = b2 = c2 = d2 = splat(0.0)
    for at in range(0, length, LANES):
        one, two = load(vectors, (first, at)), load(vectors, (second, at))
        a, b = load(matrix, (row, at)), load(matrix, (row + 1, at))
        a1, a2 = multiply_add(a, one, a1), multiply_add(a, two, a2)
        b1, b2 = multiply_add(b, one, b1), multiply_add(b, two, b2)
        c, d = load(matrix, (row + 2, at)), load(matrix, (row + 3, at))
        c1, c2 = multiply_add(c, one, c1), multiply_add(c, two, c2)
        d1, d2 = multiply_add(d, one, d1), multiply_add(d, two, d2)
    return totals(a1, b1, c1, d1), totals(a2, b2, c2, d2)
