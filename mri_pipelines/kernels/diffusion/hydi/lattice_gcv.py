"""Generalised cross-validation of the weight λ in ‖Ap − y‖² + λ·pᵀBp, for A made of lattice waves.

With G = A·B⁻¹·Aᵀ the score is ‖(G + λ)⁻¹y‖² / tr((G + λ)⁻¹)², a form without cancellation at small λ. Reflections
turn G into a tridiagonal matrix and y into the first axis; after that each λ costs one short recurrence.

Matrices with a column for each sample are kept as panels of eight columns, each of which is read in one sweep.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.diffusion.hydi.lattice_matrix import gather
from mri_pipelines.kernels.diffusion.hydi.lattice_waves import Waves, add_wave
from mri_pipelines.kernels.linalg.cholesky import (
    TILE_COLUMNS,
    TILE_ROWS,
    factor,
    from_start,
    room,
    solve_lower_panel,
    subtract_tile,
)
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, multiply_add, splat, store, total

WEIGHTS = 10.0 ** (-0.06 * np.arange(101))
_CANDIDATES = len(WEIGHTS)


class Gcv(NamedTuple):
    """The workspace of `choose_weight`."""

    upper: Floats  # U, where B = UᵀU
    whitened: Floats  # (panels, nodes, 8) U⁻ᵀAᵀ
    gram: Floats  # (panels, samples, 8) −G, down to the end of each panel's block on the diagonal
    row_sums: Floats  # (samples, lanes)
    diagonal: Floats
    beside: Floats  # the squares of the entries above the diagonal
    vectors: Floats  # (4, samples)
    recurrences: Floats  # (3, weights)


@kernel
def new_gcv(nodes: int, samples: int) -> Gcv:
    """Allocate the workspace for a lattice and a scheme."""
    width, side = room(samples), room(nodes)
    panels = width // TILE_COLUMNS
    return Gcv(
        np.zeros((side, side | TILE_COLUMNS)),
        np.zeros((panels, side, TILE_COLUMNS)),
        np.zeros((panels, width, TILE_COLUMNS)),
        np.zeros((width, LANES)),
        np.zeros(width),
        np.zeros(width),
        np.zeros((4, width)),
        np.zeros((3, _CANDIDATES)),
    )


@kernel(allocates=False)
def choose_weight(
    work: Gcv, waves: Waves, used: int, values: Floats, penalty: Floats, nodes: Integers, offsets: Integers
) -> float:
    """Return the first of the falling `WEIGHTS` after which the score rises, or NaN if B cannot be factored."""
    if not _form_gram(work, waves, used, penalty, nodes, offsets):
        return np.nan
    _tridiagonalise(work, used, values)
    scores = work.recurrences[0]
    _score(work, used)
    for j in range(1, _CANDIDATES - 2):  # a rise at either of the last two takes that weight itself
        if scores[j] > scores[j - 1]:
            return WEIGHTS[j - 1]
    return WEIGHTS[-2] if scores[-2] > scores[-3] else WEIGHTS[-1]


@kernel(allocates=False)
def _form_gram(work: Gcv, waves: Waves, used: int, penalty: Floats, nodes: Integers, offsets: Integers) -> bool:
    count, panels, wave = len(nodes), room(used) // TILE_COLUMNS, work.vectors[0]
    gather(penalty, offsets, count, 0, work.upper)
    if not factor(work.upper, count):
        return False
    for k in range(count):
        for i in range(room(used)):
            wave[i] = 0.0
        add_wave(waves, used, nodes[k], 1.0, wave)
        for i in range(used, room(used)):
            wave[i] = 0.0
        for panel in range(panels):
            for column in range(0, TILE_COLUMNS, LANES):
                store(work.whitened, (panel, k, column), load(wave, panel * TILE_COLUMNS + column))
    for panel in range(panels):
        solve_lower_panel(work.upper, count, work.whitened[panel])
        for earlier in range(panel + 1):
            block = work.gram[panel, earlier * TILE_COLUMNS :]
            for row in range(TILE_COLUMNS):
                for column in range(TILE_COLUMNS):
                    block[row, column] = 0.0
            for row in range(0, TILE_COLUMNS, TILE_ROWS):
                subtract_tile(block, row, 0, work.whitened[earlier], work.whitened[panel], count)
    return True


@kernel(allocates=False, reassociate=True)
def _tridiagonalise(work: Gcv, size: int, values: Floats) -> None:
    """Apply Householder reflections I − vvᵀ, each of which takes a matrix M to M + vwᵀ + wvᵀ."""
    gram, (v, w, next_v, next_w) = work.gram, (work.vectors[0], work.vectors[1], work.vectors[2], work.vectors[3])
    for i in range(room(size)):
        v[i] = w[i] = 0.0
        next_v[i] = values[i] if i < size else 0.0
    for at in range(size):
        work.beside[at] = _make_reflector(next_v, at, size)
        _update_and_multiply(work, at, size, v, w, next_v, next_w)
        overlap = 0.0
        for i in range(at, size):
            overlap += next_v[from_start(i)] * next_w[from_start(i)]
        for i in range(at, size):
            j = from_start(i)
            v[j], w[j] = next_v[j], 0.5 * overlap * next_v[j] - next_w[j]
        for i in range(at, size):
            j = from_start(i)
            next_v[j] = gram[j // TILE_COLUMNS, at, j % TILE_COLUMNS] + v[at] * w[j] + w[at] * v[j]
        work.diagonal[at] = -next_v[at]


@kernel(inline=True, allocates=False, reassociate=True)
def _make_reflector(x: Floats, at: int, size: int) -> float:
    """Turn ``x[at:]`` into the v that reflects it onto its first axis, and return its squared length."""
    square = 0.0
    for i in range(at, size):
        square += x[from_start(i)] ** 2
    length = math.copysign(math.sqrt(square), x[at])
    scale = 1.0 / math.sqrt(square + length * x[at]) if square > 1e-200 else 0.0
    x[at] += length
    for i in range(at, size):
        x[from_start(i)] *= scale
    return square


@kernel(inline=True, allocates=False)
def _update_and_multiply(work: Gcv, at: int, size: int, v: Floats, w: Floats, x: Floats, product: Floats) -> None:
    """In one pass over the rows from ``at``: add vwᵀ + wvᵀ, and multiply the result by ``x``.

    An entry above the diagonal blocks stands for its mirror image too, so it adds to its row as well as its column.
    """
    for left in range(at & -TILE_COLUMNS, size, TILE_COLUMNS):
        panel, right = work.gram[left // TILE_COLUMNS], left + LANES
        v_left, v_right, w_left, w_right = load(v, left), load(v, right), load(w, left), load(w, right)
        x_left, x_right = load(x, left), load(x, right)
        sum_left = sum_right = splat(0.0)
        for row in range(at, left + TILE_COLUMNS):
            i = from_start(row)
            v_row, w_row, x_row = splat(v[i]), splat(w[i]), splat(x[i])
            new_left = multiply_add(v_row, w_left, multiply_add(w_row, v_left, load(panel, (i, 0))))
            new_right = multiply_add(v_row, w_right, multiply_add(w_row, v_right, load(panel, (i, LANES))))
            store(panel, (i, 0), new_left)
            store(panel, (i, LANES), new_right)
            sum_left, sum_right = multiply_add(x_row, new_left, sum_left), multiply_add(x_row, new_right, sum_right)
            along_row = multiply_add(x_left, new_left, multiply_add(x_right, new_right, load(work.row_sums, (i, 0))))
            store(work.row_sums, (i, 0), along_row)
        for row in range(left, left + TILE_COLUMNS):  # the diagonal block is whole, so its columns have said it all
            store(work.row_sums, (row, 0), splat(0.0))
        store(product, left, sum_left)
        store(product, right, sum_right)
    for row in range(at, size):
        product[from_start(row)] += total(load(work.row_sums, (row, 0)))


@kernel(allocates=False)
def _score(work: Gcv, size: int) -> None:
    """Put each weight's score, up to a common factor, in the first row of the recurrences.

    Eliminate T + λ from the bottom, with pivots d and their derivatives d′ by λ. The trace of its inverse is
    Σ d′/d, and the first column of its inverse has the squared length d′/d² of the last pivot.
    """
    ratios, inverses, traces = work.recurrences[0], work.recurrences[1], work.recurrences[2]
    for j in range(_CANDIDATES):
        ratios[j] = inverses[j] = traces[j] = 0.0
    for i in range(size - 1, -1, -1):
        diagonal, beside = work.diagonal[i], work.beside[i + 1] if i + 1 < size else 0.0
        for j in range(_CANDIDATES):
            inverse = 1.0 / (diagonal + WEIGHTS[j] - beside * inverses[j])
            growth = (1.0 + beside * ratios[j]) * inverse
            ratios[j], inverses[j] = growth * inverse, inverse
            traces[j] += growth
    for j in range(_CANDIDATES):
        ratios[j] /= traces[j] ** 2
