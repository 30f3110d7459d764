"""Non-negative least squares for any one matrix, with the rules by which `t2map` chooses its Tikhonov weight.

`t2map` solves normal equations, which is fast, and safe for decays. These functions see matrices of any
condition, so they use SciPy's solver, which works by QR.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize

from mri_pipelines.errors import InputError
from mri_pipelines.kernels.regularisation import corner, gcv
from mri_pipelines.kernels.regularisation.tikhonov import HIGHEST_LOG_WEIGHT, LOWEST_LOG_WEIGHT, PERFECT_FIT
from mri_pipelines.voxels import real_array

_EPSILON = float(np.finfo(np.float64).eps)
_LARGEST_SCALE = 1e100


class RegularisedSolution(NamedTuple):
    """The x ≥ 0 that minimises ‖Ax − b‖² + μ²‖x‖² for a chosen μ."""

    x: NDArray[np.float64]
    mu: float
    chi2_factor: float  #: ‖Ax − b‖² over its value at μ = 0


def nnls(matrix: ArrayLike, data: ArrayLike) -> NDArray[np.float64]:
    """Return the x ≥ 0 that minimises ‖Ax − b‖², for A of shape (m, n) and b of shape (m,)."""
    return _Problem(matrix, data).solve(0.0)


def nnls_tikhonov(matrix: ArrayLike, data: ArrayLike, mu: float) -> NDArray[np.float64]:
    """Return the x ≥ 0 that minimises ‖Ax − b‖² + μ²‖x‖²."""
    if not mu >= 0:
        raise InputError(f"mu is {mu}, but must be at least 0.")
    return _Problem(matrix, data).solve(mu)


def nnls_lcurve(matrix: ArrayLike, data: ArrayLike) -> RegularisedSolution:
    """Choose μ, from e⁻⁸ to e², at the `lcurve_corner` of (log ‖Ax − b‖², log ‖x‖²)."""
    problem = _Problem(matrix, data)

    def point(log_weight: float) -> NDArray[np.float64]:
        x = problem.solve(math.exp(log_weight))
        with np.errstate(divide="ignore"):
            return np.log([problem.misfit(x), np.dot(x, x)])

    return problem.choose(lambda least: math.exp(lcurve_corner(point, LOWEST_LOG_WEIGHT, HIGHEST_LOG_WEIGHT)))


def nnls_gcv(matrix: ArrayLike, data: ArrayLike) -> RegularisedSolution:
    """Choose μ, from e⁻⁸ to e², at a minimum of ‖Ax − b‖² / (m − Σ σ²/(σ² + μ²))² over A's singular values σ."""
    problem = _Problem(matrix, data)
    squares, n_rows = np.linalg.svd(problem.matrix, compute_uv=False) ** 2, len(problem.data)

    def log_score(log_weight: float) -> float:
        ridge = math.exp(2 * log_weight)
        freedom = n_rows - len(squares) + np.sum(ridge / (squares + ridge))
        return math.log(max(problem.misfit(problem.solve(math.exp(log_weight))) / freedom**2, _EPSILON**2 / n_rows))

    def weight(least: float) -> float:
        bounds, precision = (LOWEST_LOG_WEIGHT, HIGHEST_LOG_WEIGHT), {"xatol": 3 * gcv.TOLERANCE}
        return math.exp(optimize.minimize_scalar(log_score, bounds=bounds, options=precision).x)

    return problem.choose(weight)


def nnls_chi2(matrix: ArrayLike, data: ArrayLike, chi2_factor: float) -> RegularisedSolution:
    """Choose the μ that raises ‖Ax − b‖² by ``chi2_factor``: 0 for a perfect fit, and ∞ if x = 0 does not reach it."""
    if not chi2_factor > 1:
        raise InputError(f"chi2_factor is {chi2_factor}, but must be above 1.")
    problem = _Problem(matrix, data)
    perfect = PERFECT_FIT * (problem.data @ problem.data)
    return problem.choose(lambda least: 0.0 if least <= perfect else problem.weight_for(chi2_factor * least, least))


def nnls_mdp(matrix: ArrayLike, data: ArrayLike, delta: float) -> RegularisedSolution:
    """Choose the largest μ for which ‖Ax − b‖ ≤ δ (Morozov's discrepancy principle), or 0 if there is none."""
    if not delta > 0:
        raise InputError(f"delta is {delta}, but must be above 0.")
    problem = _Problem(matrix, data)
    out_of_reach = delta >= np.linalg.norm(problem.data)
    return problem.choose(lambda least: math.inf if out_of_reach else problem.weight_for(delta**2, least))


def lcurve_corner(curve: Callable[[float], Sequence[float] | NDArray[np.float64]], low: float, high: float) -> float:
    """Return the t from ``low`` to ``high`` at which the plane curve ``curve(t) = (x, y)`` turns left most sharply.

    It is a golden-section search on three-point curvatures, so of several corners it finds one.
    """
    if not -math.inf < low < high < math.inf:
        raise InputError(f"The range is {low} to {high}. Give two finite numbers, the lower first.")
    search = corner.new_corner_search()
    parameter = corner.begin(search, float(low), float(high))
    while not math.isnan(parameter):
        x, y = curve(parameter)
        parameter = corner.advance(search, float(x), float(y))
    return float(search.parameters[corner.best_visit(search)])


class _Problem:
    def __init__(self, matrix: ArrayLike, data: ArrayLike) -> None:
        self.matrix = real_array(matrix, "matrix").astype(np.float64)
        self.data = real_array(data, "data").astype(np.float64)
        if self.matrix.ndim != 2 or self.data.shape != self.matrix.shape[:1] or self.matrix.size == 0:
            raise InputError(
                f"matrix has shape {self.matrix.shape} and data {self.data.shape}; they must be (m, n) and (m,)."
            )
        if not (np.isfinite(self.matrix).all() and np.isfinite(self.data).all()):
            raise InputError("matrix or data holds NaN or infinity. Leave those rows out.")
        for name, values in (("matrix", self.matrix), ("data", self.data)):
            if (largest := np.abs(values).max()) and not 1 / _LARGEST_SCALE < largest < _LARGEST_SCALE:
                raise InputError(f"{name} has values of size {largest:.0e}, whose squares are lost. Rescale it.")

    def solve(self, weight: float) -> NDArray[np.float64]:
        matrix, data, n = self.matrix, self.data, self.matrix.shape[1]
        if weight == math.inf:
            return np.zeros(n)
        if weight > 0:
            matrix, data = np.vstack([matrix, weight * np.eye(n)]), np.concatenate([data, np.zeros(n)])
        return np.asarray(optimize.nnls(matrix, data, maxiter=100 * n + 100)[0])

    def misfit(self, x: NDArray[np.float64]) -> float:
        return float(np.sum(np.square(self.matrix @ x - self.data)))

    def choose(self, rule: Callable[[float], float]) -> RegularisedSolution:
        """Solve with the weight that ``rule`` makes of the least misfit. A solution of zero needs none."""
        x = self.solve(0.0)
        least = self.misfit(x)
        weight = rule(least) if x.any() else 0.0
        if weight == 0:
            return RegularisedSolution(x, 0.0, 1.0)
        x = self.solve(weight)
        return RegularisedSolution(x, weight, self.misfit(x) / least if least > 0 else math.inf)

    def weight_for(self, target: float, least: float) -> float:
        """Return the weight whose misfit is ``target``."""
        if target <= least or target >= self.data @ self.data:
            return 0.0 if target <= least else math.inf

        def excess(log_weight: float) -> float:
            return self.misfit(self.solve(math.exp(log_weight))) - target

        # Beyond these the weight is lost in the rounding of the matrix, or the matrix in that of the weight.
        middle = math.log(np.abs(self.matrix).max())
        low, high = middle - 80, middle + 25
        if excess(low) >= 0 or excess(high) <= 0:
            return 0.0 if excess(low) >= 0 else math.inf
        return math.exp(optimize.brentq(excess, low, high, xtol=1e-10, maxiter=500))
