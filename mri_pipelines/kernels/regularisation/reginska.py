"""Regińska's Tikhonov weight: the smallest μ > 0 at which ρ·η has a local minimum, with ρ = ‖Ax − b‖² and η = ‖x‖².

As the ridge λ = μ² grows, η falls and dρ = −λ·dη. So ρ·η falls while ρ/η > λ, and the minimum is the first λ at
which ρ/η = λ. Since ρ/η rises with λ, the step λ ← ρ/η climbs towards that point from 0, and never passes it (Bazán,
2008). To end in few steps, each is made to gain a little at least; the one that overshoots gives a bracket.

There may be no minimum. The optimality conditions give λη = (Ax)ᵀ(b − Ax). Where that equals ρ, ‖Ax‖² ≥ ρ, and so
‖b‖² = ρ + ‖Ax‖² + 2λη ≥ 4ρ. The search therefore ends once ρ has passed a quarter of ‖b‖².
"""

import math

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.regularisation.tikhonov import PERFECT_FIT
from mri_pipelines.kernels.runtime.jit import kernel
from mri_pipelines.kernels.scalar.bracket import MAX_STEPS, is_closed, narrowed, next_point, open_bracket

#: The least step in log λ. A minimum is missed only if a maximum follows it within half a percent of μ.
LEAST_STEP = 0.01
#: No minimum has a misfit above this share of ‖b‖².
LARGEST_MISFIT = 0.25
_TOLERANCE = 1e-7  # of log λ


@kernel(allocates=False)
def reginska_weight(
    problem: nnls.Problem, solver: nnls.Solver, least: float, first_set: Indices
) -> tuple[float, float]:
    """Work as the rules of `tikhonov` do. ``least`` is the misfit at μ = 0, which is kept if there is no minimum."""
    data_square = inner(problem.data, problem.data)
    if least <= PERFECT_FIT * data_square:  # as the noise vanishes, so does the weight
        return 0.0, least
    nnls.save_active_set(solver, first_set)
    log_ridge = math.log(least / nnls.squared_norm(solver))
    misfit, gap = _solve(problem, solver, log_ridge)
    before, gap_before = log_ridge, gap
    while gap > 0 and misfit <= LARGEST_MISFIT * data_square:
        before, gap_before = log_ridge, gap
        log_ridge += max(gap, LEAST_STEP)
        misfit, gap = _solve(problem, solver, log_ridge)
    if not gap <= 0:
        nnls.restore_active_set(solver, first_set)
        return 0.0, nnls.solve(problem, solver, 0.0)

    bracket = open_bracket(log_ridge, gap, before, gap_before)
    for _ in range(MAX_STEPS):
        if is_closed(bracket, _TOLERANCE):
            break
        log_ridge = next_point(bracket, _TOLERANCE)
        misfit, gap = _solve(problem, solver, log_ridge)
        bracket = narrowed(bracket, log_ridge, gap)
    return math.exp(0.5 * log_ridge), misfit


@kernel(allocates=False)
def _solve(problem: nnls.Problem, solver: nnls.Solver, log_ridge: float) -> tuple[float, float]:
    """Return ρ, and the gap log(ρ/η) − log λ."""
    misfit = nnls.solve(problem, solver, math.exp(log_ridge))
    return misfit, math.log(misfit / nnls.squared_norm(solver)) - log_ridge
