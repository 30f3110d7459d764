"""The released T2 method, written plainly over SciPy. It shares no code and no constant with the package."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline, make_interp_spline
from scipy.optimize import brentq, minimize_scalar, nnls

T2_TIMES = np.geomspace(0.01, 2.0, 40)
GOLDEN = (1 + 5**0.5) / 2


def basis(angle, n_echoes=32, te=0.01, t1=1.0, t2_times=T2_TIMES):
    """Return (echoes, bins) by the extended phase graph, with all states of each order in plain arrays."""
    plus, minus, z = np.zeros((3, n_echoes + 1, len(t2_times)))
    pulse = np.radians(angle)
    plus[0] = np.sin(pulse / 2)
    e2, e1 = np.exp(-te / 2 / t2_times), np.exp(-te / 2 / t1)
    c, s, sine = np.cos(pulse / 2) ** 2, np.sin(pulse / 2) ** 2, np.sin(pulse)
    echoes = []
    for _ in range(n_echoes):
        plus, minus, z = plus * e2, minus * e2, z * e1
        plus, minus, z = (
            c * plus + s * minus + sine * z,
            s * plus + c * minus - sine * z,
            ((minus - plus) * sine / 2 + np.cos(pulse) * z),
        )
        plus, minus = np.vstack([minus[:1], plus[:-1]]), np.vstack([minus[1:], 0 * minus[:1]])
        plus, minus, z = plus * e2, minus * e2, z * e1
        echoes.append(np.abs(plus[0]))
    return np.array(echoes)


def solve(matrix, decay, mu=0.0):
    """Return the Tikhonov solution and its sum of squared residuals."""
    n = matrix.shape[1]
    x, _ = nnls(np.vstack([matrix, mu * np.eye(n)]), np.append(decay, np.zeros(n)), maxiter=10_000)
    return x, np.sum((matrix @ x - decay) ** 2)


def searched_angles(decays):
    """Minimise the Hermite interpolant of the unregularised misfit over all 64 angles from 50° to 180°."""
    angles, step = np.linspace(50, 180, 64), 1e-4
    tables = [(basis(angle), (basis(angle + step) - basis(angle - step)) / (2 * step)) for angle in angles]
    for decay in decays:
        fits = [(matrix, slope, *solve(matrix, decay)) for matrix, slope in tables]
        slopes = [2 * (matrix @ x - decay) @ slope @ x for matrix, slope, x, _ in fits]
        curve = CubicHermiteSpline(angles, [fit[-1] for fit in fits], slopes)
        candidates = np.append(angles, curve.derivative().roots(extrapolate=False))
        yield candidates[curve(candidates).argmin()]


def legacy_angles(decays):
    angles, samples = np.linspace(50, 180, 8), 50 + np.arange(130_001) / 1000
    bases = [basis(angle) for angle in angles]
    for decay in decays:
        yield samples[make_interp_spline(angles, [solve(matrix, decay)[1] for matrix in bases])(samples).argmin()]


def lcurve_weight(matrix, decay):
    """Cultrera and Callegaro's golden-section search of log μ from −8 to 2, scoring each point by its neighbours."""

    def point(t):
        x, misfit = solve(matrix, decay, np.exp(t))
        return np.log([misfit, x @ x])

    def score(t):
        here = points[t]
        if min(np.linalg.norm(here - points[end]) for end in (-8.0, 2.0)) < 1e-4:
            return -np.inf
        v = here - points[max(other for other in scores if other < t)]
        w = points[min(other for other in scores if other > t)] - here
        return 2 * (v[0] * w[1] - v[1] * w[0]) / np.prod(np.linalg.norm([v, w, v + w], axis=1))

    t1, t4 = -8.0, 2.0
    t2 = (GOLDEN * t1 + t4) / (GOLDEN + 1)
    t3 = t1 + (t4 - t2)
    points, scores = {}, dict.fromkeys((t1, t2, t3, t4))
    while True:
        points |= {t: point(t) for t in (t1, t2, t3, t4) if t not in points}
        for t in (t1, t2, t3, t4):  # a new point is a neighbour only from its own turn on
            scores[t] = score(t)
        if t4 - t1 < 1e-4 or np.linalg.norm(points[t1] - points[t4]) < 1e-4:
            return np.exp(max(scores, key=scores.get))
        if scores[t2] > scores[t3]:
            t2, t3, t4 = (GOLDEN * t1 + t3) / (GOLDEN + 1), t2, t3
        else:
            t1, t2, t3 = t2, t3, t2 + (t4 - t3)


def gcv_weight(matrix, decay):
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2

    def log_score(t):
        trace = len(decay) - np.sum(squares / (squares + np.exp(2 * t)))
        return np.log(solve(matrix, decay, np.exp(t))[1] / trace**2)

    return np.exp(minimize_scalar(log_score, bounds=(-8, 2), options={"xatol": 1e-5}).x)


def weight_for_misfit(matrix, decay, target):
    if target <= solve(matrix, decay)[1]:
        return 0.0
    return brentq(lambda mu: solve(matrix, decay, mu)[1] - target, 0, 10, xtol=1e-10)


def chi2_weight(matrix, decay):
    return weight_for_misfit(matrix, decay, 1.02 * solve(matrix, decay)[1])


def legacy_chi2_weight(matrix, decay):
    weights, misfits = [0.0], [solve(matrix, decay)[1]]
    while misfits[-1] < 1.02 * misfits[0]:
        weights.append(max(2 * weights[-1], 0.001))
        misfits.append(solve(matrix, decay, weights[-1])[1])
    samples = np.arange(round(1000 * weights[-1]) + 1) / 1000
    spline = make_interp_spline(weights, misfits, min(3, len(weights) - 1))
    return samples[np.abs(spline(samples) - 1.02 * misfits[0]).argmin()]
