"""Symmetric 3 × 3 matrices, stored as the six components xx, xy, xz, yy, yz, zz."""

import math

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, kernel

ROWS, COLUMNS = np.triu_indices(3)


@kernel(allocates=False)
def decompose(components: Floats, matrix: Floats, vectors: Floats) -> None:
    """Put the eigenvalues on the diagonal of ``matrix`` and the eigenvectors in columns, by Jacobi's rotations."""
    for c in range(6):
        i, j = ROWS[c], COLUMNS[c]
        matrix[i, j] = matrix[j, i] = components[c]
        vectors[i, j] = vectors[j, i] = 1.0 if i == j else 0.0
    for rotation in range(60):
        beside = abs(matrix[0, 1]) + abs(matrix[0, 2]) + abs(matrix[1, 2])
        if not beside > 1e-17 * (abs(matrix[0, 0]) + abs(matrix[1, 1]) + abs(matrix[2, 2])):
            return
        i, j, k = rotation % 3, (rotation + 1) % 3, (rotation + 2) % 3
        if matrix[i, j] == 0:
            continue
        ratio = (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
        tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1))
        cosine = 1 / math.sqrt(tangent * tangent + 1)
        sine = tangent * cosine
        matrix[i, i] -= tangent * matrix[i, j]
        matrix[j, j] += tangent * matrix[i, j]
        matrix[i, j] = matrix[j, i] = 0.0
        first, second = matrix[k, i], matrix[k, j]
        matrix[k, i] = matrix[i, k] = cosine * first - sine * second
        matrix[k, j] = matrix[j, k] = sine * first + cosine * second
        for row in range(3):
            first, second = vectors[row, i], vectors[row, j]
            vectors[row, i], vectors[row, j] = cosine * first - sine * second, sine * first + cosine * second


@kernel(allocates=False)
def compose(matrix: Floats, vectors: Floats, components: Floats) -> None:
    """Undo `decompose`, with whatever is now on the diagonal of ``matrix``."""
    for c in range(6):
        components[c] = 0.0
        for k in range(3):
            components[c] += vectors[ROWS[c], k] * matrix[k, k] * vectors[COLUMNS[c], k]
