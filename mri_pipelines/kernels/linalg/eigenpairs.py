"""All eigenvalues of a symmetric matrix, and afterwards the eigenvectors of only the largest.

The matrix is made tridiagonal, and then diagonal by implicit QR steps with Wilkinson's shift (Golub and Van Loan,
Matrix Computations, section 8.3). Most of the usual cost lies in gathering the steps' rotations into all eigenvectors.
Here they are only written down, and are undone on the few axes that turn out to be wanted. Those vectors are orthogonal
however close their eigenvalues are.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS
from mri_pipelines.kernels.linalg.tridiagonal import Tridiagonal, new_tridiagonal, reflect_back, tridiagonalise
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, padded, splat, store

_EPSILON = 2.0**-52
_MOST_STEPS = 6  # for each eigenvalue, on average; under 2 is usual


class Eigenpairs(NamedTuple):
    """The results, and room to work. The caller fills ``form.matrix``, whose sides are whole tiles."""

    values: Floats  #: (size,) the largest first
    vectors: Floats  #: (size, size) in rows
    form: Tridiagonal
    places: Integers  #: of each of ``values`` on the diagonal
    n_rotations: Integers  #: one item
    rotated_rows: Indices  #: each rotation turns this row and the next
    rotations: Floats  #: (rotations, 2) its cosine and sine
    columns: Floats  #: the vectors, side by side, while they are rotated


def new_eigenpairs(size: int) -> Eigenpairs:
    """Return room for matrices of ``size`` rows."""
    width, most = padded(size, TILE_COLUMNS) | TILE_COLUMNS, _MOST_STEPS * size * (size + 1) // 2
    return Eigenpairs(
        values=np.zeros(size),
        vectors=np.zeros((size, size)),
        form=new_tridiagonal(width),
        places=np.zeros(size, np.int64),
        n_rotations=np.zeros(1, np.int64),
        rotated_rows=np.zeros(most, np.uint32),
        rotations=np.zeros((most, 2)),
        columns=aligned_zeros(size, width),
    )


@kernel(allocates=False)
def find_eigenvalues(work: Eigenpairs) -> bool:
    """Set ``values``, each to within rounding of the largest. Return False if the steps do not converge."""
    size, diagonal, beside = len(work.values), work.form.diagonal, work.form.beside
    tridiagonalise(work.form, size)
    negligible = 0.0
    for k in range(size):
        negligible = max(negligible, _EPSILON * (abs(diagonal[k]) + abs(beside[k])))
    work.n_rotations[0], last = 0, size - 1
    while last > 0:
        first = last
        while first > 0 and abs(beside[first]) > negligible:
            first -= 1
        if first == last:  # this row stands alone, so it holds an eigenvalue
            last -= 1
        elif work.n_rotations[0] + last - first <= len(work.rotations):
            _qr_step(work, first, last)
        else:
            return False
    _sort(diagonal, work.values, work.places)
    return True


@kernel(inline=True, allocates=False)
def _qr_step(work: Eigenpairs, first: int, last: int) -> None:
    """Take one step on the rows ``first`` to ``last``, which shrinks the last entry beside the diagonal.

    The first rotation is that of the shifted matrix. It leaves a *bulge* outside the three diagonals, which each later
    rotation moves one row down.
    """
    diagonal, beside, count = work.form.diagonal, work.form.beside, work.n_rotations[0]
    # The shift is that eigenvalue of the last 2 × 2 block which is nearer to its last entry.
    half_gap, corner = 0.5 * (diagonal[last - 1] - diagonal[last]), beside[last]
    shift = diagonal[last] - corner**2 / (half_gap + math.copysign(math.hypot(half_gap, corner), half_gap))
    kept, bulge = diagonal[first] - shift, beside[first + 1]
    for row in range(first, last):
        k = from_start(row)
        length = math.sqrt(kept * kept + bulge * bulge)
        cosine, sine = kept / length, bulge / length
        if row > first:
            beside[k] = length
        gap, between = diagonal[k + 1] - diagonal[k], beside[k + 1]
        moved = sine * (sine * gap + 2 * cosine * between)
        diagonal[k], diagonal[k + 1] = diagonal[k] + moved, diagonal[k + 1] - moved
        beside[k + 1] = kept = cosine * sine * gap + (cosine * cosine - sine * sine) * between
        if row + 1 < last:
            bulge, beside[k + 2] = sine * beside[k + 2], cosine * beside[k + 2]
        work.rotated_rows[count], work.rotations[count, 0], work.rotations[count, 1] = k, cosine, sine
        count += 1
    work.n_rotations[0] = count


@kernel(inline=True, allocates=False)
def _sort(diagonal: Floats, values: Floats, places: Integers) -> None:
    """Sort by insertion, the largest first."""
    for place in range(len(values)):
        at = place
        while at > 0 and values[at - 1] < diagonal[place]:
            values[at], places[at] = values[at - 1], places[at - 1]
            at -= 1
        values[at], places[at] = diagonal[place], place


@kernel(allocates=False)
def find_eigenvectors(work: Eigenpairs, count: int) -> None:
    """After `find_eigenvalues`, set the first ``count`` rows of ``vectors`` to unit eigenvectors."""
    columns, size = work.columns, len(work.values)
    for row in range(size):
        for at in range(0, count, LANES):
            store(columns, (row, at), splat(0.0))
    for vector in range(count):
        columns[work.places[vector], vector] = 1.0
    for rotation in range(work.n_rotations[0] - 1, -1, -1):
        row = work.rotated_rows[rotation]
        cosine, sine = splat(work.rotations[rotation, 0]), splat(work.rotations[rotation, 1])
        for at in range(0, count, LANES):
            upper, lower = load(columns, (row, at)), load(columns, (row + 1, at))
            store(columns, (row, at), cosine * upper - sine * lower)
            store(columns, (row + 1, at), sine * upper + cosine * lower)
    for vector in range(count):
        for row in range(size):
            work.vectors[vector, row] = columns[row, vector]
        reflect_back(work.form, work.vectors[vector])
