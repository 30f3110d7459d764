"""The refocusing angle of each voxel, found from its decay."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.rows import STRIP
from mri_pipelines.kernels.runtime.simd import padded
from mri_pipelines.kernels.t2 import flip_angle
from mri_pipelines.t2.echo_model.basis import signed_basis
from mri_pipelines.t2.echo_model.options import EchoTrainOptions

_STEP = 0.005  # degrees, of a fourth-order difference that then errs by about 1e-13
_BATCH = 512  # voxels that are searched together, and stay in the cache meanwhile


class AngleFinder:
    """Holds the basis on the grid of ``angles`` (degrees), which all voxels share.

    ``n_first`` of them are tried before the search narrows. ``legacy`` interpolates by a spline, without slopes.
    """

    def __init__(
        self,
        n_echoes: int,
        t2_times: NDArray[np.float64],
        train: EchoTrainOptions,
        angles: NDArray[np.float64],
        *,
        n_first: int,
        legacy: bool,
    ) -> None:
        self._legacy, n_t2 = legacy, len(t2_times)
        m, n = padded(n_echoes, STRIP), padded(n_t2, STRIP)
        columns, derivatives = aligned_zeros(2, len(angles), n, m)
        for index, angle in enumerate(angles):
            echoes, far_left, left, right, far_right = (
                signed_basis(n_echoes, angle + steps * _STEP, t2_times, train).T for steps in (0, -2, -1, 1, 2)
            )
            slopes = (8 * (right - left) - (far_right - far_left)) / (12 * _STEP)
            columns[index, :n_t2, :n_echoes] = np.abs(echoes)
            derivatives[index, :n_t2, :n_echoes] = np.sign(echoes) * slopes
        grams = np.einsum("aie,aje->aij", columns, columns, out=aligned_zeros(len(angles), n, n))
        first = _first_indices(len(angles), n_first)
        self._grid = flip_angle.AngleGrid(angles, columns, grams, derivatives, first, n_echoes)

    def find(self, decays: NDArray[np.float64]) -> tuple[NDArray[np.float64], Indices]:
        """Return the angles of (voxels, padded echoes), NaN where the search failed, and an active set for each."""
        n_angles, n, m = self._grid.columns.shape
        search, solver = flip_angle.new_angle_search(self._grid, min(len(decays), _BATCH)), nnls.new_solver(m, n)
        spline_room = np.zeros(n_angles) if self._legacy else None
        angles, starts = np.zeros(len(decays)), nnls.new_active_sets(len(decays), n)
        for first in range(0, len(decays), _BATCH):
            part = slice(first, first + _BATCH)
            flip_angle.search_angles(self._grid, search, solver, spline_room, decays[part], angles[part], starts[part])
        return angles, starts


def _first_indices(n_angles: int, count: int) -> NDArray[np.int64]:
    """Return both ends of the grid, and midpoints taken breadth first until there are ``count``."""
    indices, cells = [0, n_angles - 1], deque([(0, n_angles - 1)])
    while len(indices) < count:
        low, high = cells.popleft()
        if high - low > 1:
            indices.append(middle := (low + high) // 2)
            cells += [(low, middle), (middle, high)]
    return np.array(sorted(indices, reverse=True))  # the poor fits at low angles have few columns, and come cheap
