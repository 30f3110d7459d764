"""Small factors of a dictionary whose columns lie on a grid of two or more spectral axes.

Lay a spectrum out as a matrix F, with the first axes down and the others across. The measurements see only a few
combinations of its rows, P, and of its columns, Q: as many as there are b-values, say, and echo times. So the
dictionary acts through the few coefficients Pᵀ F Q, by a small core (a Tucker decomposition). P and Q are found from
the array alone, which need not be a product of one factor for each axis.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.kernels.runtime.simd import padded
from mri_pipelines.kernels.smoothing.state import BLOCK_COLUMNS, BLOCK_ROWS, Factors

NO_FACTORS = Factors(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0), row_length=0)
_LONGEST_SIDE = 128  # of an oblong F; a basis for a longer side takes too long to find


@dataclass(frozen=True, eq=False)
class Bases:
    """Orthonormal vectors down and across a grid, as columns, with the singular value of each."""

    p: Floats
    q: Floats
    p_values: Floats
    q_values: Floats
    has_offset: bool  #: whether one more column follows those of the grid. It is a coefficient of its own.

    @property
    def size(self) -> int:
        """The number of points on the grid."""
        return len(self.p) * len(self.q)

    def above(self, cut: float) -> "Bases":
        """Keep the vectors whose singular values reach ``cut``, and at least one."""
        p, q = (max(1, int(np.count_nonzero(values >= cut))) for values in (self.p_values, self.q_values))
        kept = {"p": self.p[:, :p], "q": self.q[:, :q], "p_values": self.p_values[:p], "q_values": self.q_values[:q]}
        return replace(self, has_offset=self.has_offset, **{name: part.copy() for name, part in kept.items()})

    def work(self, rank: int) -> int:
        """Count the multiplications in a product with a dictionary of ``rank`` rows."""
        down = padded(self.p.shape[1] + self.has_offset, BLOCK_ROWS)
        across, length = (padded(side, BLOCK_COLUMNS) for side in (self.q.shape[1] + self.has_offset, len(self.q)))
        return down * (len(self.p) * length + length * across + across * rank)

    def coefficients(self, spectra: Floats) -> Floats:
        """Return Pᵀ F Q, flattened and followed by any offset, for each row of ``spectra``."""
        on_grid = self.p.T @ spectra[:, : self.size].reshape(-1, len(self.p), len(self.q)) @ self.q
        return np.hstack([on_grid.reshape(len(spectra), -1), spectra[:, self.size : self.size + self.has_offset]])

    def core(self, columns: Floats) -> Floats:
        """Return the (coefficients, rows) core of a (columns, rows) dictionary."""
        return self.coefficients(np.ascontiguousarray(columns.T)).T

    def factor(self, columns: Floats) -> Factors:
        """Return the kernels' factors of a padded (columns, rank) dictionary, and overwrite it with their product.

        Newton's method uses both forms, and needs them to agree to rounding error.
        """
        (rows, down), (length, across), (width, rank) = self.p.shape, self.q.shape, columns.shape
        coefficients = self.core(columns)
        p = np.zeros((padded(-(-width // length), BLOCK_ROWS), down + self.has_offset))
        q = aligned_zeros(padded(length, BLOCK_COLUMNS), padded(across + self.has_offset, BLOCK_COLUMNS))
        core = aligned_zeros(padded(p.shape[1], BLOCK_ROWS), q.shape[1], rank)
        p[:rows, :down], q[:length, :across] = self.p, self.q
        core[:down, :across] = coefficients[: down * across].reshape(down, across, rank)
        columns[: self.size] = (self.p @ (self.q @ core[:down, :across]).reshape(down, -1)).reshape(-1, rank)
        if self.has_offset:  # it starts a further row of F
            p[rows, down], q[0, across], core[down, across] = 1, 1, coefficients[-1]
        p_transposed, q_transposed = np.zeros((len(core), len(p))), aligned_zeros(*q.T.shape)
        p_transposed[: p.shape[1]], q_transposed[:] = p.T, q.T
        return Factors(core.reshape(-1, rank), p, p_transposed, q.ravel(), q_transposed.ravel(), length)


def find_bases(columns: Floats, grid: tuple[int, ...]) -> list[Bases]:
    """Return whole bases for each way to part ``grid`` in two. ``columns`` may end with one more, the offset's."""
    size, found = math.prod(grid), []
    for rows in sorted({math.prod(grid[:axes]) for axes in range(1, len(grid))} - {1, size}):
        if max(rows, size // rows) <= max(_LONGEST_SIDE, 2 * math.sqrt(size)):
            on_grid = columns[:size].reshape(rows, size // rows, -1)
            (p, p_values), (q, q_values) = _basis(on_grid), _basis(on_grid.swapaxes(0, 1))
            found.append(Bases(p, q, p_values, q_values, has_offset=len(columns) > size))
    return found


def cheapest(candidates: list[Bases], cut: float, rank: int) -> Bases | None:
    """Return the bases, cut short, that make products quickest; None if the plain dictionary is as quick."""
    best = min((bases.above(cut) for bases in candidates), key=lambda bases: bases.work(rank), default=None)
    return best if best and best.work(rank) < best.size * rank else None


def _basis(array: Floats) -> tuple[Floats, Floats]:
    """Return the singular vectors along the first axis of ``array``, and their values."""
    triangle = np.asarray(np.linalg.qr(array.reshape(len(array), -1).T, mode="r"))
    vectors, values, _ = np.linalg.svd(triangle.T, full_matrices=False)
    return vectors, values
