"""Lawson and Hanson's non-negative least squares for dictionaries of thousands of nearly dependent columns.

Only the columns in use are factored, as Q·R by Gram-Schmidt, so nothing grows with the square of their number.
A dictionary is stored as (columns, rows); ``basis`` holds Q's columns as rows, and ``triangle`` holds Rᵀ.
"""

import math

import numpy as np

from mri_pipelines.kernels.linalg.vectors import dot
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel

_FLAT = 1e-15  # a gradient this small, beside |signal|·|longest column|, is rounding error
_DEPENDENT = 1e-13  # a column with less than this share of its length outside the others' span adds nothing


@kernel
def solve_wide_nnls(columns: Floats, longest: float, signal: Floats, solution: Floats) -> bool:
    """Write the x ≥ 0 that minimises |A x − signal|, and return whether it was reached. ``longest`` is a length."""
    most = min(columns.shape[0], columns.shape[1])
    basis, triangle = np.empty((most + 1, len(signal))), np.empty((most + 1, most + 1))
    chosen, projections, trial = np.empty(most, np.int64), np.empty(most + 1), np.empty(most)
    gradient, residual = np.empty(len(columns)), np.empty(len(signal))
    flat = _FLAT * longest * math.sqrt(dot(signal, signal))
    for column in range(len(solution)):
        solution[column] = 0.0
    count = len(chosen[:0])
    for _ in range(100 * most + 100):
        for row in range(len(signal)):
            residual[row] = signal[row]
        for place in range(count):
            projections[place] = _remove_part(basis[place], residual)
        for column in range(len(columns)):
            gradient[column] = 0.0 if solution[column] > 0 else dot(columns[column], residual)
        while True:
            best = np.argmax(gradient)
            if count == most or not gradient[best] > flat:
                return True
            if _orthogonalise(columns[best], basis, count, triangle[count]) and dot(basis[count], residual) > 0:
                break
            gradient[best] = 0.0
        chosen[count], projections[count] = best, dot(basis[count], residual)
        count = _move_within_bounds(basis, triangle, projections, chosen[: count + 1], trial, solution)
    return False


@kernel(allocates=False)
def _remove_part(direction: Floats, vector: Floats) -> float:
    part = dot(direction, vector)
    for row in range(len(vector)):
        vector[row] -= part * direction[row]
    return part


@kernel(allocates=False)
def _orthogonalise(column: Floats, basis: Floats, count: int, parts: Floats) -> bool:
    """Extend the basis by ``column``, and return whether it is independent. One pass would leave it skew."""
    new = basis[count]
    for row in range(len(new)):
        new[row] = column[row]
    for place in range(count):
        parts[place] = _remove_part(basis[place], new)
    for place in range(count):
        parts[place] += _remove_part(basis[place], new)
    parts[count] = math.sqrt(dot(new, new))
    for row in range(len(new)):
        new[row] /= parts[count]
    return parts[count] > _DEPENDENT * math.sqrt(dot(column, column))


@kernel(allocates=False)
def _move_within_bounds(
    basis: Floats, triangle: Floats, projections: Floats, chosen: Integers, trial: Floats, solution: Floats
) -> int:
    """Move to the least squares of the chosen columns, dropping those that reach zero. Return how many remain."""
    count = len(chosen)
    while True:
        step, blocked = 1.0, -1
        for place in range(count - 1, -1, -1):
            value = projections[place]
            for later in range(place + 1, count):
                value -= triangle[later, place] * trial[later]
            trial[place] = value / triangle[place, place]
            current = solution[chosen[place]]
            if trial[place] <= 0 and current <= step * (current - trial[place]):
                step, blocked = current / (current - trial[place]) if current > 0 else 0.0, place
        for place in range(count):
            solution[chosen[place]] = (1 - step) * solution[chosen[place]] + step * trial[place]
        if blocked < 0:
            return count
        for place in range(count - 1, -1, -1):
            if place == blocked or solution[chosen[place]] <= 0:
                solution[chosen[place]] = 0.0
                _drop(basis, triangle, projections, chosen[:count], place)
                count -= 1


@kernel(allocates=False)
def _drop(basis: Floats, triangle: Floats, projections: Floats, chosen: Integers, dropped: int) -> None:
    """Close the gap that a column leaves, and make R triangular again by Givens rotations."""
    for place in range(dropped, len(chosen) - 1):
        radius = math.hypot(triangle[place + 1, place], triangle[place + 1, place + 1])
        cosine, sine = triangle[place + 1, place] / radius, triangle[place + 1, place + 1] / radius
        for later in range(place + 1, len(chosen)):
            a, b = triangle[later, place], triangle[later, place + 1]
            triangle[later, place], triangle[later, place + 1] = cosine * a + sine * b, cosine * b - sine * a
        for row in range(basis.shape[1]):
            a, b = basis[place, row], basis[place + 1, row]
            basis[place, row], basis[place + 1, row] = cosine * a + sine * b, cosine * b - sine * a
        a, b = projections[place], projections[place + 1]
        projections[place], projections[place + 1] = cosine * a + sine * b, cosine * b - sine * a
        for row in range(place + 1):
            triangle[place, row] = triangle[place + 1, row]
        chosen[place] = chosen[place + 1]
