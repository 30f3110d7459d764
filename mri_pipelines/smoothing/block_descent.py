"""The default solver: descent voxel by voxel, with over-relaxation, and shifts of whole connected pieces.

Voxels of one colour share no edge, so they can be moved at once. Such moves alone are slow to change what
neighbours have in common, since the smoothing term holds each back; the shift moves it at no cost in that term.
"""

import math
from queue import Empty, SimpleQueue

import numpy as np

from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.wide_nnls import solve_wide_nnls
from mri_pipelines.kernels.runtime.jit import Floats, Integers
from mri_pipelines.kernels.runtime.simd import padded
from mri_pipelines.kernels.smoothing.block_descent import Sweep, move_voxels
from mri_pipelines.kernels.smoothing.passes import lower_to_least, shift_spectra
from mri_pipelines.kernels.smoothing.state import (
    BLOCK_COLUMNS,
    BLOCK_ROWS,
    TILE,
    Iterate,
    ReducedProblem,
    Scratch,
    new_scratch,
)
from mri_pipelines.smoothing.factoring import NO_FACTORS, cheapest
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
#: The same if a connected piece has many voxels. Changes have further to travel, so it is stiff from the start.
_LARGE_PIECE, _LARGE_OMEGA = 512, {0: 1.0, 1: 1.6, 5: 1.8, 25: 1.9, 35: 1.93}
#: Columns this much shorter than the longest are not shifted. A constant is free of the smoothing term, so
#: they would take enormous, meaningless values for a negligible gain.
_SHORT_COLUMN = 1e-3
#: The first sweeps flip many columns, each at a cost of rank², and end far from the optimum in any case. So a high
#: rank is reached in stages. Before each number of sweeps, singular values are left out if they are under both these
#: multiples of √w and of the largest one.
_ROUGH_CUTS = {2: (2.0, 3e-3), 10: (0.25, 1e-3)}
_LEAST_ROUGH_RANK = 16  # below which a visit costs hardly less
_BASES_BESIDE_CUT = 1e-3  # factors leave out far less of a dictionary than the cut of its singular values does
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
    omegas = _LARGE_OMEGA if max(map(len, pieces)) >= _LARGE_PIECE else _OMEGA
    sweeper = _Sweeper(problem, colours, spectra, team, in_stages=start is None)
    for sweep in range(1, sweeps + 1):
        failures = sweeper.sweep(done=sweep - 1, omega=omegas[max(after for after in omegas if after < sweep)])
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
    width, rank = dictionaries.columns.shape[1], _rank(dictionaries, _cut(dictionaries, weight))
    gram = math.prod(_gram_shape(rank)) * _keeps_grams(width, rank)
    return 9 * width + 8 * (gram + rank + 3 * dictionaries.measurements)


def _cut(dictionaries: Dictionaries, weight: float) -> float:
    """Return the least singular value that matters, beside both the largest and the smoothing weight."""
    largest = _largest_value(dictionaries)
    return float(np.clip(2e-3 * np.sqrt(weight), 1e-10 * largest, 1e-5 * largest))


def _stages(dictionaries: Dictionaries, weight: float, rank: int) -> dict[int, int]:
    """Return the rank to use after each number of sweeps. The last is ``rank``."""
    stages = {}
    for until, (beside_weight, beside_largest) in sorted(_ROUGH_CUTS.items(), reverse=True):
        cut = min(beside_weight * np.sqrt(weight), beside_largest * _largest_value(dictionaries))
        rough = padded(max(_rank(dictionaries, cut), _LEAST_ROUGH_RANK), BLOCK_COLUMNS)
        if rough + BLOCK_COLUMNS <= rank:
            stages[until], rank = rank, rough
    return stages | {0: rank}


def _largest_value(dictionaries: Dictionaries) -> float:
    """Return the largest singular value; or less, so that an offset and columns of another scale both survive."""
    return float(dictionaries.svd[1].max()) * min(1.0, 10 * dictionaries.balance)


def _rank(dictionaries: Dictionaries, cut: float) -> int:
    """Return how many singular values reach ``cut``, rounded up to whole vectors."""
    return padded(int(np.count_nonzero(dictionaries.svd[1] >= cut, axis=1).max()))


def _gram_shape(rank: int) -> tuple[int, int, int]:
    """Return the shape in which the kernels keep the upper half of a Newton matrix."""
    rows = sum(min(band + BLOCK_COLUMNS, rank) for band in range(0, rank, BLOCK_COLUMNS))
    return rows // BLOCK_ROWS, BLOCK_ROWS, BLOCK_COLUMNS


def _keeps_grams(width: int, rank: int) -> bool:
    """Whether each voxel keeps its Newton matrix. With few columns it is quick to rebuild, and outweighs them."""
    return width > 4 * rank


class _Sweeper:
    """Moves every voxel that has neighbours, in the span of the dictionaries' leading singular vectors."""

    def __init__(
        self, problem: Problem, colours: list[Integers], spectra: Floats, team: Team, *, in_stages: bool
    ) -> None:
        dictionaries, weight = problem.dictionaries, problem.graph.weights.min()
        cut = _cut(dictionaries, weight)
        rank = _rank(dictionaries, cut)
        self._keeps_grams = _keeps_grams(problem.shape[1], rank)
        self._ranks = _stages(dictionaries, weight, rank) if in_stages and self._keeps_grams else {0: rank}
        self._bases = cheapest(dictionaries.bases, _BASES_BESIDE_CUT * cut, rank)
        self._whole, self._team = problem, team
        grams = aligned_zeros(len(spectra) * self._keeps_grams, *_gram_shape(rank))
        self._iterate = Iterate(spectra, (spectra > 0).view(np.uint8), grams)
        self._problem = self._reduced(self._ranks.pop(0))
        self._spare: SimpleQueue[Scratch] = SimpleQueue()
        self._least_rho = _LEAST_RHO * float(dictionaries.svd[1].max()) ** 2
        self._blocks = [[colour[span] for span in spans(len(colour), problem.block_size)] for colour in colours]
        self._one_block = [[np.concatenate(colours)]]

    def sweep(self, done: int, omega: float) -> int:
        """Visit each voxel once, after ``done`` earlier sweeps, and return how many could not be moved."""
        known = self._problem.signals.shape[1] if done and self._keeps_grams else 0
        if done in self._ranks:
            self._problem, self._spare = self._reduced(self._ranks[done]), SimpleQueue()
        sweep = Sweep(omega, self._least_rho, is_first=done == 0, known=known)
        failures: list[int] = []

        def move_block(voxels: Integers) -> None:
            try:
                scratch = self._spare.get_nowait()
            except Empty:
                scratch = new_scratch(self._problem, self._iterate)
            failures.append(move_voxels(voxels, self._problem, self._iterate, sweep, scratch))
            self._spare.put(scratch)

        # Only the first sweep depends on where blocks begin. After it, a lone thread saves the cost of many calls.
        for blocks in self._blocks if sweep.is_first or self._team.has_idle else self._one_block:
            self._team.share(move_block, blocks)
        return sum(failures)

    def _reduced(self, rank: int) -> ReducedProblem:
        """Return the problem in the span of ``rank`` singular vectors."""
        whole, (voxels, width) = self._whole, self._whole.shape
        right, values, left = whole.dictionaries.svd
        columns = np.multiply(right[..., :rank], values[:, None, :rank], out=aligned_zeros(len(right), width, rank))
        factors = self._bases.factor(columns[0]) if self._bases else NO_FACTORS
        core = factors.core if self._bases else columns
        tiles = aligned_zeros(len(columns), core.shape[-2] // TILE, rank, TILE)
        tiles[:] = core.reshape(len(columns), -1, TILE, rank).swapaxes(2, 3)
        signals = np.empty((voxels, rank))
        for group in grouped(np.arange(voxels), whole.index):
            signals[group] = whole.signals[group] @ left[whole.index[group[0]], :rank].T
        return ReducedProblem(whole.graph.edges, signals, whole.index, columns, tiles, factors)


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
