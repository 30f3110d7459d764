"""T2 distributions of voxels whose flip angles lie in one cell: a loop for each rule, so that only one is compiled."""

import math
from typing import NamedTuple

from mri_pipelines.kernels import status
from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.intrinsics import short_loop
from mri_pipelines.kernels.linalg.rows import form_gram, multiply_rows
from mri_pipelines.kernels.linalg.tridiagonal import Tridiagonal
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.regularisation import tikhonov
from mri_pipelines.kernels.regularisation.gcv import gcv_weight
from mri_pipelines.kernels.regularisation.l1 import l1_weight_for_misfit
from mri_pipelines.kernels.regularisation.lcurve import LCurve, lcurve_weight
from mri_pipelines.kernels.regularisation.low_rank import Model
from mri_pipelines.kernels.regularisation.reginska import reginska_weight
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, store
from mri_pipelines.kernels.scalar.cubics import Curve
from mri_pipelines.kernels.t2.epg import interpolate_echoes


class Block(NamedTuple):
    """Voxels, with room for their results. Echoes are padded as in `nnls.Problem`."""

    decays: Floats  # (voxels, echoes)
    positions: Floats  # of each angle within its cell, from −1 to 1
    starts: Indices  # an active set to start from
    distributions: Floats  # (voxels, n_t2), zeros at first
    residuals: Floats  # (voxels, echoes)
    weights: Floats
    misfit_ratios: Floats
    statuses: Bytes


class Cell(NamedTuple):
    """The voxels of a block whose basis comes from the same polynomials."""

    block: Block
    voxels: Integers
    polynomials: Floats
    problem: nnls.Problem
    solver: nnls.Solver


@kernel(allocates=False)
def fit_without_weight(cell: Cell) -> None:
    """Fit without regularisation."""
    for place in range(len(cell.voxels)):
        least = _fit_unregularised(cell, place)
        _record(cell, place, 0.0, least, least)


@kernel(allocates=False)
def fit_lcurve(cell: Cell, curve: LCurve, model: Model | None) -> None:
    """Fit with the weight at the corner of the L-curve."""
    for place in range(len(cell.voxels)):
        weight = 0.0
        misfit = least = _fit_unregularised(cell, place)
        if cell.solver.size[0] > 0:
            weight, misfit = lcurve_weight(cell.problem, cell.solver, curve, model)
        _record(cell, place, weight, misfit, least)


@kernel(allocates=False)
def fit_gcv(cell: Cell, n_echoes: int, form: Tridiagonal, best_set: Indices) -> None:
    """Fit with the weight from generalised cross-validation."""
    for place in range(len(cell.voxels)):
        weight = 0.0
        misfit = least = _fit_unregularised(cell, place)
        if cell.solver.size[0] > 0:
            weight, misfit = gcv_weight(cell.problem, cell.solver, n_echoes, form, best_set)
        _record(cell, place, weight, misfit, least)


@kernel(allocates=False)
def fit_reginska(cell: Cell, first_set: Indices) -> None:
    """Fit with the weight from Regińska's rule."""
    for place in range(len(cell.voxels)):
        weight = 0.0
        misfit = least = _fit_unregularised(cell, place)
        if cell.solver.size[0] > 0:
            weight, misfit = reginska_weight(cell.problem, cell.solver, least, first_set)
        _record(cell, place, weight, misfit, least)


@kernel(allocates=False)
def fit_to_misfit(cell: Cell, factor: float, allowances: Floats) -> None:
    """Fit to a misfit of ``factor`` times the least, or each voxel's allowance if that is more."""
    for place in range(len(cell.voxels)):
        least = _fit_unregularised(cell, place)
        target = _target(cell, least, factor, allowances[cell.voxels[place]])
        weight, misfit = tikhonov.weight_for_misfit(cell.problem, cell.solver, least, target)
        _record(cell, place, weight, misfit, least)


@kernel(allocates=False)
def fit_l1_to_misfit(cell: Cell, factor: float, allowances: Floats, gram: Floats) -> None:
    """Do as `fit_to_misfit` does, with the penalty μ‖x‖₁. ``gram`` is room for a matrix like the problem's."""
    for place in range(len(cell.voxels)):
        least = _fit_unregularised(cell, place)
        target = _target(cell, least, factor, allowances[cell.voxels[place]])
        weight, misfit = l1_weight_for_misfit(cell.problem, cell.solver, least, target, gram)
        _record(cell, place, weight, misfit, least)


@kernel(allocates=False)
def fit_legacy_chi2(cell: Cell, factor: float, curve: Curve) -> None:
    """Fit to a misfit of about ``factor`` times the least, by the legacy spline."""
    for place in range(len(cell.voxels)):
        least = _fit_unregularised(cell, place)
        target = _target(cell, least, factor, 0.0)
        weight, misfit = tikhonov.legacy_weight_for_misfit(cell.problem, cell.solver, least, target, curve)
        _record(cell, place, weight, misfit, least)


@kernel(inline=True, allocates=False)
def _target(cell: Cell, least: float, factor: float, allowance: float) -> float:
    if cell.solver.size[0] == 0:
        return least
    perfect = least <= tikhonov.PERFECT_FIT * inner(cell.problem.data, cell.problem.data)
    return max(least if perfect else factor * least, allowance)


@kernel(allocates=False)
def _fit_unregularised(cell: Cell, place: int) -> float:
    block, voxels, polynomials, problem, solver = cell
    voxel, positions, data = voxels[place], block.positions, problem.data
    if place == 0 or positions[voxel] != positions[voxels[place - 1]]:
        interpolate_echoes(polynomials, positions[voxel], problem.columns)
        form_gram(problem.gram, problem.columns, LANES * polynomials.shape[1])
    for echo in range(0, len(data), LANES):
        short_loop()
        store(data, echo, load(block.decays, (voxel, echo)))
    multiply_rows(problem.projection, problem.columns, data)
    nnls.restore_active_set(solver, block.starts[voxel])
    solver.size[1] = 0
    return nnls.solve(problem, solver, 0.0)


@kernel(inline=True, allocates=False)
def _record(cell: Cell, place: int, weight: float, misfit: float, least: float) -> None:
    block, solver, voxel = cell.block, cell.solver, cell.voxels[place]
    for k in range(solver.size[0]):
        short_loop()
        block.distributions[voxel, solver.active[k]] = solver.solution[k]
    for echo in range(0, len(solver.residual), LANES):
        short_loop()
        store(block.residuals, (voxel, echo), load(solver.residual, echo))
    block.weights[voxel], block.misfit_ratios[voxel] = weight, misfit / least if weight > 0 else 1.0
    block.statuses[voxel] = status.FITTED if solver.size[1] == 0 and math.isfinite(misfit) else status.NOT_CONVERGED
