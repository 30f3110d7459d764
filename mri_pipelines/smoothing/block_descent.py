"""The default solver: descent voxel by voxel, with over-relaxation, and shifts of whole connected pieces.

Voxels of one colour share no edge, so they can be moved at once. Such moves alone are slow to change what
neighbours have in common, since the smoothing term holds each back; the shift moves it at no cost in that term.
"""

import numpy as np

from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.wide_nnls import solve_wide_nnls
from mri_pipelines.kernels.runtime.jit import Floats, Integers
from mri_pipelines.kernels.runtime.simd import padded
from mri_pipelines.kernels.smoothing.block_descent import Sweep, move_voxels
from mri_pipelines.kernels.smoothing.passes import lower_to_least, shift_spectra
from mri_pipelines.kernels.smoothing.state import Iterate, ReducedProblem
from mri_pipelines.kernels.smoothing.tiles import TILE
from mri_pipelines.smoothing.graph import grouped
from mri_pipelines.smoothing.problem import CostTrace, Dictionaries, Problem
from mri_pipelines.smoothing.team import Team
from mri_pipelines.smoothing.voxelwise import fit_alone
from mri_pipelines.voxels import spans

_TOLERANCE = 1e-6
_SWEEPS_PER_CHECK = 5
_FALLS_TO_COME, _SLOWEST_RATIO = 3, 0.98
#: The over-relaxation factor ω after each number of sweeps. A problem that lasts is stiff, and gains from more.
_OMEGA = {0: 1.0, 1: 1.6, 10: 1.8, 25: 1.88, 50: 1.93}
#: Columns this much shorter than the longest are not shifted. A constant is free of the smoothing term, so
#: they would take enormous, meaningless values for a negligible gain.
_SHORT_COLUMN = 1e-3
_LEAST_RHO = 1e-12  # beside the largest squared singular value
_NEGLIGIBLE_COST = 1e-12  # beside the cost of zero spectra


def minimise(
    problem: Problem, team: Team, *, sweeps: int, tolerance: float | None = None, start: Floats | None = None
) -> tuple[Floats, CostTrace]:
    """Return the padded spectra that minimise the cost, and its trace. Signals must be finite.

    It stops after ``sweeps``, or once ten sweeps lower the cost by less than ``tolerance`` (1e-6) of itself, and the
    trend leaves less than three times that to gain. ``start``, the result of a similar problem, is improved in place.
    """
    tolerance = _TOLERANCE if tolerance is None else tolerance
    spectra = aligned_zeros(*problem.shape) if start is None else start
    checks = [(0, *problem.measure(spectra, team)[:2])]
    negligible = _NEGLIGIBLE_COST * np.square(problem.signals).sum() / 2
    converged = fit_alone(problem, np.flatnonzero(problem.graph.isolated), spectra, team)
    if problem.graph.isolated.all():
        return spectra, CostTrace.from_checks([*checks, (1, *problem.measure(spectra, team)[:2])], converged)
    pieces, colours = problem.graph.pieces_and_colours()
    sweeper = _Sweeper(problem, colours, spectra, team)
    for sweep in range(1, sweeps + 1):
        failures = sweeper.sweep(done=sweep - 1)
        if sweep % _SWEEPS_PER_CHECK and sweep < sweeps:
            continue
        data_term, smoothing_term, residuals = problem.measure(spectra, team)
        checks.append((sweep, data_term, smoothing_term))
        costs = [sum(check[1:]) for check in checks[-5:]]
        if not (failures or sweep % _SWEEPS_PER_CHECK) and _has_settled(costs, tolerance * (costs[-1] + negligible)):
            return spectra, CostTrace.from_checks(checks, converged)
        if sweep < sweeps:
            team.share(_Shifter(problem, spectra, residuals).shift, pieces)
    return spectra, CostTrace.from_checks(checks, False)


def _has_settled(costs: list[float], small: float) -> bool:
    """Whether the fall over the last two checks is ``small``, and so is the geometric series of falls to come."""
    if len(costs) < 4:
        return False
    fall, fall_before = abs(costs[-3] - costs[-1]), abs(costs[0] - costs[-3])
    ratio = min(fall / fall_before, _SLOWEST_RATIO) if fall_before else 0.0
    return fall < small and fall * ratio / (1 - ratio) < _FALLS_TO_COME * small


def bytes_per_voxel(dictionaries: Dictionaries, weight: float) -> int:
    """Return the memory that `minimise` needs for each voxel, when no edge is lighter than ``weight``."""
    width, rank = dictionaries.columns.shape[1], _rank(dictionaries, weight)
    return 9 * width + 8 * rank**2 * _keeps_grams(width, rank) + 8 * (rank + 3 * dictionaries.measurements)


def _rank(dictionaries: Dictionaries, weight: float) -> int:
    """Return how many singular values matter, beside both the largest and the smoothing weight."""
    values = dictionaries.svd[1]
    # An offset and a dictionary of very different scales must both survive the cut.
    largest = values.max() * min(1.0, 10 * dictionaries.balance)
    cut = np.clip(2e-3 * np.sqrt(weight), 1e-10 * largest, 1e-5 * largest)
    return padded(int(np.count_nonzero(values >= cut, axis=1).max()))


def _keeps_grams(width: int, rank: int) -> bool:
    """Whether each voxel keeps its Newton matrix. With few columns it is quick to rebuild, and outweighs them."""
    return width > 4 * rank


class _Sweeper:
    """Moves every voxel that has neighbours, in the span of the dictionaries' leading singular vectors."""

    def __init__(self, problem: Problem, colours: list[Integers], spectra: Floats, team: Team) -> None:
        voxels, width = problem.shape
        right, values, left = problem.dictionaries.svd
        rank = _rank(problem.dictionaries, problem.graph.weights.min())
        columns = np.multiply(right[..., :rank], values[:, None, :rank], out=aligned_zeros(len(right), width, rank))
        tiles = aligned_zeros(len(columns), width // TILE, rank, TILE)
        tiles[:] = columns.reshape(len(columns), -1, TILE, rank).swapaxes(2, 3)
        signals = np.empty((voxels, rank))
        for group in grouped(np.arange(voxels), problem.index):
            signals[group] = problem.signals[group] @ left[problem.index[group[0]], :rank].T
        grams = aligned_zeros(voxels * _keeps_grams(width, rank), rank, rank)
        self._problem = ReducedProblem(problem.graph.edges, signals, problem.index, columns, tiles)
        self._iterate = Iterate(spectra, (spectra > 0).view(np.uint8), grams)
        self._largest_square = float(values.max()) ** 2
        self._blocks = [[colour[span] for span in spans(len(colour), problem.block_size)] for colour in colours]
        self._team = team

    def sweep(self, done: int) -> int:
        """Visit each voxel once, after ``done`` earlier sweeps, and return how many could not be moved."""
        omega = _OMEGA[max(after for after in _OMEGA if after <= done)]
        sweep = Sweep(omega, _LEAST_RHO * self._largest_square, is_first=done == 0)
        failures: list[int] = []

        def move_block(voxels: Integers) -> None:
            failures.append(move_voxels(voxels, self._problem, self._iterate, sweep))

        for blocks in self._blocks:
            self._team.share(move_block, blocks)
        return sum(failures)


class _Shifter:
    """Adds to all the spectra of a connected piece the one change that most lowers the data term."""

    def __init__(self, problem: Problem, spectra: Floats, residuals: Floats) -> None:
        self._columns, self._index = problem.dictionaries.columns, problem.index
        self._spectra, self._residuals = spectra, residuals
        self._longest = problem.dictionaries.lengths.max()
        self._movable = problem.dictionaries.relative_lengths >= _SHORT_COLUMN

    def shift(self, piece: Integers) -> None:
        """Replace the part that the spectra of ``piece`` share, which is each column's minimum."""
        shared = np.where(self._movable, np.inf, 0.0)
        lower_to_least(piece, self._spectra, shared)
        # Voxels with one dictionary act as their mean, weighted by their number.
        groups = grouped(piece, self._index)
        blocks = [np.sqrt(len(group)) * self._columns[self._index[group[0]]] for group in groups]
        columns = np.concatenate(blocks, axis=1) * self._movable[:, None]
        residual = np.concatenate([self._residuals[group].sum(axis=0) / np.sqrt(len(group)) for group in groups])
        shift = np.empty_like(shared)
        solve_wide_nnls(columns, np.sqrt(len(piece)) * self._longest, residual + shared @ columns, shift)
        shift -= shared
        if np.linalg.norm(residual - shift @ columns) < np.linalg.norm(residual):
            shift_spectra(piece, self._spectra, shift)
