"""The covariance C (6 × 6) and the tensor D (3 × 3) as the blocks of one matrix, X = diag(C, D).

Its 27 distinct entries form the vector x, with those off the diagonal times √2, so that vectors and matrices have the
same inner product. ``count`` is `UNKNOWNS` to work on both blocks, or `COVARIANCES` to work on C alone.
"""

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, kernel

#: How many entries of x belong to C, and how many there are in all. Those of D are xx, yy, zz, xy, xz, yz.
COVARIANCES, UNKNOWNS = 21, 27
#: The length of every vector: `UNKNOWNS` rounded up for `cholesky`, and filled with zeros.
WIDTH = 32
#: Where each entry of x stands in X, and the factor that it carries.
ROWS = np.r_[np.triu_indices(6)[0], 6, 7, 8, 6, 6, 7].astype(np.uint32)
COLUMNS = np.r_[np.triu_indices(6)[1], 6, 7, 8, 7, 8, 8].astype(np.uint32)
FACTORS = np.where(ROWS == COLUMNS, 1.0, np.sqrt(2.0))
#: The side of X, and of every matrix here.
SIDE = 9


@kernel(inline=True, allocates=False)
def side_of(count: int) -> int:
    """Return the side of the matrix that has ``count`` entries."""
    return SIDE if count == UNKNOWNS else 6


@kernel(allocates=False)
def as_matrix(x: Floats, count: int, matrix: Floats) -> None:
    """Set ``matrix`` to that of the vector x."""
    for p in range(count):
        matrix[ROWS[p], COLUMNS[p]] = matrix[COLUMNS[p], ROWS[p]] = x[p] * (1 / FACTORS[p])


@kernel(allocates=False)
def is_positive_definite(x: Floats, count: int, matrix: Floats) -> bool:
    """Say whether the first ``count`` entries of x make a positive definite matrix. ``matrix`` is scratch."""
    for p in range(count):
        matrix[ROWS[p], COLUMNS[p]] = x[p] * (1 / FACTORS[p])
    return _has_positive_pivots(matrix, 0, 6) and (count == COVARIANCES or _has_positive_pivots(matrix, 6, 9))


@kernel(inline=True, allocates=False)
def _has_positive_pivots(matrix: Floats, start: int, stop: int) -> bool:
    for k in range(start, stop):
        if not matrix[k, k] > 0:
            return False
        inverse = 1 / matrix[k, k]
        for i in range(k + 1, stop):
            for j in range(i, stop):
                matrix[i, j] -= matrix[k, i] * inverse * matrix[k, j]
    return True


@kernel(allocates=False)
def invert(x: Floats, count: int, inverse: Floats, scratch: Floats) -> None:
    """Set ``inverse`` to X⁻¹, for an X that is positive definite."""
    is_positive_definite(x, count, scratch)
    _invert_block(scratch, 0, 6, inverse)
    _invert_block(scratch, 6, side_of(count), inverse)


@kernel(allocates=False)
def _invert_block(eliminated: Floats, start: int, stop: int, inverse: Floats) -> None:
    """Set a block of ``inverse`` to that of X⁻¹, given the upper triangle that `is_positive_definite` leaves.

    With X = UᵀPU, U a unit upper triangle and P the pivots, X⁻¹ is the sum of w·wᵀ/pivot over the columns w of U⁻¹.
    Unlike Gauss–Jordan elimination, that stays positive definite as X becomes singular.
    """
    for i in range(start, stop):
        for j in range(start, stop):
            inverse[i, j] = 0.0
    for k in range(start, stop):
        column = eliminated[k]  # kept below the diagonal, which is free
        for i in range(k - 1, start - 1, -1):
            total = eliminated[i, k]
            for j in range(i + 1, k):
                total += eliminated[i, j] * column[j]
            column[i] = -total / eliminated[i, i]
        weight = 1 / eliminated[k, k]
        inverse[k, k] = weight
        for i in range(start, k):
            inverse[i, k] = inverse[k, i] = weight * column[i]
            for j in range(start, k):
                inverse[i, j] += weight * (column[i] * column[j])


@kernel(allocates=False)
def add_product(x: Floats, count: int, left: Floats, mu: float, middle: Floats, right: Floats, scratch: Floats) -> None:
    """Add to x the symmetric part of left·(μI − middle·right), for three symmetric matrices."""
    for i in range(side_of(count)):
        for j in range(0 if i < 6 else 6, 6 if i < 6 else SIDE):
            scratch[j, i] = (mu if i == j else 0.0) - _rows_product(middle, i, right, j)
    for p in range(count):
        i, j = ROWS[p], COLUMNS[p]
        x[p] += FACTORS[p] / 2 * (_rows_product(left, i, scratch, j) + _rows_product(left, j, scratch, i))


@kernel(inline=True, allocates=False)
def _rows_product(first: Floats, i: int, second: Floats, j: int) -> float:
    """Return the inner product of two rows of one block. With constant limits the loops are unrolled."""
    total = 0.0
    if i < 6:
        for k in range(6):
            total += first[i, k] * second[j, k]
    else:
        for k in range(6, SIDE):
            total += first[i, k] * second[j, k]
    return total
