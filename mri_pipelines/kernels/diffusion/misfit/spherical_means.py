"""The diffusivities and tissue fraction that best explain a voxel's spherical means.

With δ = λ∥ − λ⊥ (the "excess") and S′ the mean of a shell without its free water, the cost is

    ½ Σ_shells [ln S′ + b·λ⊥ − ln F(b·δ)]² + mu·δ/λ⊥ + nu·λ⊥/δ.

It has several local minima, but is convex in λ⊥. So λ⊥ is solved for at each δ, δ is searched at each fraction,
and the fraction is searched last. Each search scans its whole range and closes in on every valley that it crosses.
The edge δ = 0 is searched apart from the valleys inside, as either can hide a narrow minimum of the other.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.scalar.bracket import MAX_STEPS, is_closed, narrowed, next_point, open_bracket

LEAST_MEAN = 1.49e-8
LEAST_DIFFUSIVITY = 1.49e-9  # mm²/s; keeps the penalties finite
_EXCESS_STEPS = 16
_FRACTION_STEPS = 12
_TOLERANCE = 1e-9  # of the range searched


class Problem(NamedTuple):
    """All that is the same in every voxel."""

    b: Floats  #: (shells,) in s/mm²
    water: Floats  #: (shells,) the attenuation of free water
    log_f: Floats  #: (pieces, shells, 4) ln F(b·δ) as cubics, highest power first, on equal pieces of [0, max_parallel]
    max_parallel: float
    fixed_parallel: bool  #: whether λ∥ is ``max_parallel`` itself
    min_perpendicular: float
    mu: float
    nu: float


class _Point(NamedTuple):
    cost: float
    slope: float  # of the cost, along whichever of δ and the fraction is being searched
    excess: float
    perpendicular: float
    fraction: float


@kernel
def fit_means(problem: Problem, means: Floats, fraction_limits: Floats, fitted: Floats) -> None:
    """Fill ``fitted`` (voxels, 4) with λ∥, λ⊥, the fraction and the cost.

    ``means`` is (voxels, shells), and ``fraction_limits`` (voxels, 2); equal limits fix the fraction.
    """
    work = np.empty((3, len(problem.b)))
    for voxel in range(len(means)):
        low, high = fraction_limits[voxel, 0], fraction_limits[voxel, 1]
        best = _Point(math.inf, 0.0, 0.0, math.nan, high)
        for on_edge in (True, False):
            best = _lower(best, _search_fraction(problem, means[voxel], low, high, on_edge, work))
        fitted[voxel, 0] = min(best.perpendicular + best.excess, problem.max_parallel)
        fitted[voxel, 1] = best.perpendicular
        fitted[voxel, 2] = best.fraction
        fitted[voxel, 3] = best.cost


@kernel(allocates=False)
def _search_fraction(problem: Problem, means: Floats, low: float, high: float, on_edge: bool, work: Floats) -> _Point:
    best = left = _at_fraction(problem, means, low, on_edge, work)
    for step in range(_FRACTION_STEPS - 1 if low < high else -1, -1, -1):
        right = _at_fraction(problem, means, high * (low / high) ** (step / _FRACTION_STEPS), on_edge, work)
        best = _lower(best, right)
        if left.slope < 0 <= right.slope:
            bracket = open_bracket(left.fraction, left.slope, right.fraction, right.slope)
            for _ in range(MAX_STEPS):
                if is_closed(bracket, _TOLERANCE):
                    break
                point = _at_fraction(problem, means, next_point(bracket, _TOLERANCE), on_edge, work)
                bracket, best = narrowed(bracket, point.fraction, point.slope), _lower(best, point)
        left = right
    return best


@kernel(allocates=False)
def _at_fraction(problem: Problem, means: Floats, fraction: float, on_edge: bool, work: Floats) -> _Point:
    """Return the best diffusivities for one fraction, and the slope of their cost along the fraction."""
    for shell in range(len(means)):
        work[0, shell] = math.log(_tissue_mean(means[shell], problem.water[shell], fraction))
    best = _at_excess(problem, 0.0, work) if on_edge else _search_excess(problem, work)
    _subtract_log_f(problem, best.excess, work)
    slope = 0.0
    for shell in range(len(means)):
        water, residual = problem.water[shell], work[1, shell] + problem.b[shell] * best.perpendicular
        slope += residual * (water - means[shell]) / (fraction**2 * _tissue_mean(means[shell], water, fraction))
    return _Point(best.cost, slope, best.excess, best.perpendicular, fraction)


@kernel(inline=True, allocates=False)
def _tissue_mean(mean: float, water: float, fraction: float) -> float:
    return min(max((mean - (1 - fraction) * water) / fraction, LEAST_MEAN), 1.0)


@kernel(allocates=False)
def _search_excess(problem: Problem, work: Floats) -> _Point:
    """Return the lowest valley along δ for the ln S′ in ``work[0]``; the least δ only if there is none."""
    highest = problem.max_parallel - problem.min_perpendicular
    tolerance = _TOLERANCE * highest
    first = left = _at_excess(problem, min(LEAST_DIFFUSIVITY, highest), work)
    best = _Point(math.inf, 0.0, 0.0, math.nan, 1.0)
    for step in range(1, _EXCESS_STEPS + 1):
        right = _at_excess(problem, highest * step / _EXCESS_STEPS, work)
        share = _hidden_descent(left, right) if min(left.slope, right.slope) >= 0 else 0.0
        if share > 0:
            left = _at_excess(problem, left.excess + share * (right.excess - left.excess), work)
        if left.slope < 0 or right.slope < 0:
            best = _lower(best, right)
        if left.slope < 0 <= right.slope:
            bracket = open_bracket(left.excess, left.slope, right.excess, right.slope)
            for _ in range(MAX_STEPS):
                if is_closed(bracket, tolerance):
                    break
                point = _at_excess(problem, next_point(bracket, tolerance), work)
                bracket, best = narrowed(bracket, point.excess, point.slope), _lower(best, point)
        left = right
    return best if best.cost < math.inf else first


@kernel(inline=True, allocates=False)
def _hidden_descent(left: _Point, right: _Point) -> float:
    """Return how far from one rising point to the next the cubic through them is flattest, if it nearly falls; or 0."""
    chord = (right.cost - left.cost) / (right.excess - left.excess)
    bend = 3 * (left.slope + right.slope - 2 * chord)
    share = 0.5 - (right.slope - left.slope) / (2 * bend)
    return share if bend > 0 and 0 < share < 1 and bend * share**2 > 0.5 * left.slope else 0.0


@kernel(allocates=False)
def _at_excess(problem: Problem, excess: float, work: Floats) -> _Point:
    """Return the best λ⊥ for one δ, and the slope of its cost along δ."""
    _subtract_log_f(problem, excess, work)
    b, floored = problem.b, max(excess, LEAST_DIFFUSIVITY)
    pull, push = problem.mu * floored, problem.nu / floored
    curvature, gradient = 0.0, push
    for shell in range(len(b)):
        curvature += b[shell] ** 2
        gradient += b[shell] * work[1, shell]
    # As a function of λ⊥, the cost has the derivative curvature·λ⊥ + gradient − pull/λ⊥².
    perpendicular = max(problem.max_parallel - excess, problem.min_perpendicular)
    slope = pull / perpendicular**2 - curvature * perpendicular - gradient  # on the limit, λ⊥ falls as δ rises
    if slope < 0 and not problem.fixed_parallel:
        slope = 0.0
        perpendicular = _best_perpendicular(curvature, gradient, pull, problem.min_perpendicular, perpendicular)
    cost = pull / perpendicular + push * perpendicular
    slope += problem.mu / perpendicular - push * perpendicular / floored
    for shell in range(len(b)):
        residual = work[1, shell] + b[shell] * perpendicular
        cost += 0.5 * residual**2
        slope -= residual * work[2, shell]
    return _Point(cost, slope, excess, perpendicular, 1.0)


@kernel(inline=True, allocates=False)
def _best_perpendicular(curvature: float, gradient: float, pull: float, low: float, high: float) -> float:
    """Return the root of (curvature·x + gradient)·x² = pull, which is below ``high``, or ``low`` if that is higher."""
    if (curvature * low + gradient) * low**2 >= pull:
        return low
    free = -gradient / curvature
    # Newton's method falls steadily to the root from above, where the cubic is convex.
    x = min(high, free + pull / (curvature * free**2)) if free > 0 else high
    for _ in range(MAX_STEPS):
        step = ((curvature * x + gradient) * x**2 - pull) / ((3 * curvature * x + 2 * gradient) * x)
        x -= step
        if not step > 1e-6 * x:
            break
    return x


@kernel(inline=True, allocates=False)
def _subtract_log_f(problem: Problem, excess: float, work: Floats) -> None:
    """Put ln S′ − ln F(b·δ) in ``work[1]``, and the derivative of ln F along δ in ``work[2]``."""
    cubics = problem.log_f
    width = problem.max_parallel / len(cubics)
    piece = min(int(excess / width), len(cubics) - 1)
    x = excess - piece * width
    for shell in range(len(problem.b)):
        cubic, square, linear = cubics[piece, shell, 0], cubics[piece, shell, 1], cubics[piece, shell, 2]
        work[1, shell] = work[0, shell] - (((cubic * x + square) * x + linear) * x + cubics[piece, shell, 3])
        work[2, shell] = (3 * cubic * x + 2 * square) * x + linear


@kernel(inline=True, allocates=False)
def _lower(first: _Point, second: _Point) -> _Point:
    return second if second.cost < first.cost else first
