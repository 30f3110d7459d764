"""Non-negative least squares with a ridge λ so large that many columns are active, which makes their factor dear.

The descent z of `exchanges` solves F(z) = Aᵀb − AᵀA·max(z, 0)/λ − z = 0. However many columns there are, few
eigenvalues of AᵀA stand out above such a ridge, so a model BᵀB of low rank can stand for it in Newton's method. If the
diagonal matrix D marks the active columns, Woodbury's identity gives the step as F − Bᵀ(λI + BDBᵀ)⁻¹BD·F.

The model alone gives a `guess` at the active set. With the true F the steps `refine` that to the optimum itself.
"""

import math
from typing import NamedTuple

from mri_pipelines.kernels.linalg import nnls, subset_factor
from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.linalg.intrinsics import short_loop
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.rows import subtract_many_rows
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.regularisation.exchanges import list_positive
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, lane, load, multiply_add, splat, store

_RANK = 2 * LANES
_TOLERANCE = 1e-14  # of ‖F‖ beside ‖Aᵀb‖
_MAX_STEPS = 12


class Model(NamedTuple):
    """B, and room to work."""

    rows: Floats  # B
    columns: Floats  # Bᵀ
    gram: Floats  # BDBᵀ
    weights: Floats  # of the rows
    factor: subset_factor.Factor


def new_model(width: int) -> Model:
    """Return room for a model of a problem that has ``width`` columns with its padding."""
    shapes = (_RANK, width), (width, _RANK), (_RANK, _RANK), (_RANK,)
    rows, columns, gram, weights = (aligned_zeros(*shape) for shape in shapes)
    return Model(rows, columns, gram, weights, subset_factor.new_factor(_RANK))


@kernel(inline=True, allocates=False)
def fit_model(model: Model, gram: Floats, solver: nnls.Solver) -> float:
    """Make B the first rows of a pivoted Cholesky factor of AᵀA, and return the largest entry of AᵀA − BᵀB."""
    unexplained = solver.trial  # the diagonal of AᵀA − BᵀB
    for j in range(len(unexplained)):
        short_loop()
        unexplained[j] = gram[j, j]
    for count in range(_RANK):
        row = model.rows[count]
        column, pivot = nnls.greatest(unexplained, solver.numbers)
        subtract_many_rows(row, gram[column], model.rows, solver.in_order, model.columns[column], count)
        scale = splat(1 / math.sqrt(pivot + 1e-12))  # AᵀA may have a lower rank still
        for at in range(0, len(row), LANES):
            short_loop()
            entries = scale * load(row, at)
            store(row, at, entries)
            store(unexplained, at, load(unexplained, at) - entries * entries)
            for i in range(LANES):
                model.columns[from_start(at + i), count] = lane(entries, i)
    return nnls.greatest(unexplained, solver.numbers)[1]


@kernel(inline=True, allocates=False)
def guess(problem: nnls.Problem, solver: nnls.Solver, model: Model, ridge: float, descent: Floats) -> None:
    """Go from the solver's active set to about that of the model's optimum, and fill ``descent``."""
    for _ in range(_MAX_STEPS):
        _newton_step(descent, problem.projection, model, solver.active, solver.size[0], solver.in_order, ridge)
        before, solver.size[0] = solver.size[0], list_positive(descent, solver.active)
        if solver.size[0] == before:
            break


@kernel(inline=True, allocates=False)
def refine(problem: nnls.Problem, solver: nnls.Solver, model: Model, ridge: float, descent: Floats) -> bool:
    """Go on from a `guess`. Leave the optimum in ``solver`` and ``descent``, or return False if it is slow to come."""
    remainder, enough = solver.descent, _TOLERANCE**2 * inner(problem.projection, problem.projection)
    for _ in range(_MAX_STEPS):
        size = solver.size[0]
        for k in range(size):
            short_loop()
            solver.solution[k] = descent[solver.active[k]] * (1 / ridge)
        for at in range(0, len(descent), LANES):
            short_loop()
            store(remainder, at, load(problem.projection, at) - load(descent, at))
        subtract_many_rows(remainder, remainder, problem.gram, solver.active, solver.solution, size)
        if inner(remainder, remainder) <= enough:
            return True
        _newton_step(remainder, remainder, model, solver.active, size, solver.in_order, ridge)
        for at in range(0, len(descent), LANES):
            short_loop()
            store(descent, at, load(descent, at) + load(remainder, at))
        solver.size[0] = list_positive(descent, solver.active)
    return False


@kernel(allocates=False)
def _newton_step(
    step: Floats, remainder: Floats, model: Model, active: Indices, size: int, in_order: Indices, ridge: float
) -> None:
    """Set ``step`` to F − Bᵀ(λI + BDBᵀ)⁻¹BD·F, where F is ``remainder``."""
    columns = model.columns
    for top in range(0, _RANK, LANES):  # four rows of BDBᵀ, a to d, and of BD·F
        short_loop()
        a1 = a2 = b1 = b2 = c1 = c2 = d1 = d2 = weights = splat(0.0)
        for k in range(size):
            short_loop()
            j = active[k]
            one, two = load(columns, (j, 0)), load(columns, (j, LANES))
            a, b = splat(columns[j, top]), splat(columns[j, top + 1])
            a1, a2 = multiply_add(a, one, a1), multiply_add(a, two, a2)
            b1, b2 = multiply_add(b, one, b1), multiply_add(b, two, b2)
            c, d = splat(columns[j, top + 2]), splat(columns[j, top + 3])
            c1, c2 = multiply_add(c, one, c1), multiply_add(c, two, c2)
            d1, d2 = multiply_add(d, one, d1), multiply_add(d, two, d2)
            weights = multiply_add(splat(remainder[j]), load(columns, (j, top)), weights)
        store(model.weights, top, weights)
        left, right = (a1, b1, c1, d1), (a2, b2, c2, d2)
        for i in range(4):
            store(model.gram, (top + i, 0), left[i])
            store(model.gram, (top + i, LANES), right[i])
    subset_factor.factorise_and_solve(model.factor, model.gram, in_order, _RANK, ridge, model.weights)
    subtract_many_rows(step, remainder, model.rows, in_order, model.weights, _RANK)
