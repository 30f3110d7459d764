"""Householder's reduction of a symmetric matrix M to a tridiagonal one, T = QᵀMQ, with the same eigenvalues.

Rows are reduced from the last up, so that what is left always starts at a whole vector. The step for a row x (its
part left of the diagonal) is the reflection I − β·vvᵀ that turns x onto its last axis:

    v = x ± ‖x‖·e,   β = 2/‖v‖²,   p = β·Mv,   w = p − ½β·(pᵀv)·v,   M ← M − vwᵀ − wvᵀ

(Golub and Van Loan, Matrix Computations, section 8.3.1). Each pass over M ends one step and forms Mv for the next.
"""

import math
from typing import NamedTuple

from numba.extending import register_jitable

from mri_pipelines.kernels.linalg.indexing import from_start
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.vectors import add_multiple, dot, inner
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, Vector, load, multiply_add, splat, store, total

_NEGLIGIBLE = 1e-200  # a row of this squared length needs no reflection, and β would overflow


class Tridiagonal(NamedTuple):
    """T, the reflections that made it, and room to work."""

    matrix: Floats  #: the caller puts all of M in its top left corner, and finite numbers in the rest; row k ends as v
    diagonal: Floats
    beside: Floats  #: item k is the entry between rows k − 1 and k
    squared_beside: Floats
    betas: Floats
    vectors: Floats  #: (4, width) v and w of two steps


@register_jitable
def new_tridiagonal(width: int) -> Tridiagonal:
    """Return room for matrices of up to ``width`` rows, a multiple of `LANES`, to Python or to a kernel."""
    lines = aligned_zeros(4, width)
    return Tridiagonal(aligned_zeros(width, width), lines[0], lines[1], lines[2], lines[3], aligned_zeros(4, width))


@kernel(allocates=False)
def tridiagonalise(form: Tridiagonal, size: int) -> None:
    """Reduce the first ``size`` rows and columns of ``form.matrix``, which is overwritten."""
    matrix, width = form.matrix, (size + LANES - 1) & -LANES
    v, w = form.vectors[0, :width], form.vectors[1, :width]
    next_v, next_w = form.vectors[2, :width], form.vectors[3, :width]
    for j in range(width):
        v[j] = w[j] = 0.0
    for last in range(size - 1, -1, -1):
        for at in range(0, last + 1, LANES):
            store(next_v, at, _updated(matrix, last, at, v, w))
        form.diagonal[last] = next_v[last]
        _clear_from(next_v, last)
        form.squared_beside[last] = squares = inner(next_v, next_v)
        form.beside[last], beta = _make_reflector(next_v, last, squares)
        _update_and_multiply(matrix, last, v, w, next_v, next_w)
        form.betas[last] = beta
        for at in range(0, last, LANES):
            store(matrix, (last, at), load(next_v, at))
        _clear_from(next_w, last)
        for j in range(last):
            next_w[j] *= beta
        shift = 0.5 * beta * inner(next_w, next_v)
        for j in range(last):
            next_w[j] -= shift * next_v[j]
        v, w, next_v, next_w = next_v, next_w, v, w


@kernel(allocates=False)
def reflect_back(form: Tridiagonal, vector: Floats) -> None:
    """Multiply ``vector`` by Q, which turns an eigenvector of T into one of M."""
    for row in range(1, len(vector)):
        v, part = form.matrix[row, :row], vector[:row]
        add_multiple(part, -form.betas[row] * dot(v, part), v)


@kernel(inline=True, allocates=False)
def _clear_from(vector: Floats, first: int) -> None:
    for j in range(first, len(vector)):
        vector[from_start(j)] = 0.0


@kernel(inline=True, allocates=False)
def _make_reflector(x: Floats, length: int, squares: float) -> tuple[float, float]:
    """Turn ``x[:length]``, whose squares sum to ``squares``, into v. Return the entry that is left of x, and β."""
    if squares < _NEGLIGIBLE:
        return 0.0, 0.0
    norm = math.copysign(math.sqrt(squares), x[length - 1])
    beta = 1 / (squares + norm * x[length - 1])
    x[length - 1] += norm
    return -norm, beta


@kernel(inline=True, allocates=False)
def _updated(matrix: Floats, row: int, at: int, v: Floats, w: Floats) -> Vector:
    """Return a vector of entries of M − vwᵀ − wvᵀ."""
    return multiply_add(splat(-w[row]), load(v, at), multiply_add(splat(-v[row]), load(w, at), load(matrix, (row, at))))


@kernel(inline=True, allocates=False)
def _update_and_multiply(matrix: Floats, size: int, v: Floats, w: Floats, x: Floats, product: Floats) -> None:
    """Subtract vwᵀ + wvᵀ from the corner of ``size`` rows, and set ``product`` to the result times ``x``.

    Four rows go together, so that their sums need not wait for each other.
    """
    for first in range(0, size, 4):
        a = from_start(first)
        b, c, d = a + 1, a + 2, a + 3
        v_a, v_b, v_c, v_d = splat(-v[a]), splat(-v[b]), splat(-v[c]), splat(-v[d])
        w_a, w_b, w_c, w_d = splat(-w[a]), splat(-w[b]), splat(-w[c]), splat(-w[d])
        sum_a = sum_b = sum_c = sum_d = splat(0.0)
        for at in range(0, size, LANES):
            v_at, w_at, x_at = load(v, at), load(w, at), load(x, at)
            row_a = multiply_add(w_a, v_at, multiply_add(v_a, w_at, load(matrix, (a, at))))
            row_b = multiply_add(w_b, v_at, multiply_add(v_b, w_at, load(matrix, (b, at))))
            row_c = multiply_add(w_c, v_at, multiply_add(v_c, w_at, load(matrix, (c, at))))
            row_d = multiply_add(w_d, v_at, multiply_add(v_d, w_at, load(matrix, (d, at))))
            store(matrix, (a, at), row_a)
            store(matrix, (b, at), row_b)
            store(matrix, (c, at), row_c)
            store(matrix, (d, at), row_d)
            sum_a, sum_b = multiply_add(row_a, x_at, sum_a), multiply_add(row_b, x_at, sum_b)
            sum_c, sum_d = multiply_add(row_c, x_at, sum_c), multiply_add(row_d, x_at, sum_d)
        product[a], product[b], product[c], product[d] = total(sum_a), total(sum_b), total(sum_c), total(sum_d)
