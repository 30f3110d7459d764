"""Non-negative least squares for any one matrix, with the rules by which `t2map` chooses its weight.

`t2map` solves normal equations, which is fast, and safe for decays. These functions see matrices of any
condition, so they use SciPy's solver, which works by QR.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, optimize

from mri_pipelines.errors import InputError
from mri_pipelines.kernels.regularisation import corner, gcv, reginska
from mri_pipelines.kernels.regularisation.tikhonov import HIGHEST_LOG_WEIGHT, LOWEST_LOG_WEIGHT, PERFECT_FIT
from mri_pipelines.voxels import real_array

_EPSILON = float(np.finfo(np.float64).eps)
_LARGEST_SCALE = 1e100


class RegularisedSolution(NamedTuple):
    """The x ≥ 0 that minimises ‖Ax − b‖² + μ²‖x‖², or with the l1 norm ‖Ax − b‖² + μ‖x‖₁, for a chosen μ.

    If the unregularised solution is zero, every rule returns it with μ = 0.

    Attributes
    ----------
    x : ndarray, shape (n,)
        The solution.
    mu : float
        The weight μ, for A and b as they were given.
    chi2_factor : float
        ‖Ax − b‖² over its value at μ = 0.
    """

    x: NDArray[np.float64]
    mu: float
    chi2_factor: float


def nnls(matrix: ArrayLike, data: ArrayLike) -> NDArray[np.float64]:
    """Solve non-negative least squares without regularisation.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        A, with finite real entries.
    data : array_like, shape (m,)
        b.

    Returns
    -------
    ndarray, shape (n,)
        The x ≥ 0 that minimises ‖Ax − b‖².

    References
    ----------
    Lawson CL, Hanson RJ. Solving Least Squares Problems. Prentice-Hall (1974).

    Examples
    --------
    >>> nnls([[1, 0], [0, 1]], [2, -1])
    array([2., 0.])
    """
    return _Problem(matrix, data).solve(0.0)


def nnls_tikhonov(matrix: ArrayLike, data: ArrayLike, mu: float) -> NDArray[np.float64]:
    """Solve non-negative least squares with a given Tikhonov weight.

    Parameters
    ----------
    matrix, data : array_like, shapes (m, n) and (m,)
        A and b.
    mu : float
        The weight μ, at least 0, in the units of A.

    Returns
    -------
    ndarray, shape (n,)
        The x ≥ 0 that minimises ‖Ax − b‖² + μ²‖x‖².
    """
    if not mu >= 0:
        raise InputError(f"`mu` is {mu}, but must be at least 0.")
    return _Problem(matrix, data).solve(mu)


def nnls_lcurve(matrix: ArrayLike, data: ArrayLike) -> RegularisedSolution:
    """Choose the Tikhonov weight at the `lcurve_corner` of (log ‖Ax − b‖², log ‖x‖²).

    Parameters
    ----------
    matrix, data : array_like, shapes (m, n) and (m,)
        A and b. The weight is sought from e⁻⁸ to e², so the entries of A should be of about size 1.

    Returns
    -------
    RegularisedSolution
        The solution, its weight, and the rise of its misfit.

    References
    ----------
    Hansen PC. Analysis of discrete ill-posed problems by means of the L-curve. SIAM Rev 34, 561–580 (1992).
    """
    problem = _Problem(matrix, data)

    def point(log_weight: float) -> NDArray[np.float64]:
        x = problem.solve(math.exp(log_weight))
        with np.errstate(divide="ignore"):
            return np.log([problem.misfit(x), np.dot(x, x)])

    return problem.choose(lambda least: math.exp(lcurve_corner(point, LOWEST_LOG_WEIGHT, HIGHEST_LOG_WEIGHT)))


def nnls_gcv(matrix: ArrayLike, data: ArrayLike) -> RegularisedSolution:
    """Choose the Tikhonov weight by generalised cross-validation.

    It is a local minimum of ‖Ax − b‖² / (m − Σ σ²/(σ² + μ²))², where the sum is over the singular values σ of A.

    Parameters
    ----------
    matrix, data : array_like, shapes (m, n) and (m,)
        A and b. The weight is sought from e⁻⁸ to e², so the entries of A should be of about size 1.

    Returns
    -------
    RegularisedSolution
        The solution, its weight, and the rise of its misfit.

    References
    ----------
    Golub GH, Heath M, Wahba G. Generalized cross-validation as a method for choosing a good ridge parameter.
    Technometrics 21, 215–223 (1979).
    """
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


def nnls_reginska(matrix: ArrayLike, data: ArrayLike) -> RegularisedSolution:
    """Choose the smallest Tikhonov weight at which ‖Ax − b‖²·‖x‖² has a local minimum.

    There ‖Ax − b‖ = μ‖x‖, and the L-curve has the slope −1. The rule needs no noise level and no range for μ.

    Parameters
    ----------
    matrix, data : array_like, shapes (m, n) and (m,)
        A and b, on any scale.

    Returns
    -------
    RegularisedSolution
        The solution, its weight, and the rise of its misfit. The weight is 0 if there is no such minimum, as when
        most of b is noise, and also if Ax = b can be met exactly.

    References
    ----------
    Regińska T. A regularization parameter in discrete ill-posed problems. SIAM J Sci Comput 17, 740–749 (1996).

    Bazán FSV. Fixed-point iterations in determining the Tikhonov regularization parameter. Inverse Problems 24, 035001
    (2008).

    Examples
    --------
    >>> round(nnls_reginska([[1], [0]], [10, 1]).mu, 4)
    0.1016
    """
    problem = _Problem(matrix, data)
    data_square = float(problem.data @ problem.data)

    def gap(log_weight: float) -> float:
        """Return log(‖Ax − b‖/‖x‖) − log μ, or ∞ where no minimum can follow. `reginska` derives the search."""
        x = problem.solve(math.exp(log_weight))
        if (misfit := problem.misfit(x)) > 2 * reginska.LARGEST_MISFIT * data_square:  # room to overshoot
            return math.inf
        return 0.5 * math.log(misfit) - math.log(linalg.norm(x)) - log_weight

    def weight(least: float) -> float:
        if least <= PERFECT_FIT * data_square:
            return 0.0
        before = log_weight = 0.5 * math.log(least) - math.log(linalg.norm(problem.solve(0.0)))
        while 0 < (step := gap(log_weight)) < math.inf:
            before, log_weight = log_weight, log_weight + max(step, reginska.LEAST_STEP / 2)
        if step == math.inf:
            return 0.0
        return math.exp(optimize.brentq(gap, before, log_weight, xtol=1e-10) if before < log_weight else log_weight)

    return problem.choose(weight)


def nnls_chi2(
    matrix: ArrayLike, data: ArrayLike, chi2_factor: float, *, reg_norm: Literal["l2", "l1"] = "l2"
) -> RegularisedSolution:
    """Choose the weight that raises ‖Ax − b‖² by a given factor.

    Parameters
    ----------
    matrix, data : array_like, shapes (m, n) and (m,)
        A and b, on any scale.
    chi2_factor : float
        The factor, above 1; 1.02 is usual.
    reg_norm : {"l2", "l1"}
        The penalty: μ²‖x‖² or μ‖x‖₁.

    Returns
    -------
    RegularisedSolution
        The solution, its weight, and the factor reached. The weight is 0 for a perfect fit, and ∞, with x = 0, if even
        that does not raise the misfit enough.

    References
    ----------
    Whittall KP, MacKay AL. Quantitative interpretation of NMR relaxation data. J Magn Reson 84, 134–152 (1989).
    """
    if not chi2_factor > 1:
        raise InputError(f"`chi2_factor` is {chi2_factor}, but must be above 1.")
    problem = _Problem(matrix, data, reg_norm)
    perfect = PERFECT_FIT * (problem.data @ problem.data)
    return problem.choose(lambda least: 0.0 if least <= perfect else problem.weight_for(chi2_factor * least, least))


def nnls_mdp(
    matrix: ArrayLike, data: ArrayLike, delta: float, *, reg_norm: Literal["l2", "l1"] = "l2"
) -> RegularisedSolution:
    """Choose the largest weight for which ‖Ax − b‖ ≤ δ, by Morozov's discrepancy principle.

    Parameters
    ----------
    matrix, data : array_like, shapes (m, n) and (m,)
        A and b, on any scale.
    delta : float
        δ, the expected norm of the noise, in the units of b: √m times its standard deviation.
    reg_norm : {"l2", "l1"}
        The penalty: μ²‖x‖² or μ‖x‖₁.

    Returns
    -------
    RegularisedSolution
        The solution, its weight, and the rise of its misfit. The weight is 0 if no x comes within δ, and ∞ if x = 0
        does.

    References
    ----------
    Morozov VA. Methods for Solving Incorrectly Posed Problems. Springer (1984).
    """
    if not delta > 0:
        raise InputError(f"`delta` is {delta}, but must be above 0.")
    problem = _Problem(matrix, data, reg_norm)
    out_of_reach = delta >= np.linalg.norm(problem.data)
    return problem.choose(lambda least: math.inf if out_of_reach else problem.weight_for(delta**2, least))


def lcurve_corner(curve: Callable[[float], Sequence[float] | NDArray[np.float64]], low: float, high: float) -> float:
    """Find where a plane curve turns left most sharply.

    It is a golden-section search on three-point curvatures, so of several corners it finds one.

    Parameters
    ----------
    curve : callable
        Gives the point (x, y) of a parameter t.
    low, high : float
        The range of t.

    Returns
    -------
    float
        The t of the corner, to about 1e-4.

    References
    ----------
    Cultrera A, Callegaro L. A simple algorithm to find the L-curve corner in the regularisation of ill-posed inverse
    problems. IOP SciNotes 1, 025004 (2020).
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
    """min ‖Ax − b‖² + w²‖Px‖² over x ≥ 0, for a weight w.

    For the l2 norm, P is the identity and μ = w. For the l1 norm, P is a row of ones: the penalty w²(Σx)² has the same
    solution as μ·Σx does for μ = 2w²·Σx.
    """

    def __init__(self, matrix: ArrayLike, data: ArrayLike, reg_norm: str = "l2") -> None:
        if reg_norm not in ("l2", "l1"):
            raise InputError(f"`reg_norm` is {reg_norm!r}; choose one of l2, l1.")
        self._is_l1 = reg_norm == "l1"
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
            penalty = np.ones((1, n)) if self._is_l1 else np.eye(n)
            matrix, data = np.vstack([matrix, weight * penalty]), np.concatenate([data, np.zeros(len(penalty))])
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
        mu = 2 * weight * (weight * float(x.sum())) if self._is_l1 and weight < math.inf else weight
        return RegularisedSolution(x, mu, self.misfit(x) / least if least > 0 else math.inf)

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
