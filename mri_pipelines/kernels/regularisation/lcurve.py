"""The Tikhonov weight at the corner of the L-curve, (log ‖Ax − b‖², log ‖x‖²)."""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg import nnls, subset_factor
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.intrinsics import positive_lanes, short_loop
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.regularisation import corner, exchanges, low_rank, ridge_path
from mri_pipelines.kernels.regularisation.tikhonov import HIGHEST_LOG_WEIGHT, LOWEST_LOG_WEIGHT
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, splat, store

# The model of low rank finds a start for the early visits, whose neighbours are far, if it saves time and can be right.
_EARLY_VISITS = 7
_MANY_COLUMNS = 16
_RIDGE_OVER_ERROR = 10.0
#: Up to this many columns, factoring them all is quicker than the model, whose code is then not even compiled.
_FEW_COLUMNS = 40


class LCurve(NamedTuple):
    """What is known of one curve, and room to work."""

    search: corner.CornerSearch
    descents: Floats  # the solution of each visit, as `exchanges` keeps it
    weights: Floats  # its μ
    factor: subset_factor.Factor
    rising: Indices
    series: Floats


def new_lcurve(width: int) -> tuple[LCurve, low_rank.Model | None]:
    """Return the room that `lcurve_weight` needs for a problem that has ``width`` columns with its padding."""
    curve = LCurve(
        search=corner.new_corner_search(),
        descents=aligned_zeros(corner.MAX_VISITS, width),
        weights=np.zeros(corner.MAX_VISITS),
        factor=subset_factor.new_factor(width),
        rising=np.zeros(width, np.uint32),
        series=np.zeros((2, ridge_path.SERIES_TERMS)),
    )
    return curve, low_rank.new_model(width) if width > _FEW_COLUMNS else None


@kernel(allocates=False)
def lcurve_weight(
    problem: nnls.Problem, solver: nnls.Solver, curve: LCurve, model: low_rank.Model | None
) -> tuple[float, float]:
    """Find the corner, as the rules of `tikhonov` work."""
    search, descents, weights, factor, rising, series = curve
    if model is not None:
        least_modelled = _RIDGE_OVER_ERROR * low_rank.fit_model(model, problem.gram, solver)
    log_weight, visit, is_corner = corner.begin(search, LOWEST_LOG_WEIGHT, HIGHEST_LOG_WEIGHT), 0, False
    while True:
        weights[visit] = weight = math.exp(log_weight)
        ridge, descent, is_solved = weight * weight, descents[visit], False
        if model is not None:
            is_highest = log_weight == HIGHEST_LOG_WEIGHT
            if is_highest or (visit < _EARLY_VISITS and solver.size[0] >= _MANY_COLUMNS and ridge > least_modelled):
                low_rank.guess(problem, solver, model, ridge, descent)
            is_solved = is_highest and low_rank.refine(problem, solver, model, ridge, descent)
        is_factored = not is_solved and exchanges.solve(problem, solver, factor, rising, ridge, descent)
        misfit = nnls.misfit(problem, solver)
        if is_corner:
            return weight, misfit

        log_weight = corner.advance(search, math.log(misfit), math.log(nnls.squared_norm(solver)))
        if is_factored and not math.isnan(log_weight) and _is_settled(search, descents, visit):
            ridge_path.expand(factor, solver.solution, solver.size[0], ridge, misfit, series, solver.trial)
            while not math.isnan(log_weight):
                u = math.expm1(2 * (log_weight - search.parameters[visit]))
                misfit, squares = ridge_path.evaluate(series, u)
                log_weight = corner.advance(search, math.log(misfit), math.log(squares))

        # The next solve starts from the columns at which `start` is positive.
        if math.isnan(log_weight):
            best, is_corner = corner.best_visit(search), True
            log_weight, start = search.parameters[best], descents[best if best < visit else visit]
        elif log_weight == HIGHEST_LOG_WEIGHT:
            visit, start = visit + 1, problem.projection
        elif visit + 1 < len(search.bracket):  # the first visits go from left to right
            visit, start = visit + 1, descent
        else:
            visit, start = visit + 1, descents[visit + 1]
            _interpolate_descent(search, weights, descents, visit)
        solver.size[0] = exchanges.list_positive(start, solver.active)


@kernel(inline=True, allocates=False)
def _interpolate_descent(search: corner.CornerSearch, weights: Floats, descents: Floats, visit: int) -> None:
    """Guess the signs of a visit's descent z, by interpolating z/μ in log μ between the visits beside it."""
    t, left, right = search.parameters, search.neighbours[visit, 0], search.neighbours[visit, 1]
    of_left, of_right = (t[right] - t[visit]) * weights[right], (t[visit] - t[left]) * weights[left]
    for at in range(0, descents.shape[1], LANES):
        short_loop()
        on_left, on_right = load(descents, (left, at)), load(descents, (right, at))
        store(descents, (visit, at), splat(of_left) * on_left + splat(of_right) * on_right)


@kernel(inline=True, allocates=False)
def _is_settled(search: corner.CornerSearch, descents: Floats, visit: int) -> bool:
    """Say whether the whole bracket is within reach of a visit's series, and its known points share that active set."""
    t, bracket = search.parameters, search.bracket
    if t[bracket[0]] < t[visit] - ridge_path.SERIES_REACH or t[bracket[3]] > t[visit] + ridge_path.SERIES_REACH:
        return False
    differences, own = 0, descents[visit]
    for place in range(len(bracket)):
        if bracket[place] > visit:
            continue  # it is yet to be visited
        other = descents[bracket[place]]
        for at in range(0, len(own), LANES):
            short_loop()
            differences |= positive_lanes(load(own, at)) ^ positive_lanes(load(other, at))
    return differences == 0
