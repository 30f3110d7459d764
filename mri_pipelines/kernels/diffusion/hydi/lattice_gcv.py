"""Generalised cross-validation of the weight λ in ‖Ap − y‖² + λ·pᵀBp, for A made of lattice waves.

The fit without constraints is Hy, with H = A(AᵀA + λB)⁻¹Aᵀ, and its score is ‖(I − H)y‖² / tr(I − H)² (Golub, Heath
and Wahba, 1979). With G = A·B⁻¹·Aᵀ, which has a row for each sample, I − H = λ(G + λ)⁻¹. So the score is

    ‖(G + λ)⁻¹y‖² / tr((G + λ)⁻¹)²,

a form without cancellation at small λ. It takes three steps:

1. G = WᵀW, where W = U⁻ᵀAᵀ and B = UᵀU.
2. G gets y as one more row and column, and is made tridiagonal. The first reflection turns y onto the last axis e
   of G, and the others leave that axis alone. So the score is ‖y‖²·‖(T + λ)⁻¹e‖² / tr((T + λ)⁻¹)².
3. For each λ, one recurrence down T gives both that length and that trace.
"""

from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.diffusion.hydi.lattice_matrix import gather
from mri_pipelines.kernels.diffusion.hydi.lattice_waves import Waves, add_wave
from mri_pipelines.kernels.linalg.cholesky import factor, solve_lower_panel
from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS, TILE_ROWS, room, subtract_tile
from mri_pipelines.kernels.linalg.tridiagonal import Tridiagonal, new_tridiagonal, tridiagonalise
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, padded, store

#: The candidates for λ, falling from 1 to 1e-6.
WEIGHTS = 10.0 ** (-0.06 * np.arange(101))
_CANDIDATES = len(WEIGHTS)


class Gcv(NamedTuple):
    """The workspace of `choose_weight`."""

    upper: Floats  # U
    wave: Floats  # (samples,) one column of A
    whitened: Floats  # (panels, nodes, 8) W, in panels of eight samples, each of which is read in one sweep
    block: Floats  # (8, 8) the product of two panels
    form: Tridiagonal  # G, and then T
    scores: Floats  # (weights,)
    recurrences: Floats  # (3, weights)


def new_gcv(nodes: int, samples: int) -> Gcv:
    """Allocate the workspace for a lattice and a scheme."""
    side, width = padded(nodes, TILE_COLUMNS), padded(samples, TILE_COLUMNS)
    return Gcv(
        aligned_zeros(side, side | TILE_COLUMNS),  # as `tiled_zeros`
        aligned_zeros(width),
        aligned_zeros(width // TILE_COLUMNS, side, TILE_COLUMNS),
        aligned_zeros(TILE_COLUMNS, TILE_COLUMNS),
        new_tridiagonal(padded(samples + 1, TILE_COLUMNS) | TILE_COLUMNS),
        np.zeros(_CANDIDATES),
        np.zeros((3, _CANDIDATES)),
    )


@kernel(allocates=False)
def choose_weight(
    work: Gcv, waves: Waves, used: int, values: Floats, penalty: Floats, nodes: Integers, offsets: Indices
) -> float:
    """Return the first of the `WEIGHTS` after which the score rises, or NaN if B cannot be factored.

    ``values`` is y, for the ``used`` samples of ``waves``. ``penalty`` is the table of the lattice matrix B.
    """
    gather(penalty, offsets, len(nodes), work.upper)
    if not factor(work.upper, len(nodes)):
        return np.nan
    _whiten(work, waves, used, nodes)
    _form_gram(work, used, len(nodes))
    matrix = work.form.matrix
    for i in range(used):
        matrix[used, i] = matrix[i, used] = values[i]
    tridiagonalise(work.form, used + 1)
    _score(work, used)
    for j in range(1, _CANDIDATES - 2):  # a rise at either of the last two takes that weight itself
        if work.scores[j] > work.scores[j - 1]:
            return WEIGHTS[j - 1]
    return WEIGHTS[-2] if work.scores[-2] > work.scores[-3] else WEIGHTS[-1]


@kernel(allocates=False)
def _whiten(work: Gcv, waves: Waves, used: int, nodes: Integers) -> None:
    """Form W = U⁻ᵀAᵀ, with zeros for the samples that fill its last panel."""
    panels, wave = room(used) // TILE_COLUMNS, work.wave
    for node in range(len(nodes)):
        for i in range(room(used)):
            wave[i] = 0.0
        add_wave(waves, used, nodes[node], 1.0, wave)
        for i in range(used, room(used)):
            wave[i] = 0.0
        for panel in range(panels):
            for column in range(0, TILE_COLUMNS, LANES):
                store(work.whitened, (panel, node, column), load(wave, panel * TILE_COLUMNS + column))
    for panel in range(panels):
        solve_lower_panel(work.upper, len(nodes), work.whitened[panel])


@kernel(allocates=False)
def _form_gram(work: Gcv, used: int, n_nodes: int) -> None:
    """Form G = WᵀW, a block and its mirror image at a time."""
    block, gram = work.block, work.form.matrix
    for panel in range(room(used) // TILE_COLUMNS):
        for earlier in range(panel + 1):
            for row in range(0, TILE_COLUMNS, TILE_ROWS):
                subtract_tile(block, row, 0, work.whitened[earlier], work.whitened[panel], n_nodes)
            top, left = from_start(earlier * TILE_COLUMNS), from_start(panel * TILE_COLUMNS)
            for row in range(TILE_COLUMNS):
                for column in range(TILE_COLUMNS):
                    gram[top + row, left + column] = gram[left + column, top + row] = -block[row, column]
                    block[row, column] = 0.0


@kernel(allocates=False)
def _score(work: Gcv, size: int) -> None:
    """Write each weight's score, up to the factor ‖y‖².

    With T's diagonal a and the entries b beside it, the pivots of T + λ and their derivatives by λ are

        dₖ = aₖ + λ − bₖ²/dₖ₋₁,     d′ₖ = 1 + bₖ²·d′ₖ₋₁/dₖ₋₁².

    The determinant is Πd, so tr (T + λ)⁻¹ = (log det)′ = Σ d′/d. For the last pivot, eᵀ(T + λ)⁻¹e = 1/d, whose
    derivative gives ‖(T + λ)⁻¹e‖² = d′/d².
    """
    inverse_pivots, squared_lengths, traces = work.recurrences[0], work.recurrences[1], work.recurrences[2]
    for j in range(_CANDIDATES):
        inverse_pivots[j] = squared_lengths[j] = traces[j] = 0.0
    for k in range(size):
        diagonal, squared_beside = work.form.diagonal[k], work.form.squared_beside[k]
        for j in range(_CANDIDATES):
            inverse_pivots[j] = 1.0 / (diagonal + WEIGHTS[j] - squared_beside * inverse_pivots[j])
            log_derivative = (1.0 + squared_beside * squared_lengths[j]) * inverse_pivots[j]
            squared_lengths[j] = log_derivative * inverse_pivots[j]
            traces[j] += log_derivative
    for j in range(_CANDIDATES):
        work.scores[j] = squared_lengths[j] / traces[j] ** 2
