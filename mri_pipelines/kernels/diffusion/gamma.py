"""The gamma fit: powder averages as the Laplace transform of a gamma distribution of diffusivities.

    S = S₀·(1 + b·V/MD)^(−MD²/V)          V = Vi + shape·Va

b is in ms/µm², MD in µm²/ms, and the variances are in µm⁴/ms². Each series has its own S₀. For given MD, Vi and Va
the best S₀ has a closed form, which leaves three unknowns between bounds. They are found by Levenberg–Marquardt
steps with that S₀ projected out (Kaufman, BIT 15, 1975), from a fixed start.
"""

import math

import numpy as np

from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.status import BAD_DATA, FITTED, NOT_CONVERGED

#: The bounds of MD, Vi and Va, which are md-dmri's.
LOWEST = np.array([1e-3, 1e-6, 1e-6])
HIGHEST = np.array([4.0, 5.0, 5.0])
# One start is enough. Other minima appear only where noise swamps the decay, below an SNR of about 5.
_START = (1.0, 0.2, 0.2)
_MAX_STEPS = 300
_TOLERANCE = 1e-13  # the share of the cost that a step must be expected to remove
_NEGLIGIBLE_COST = 1e-14
_FIRST_DAMPING = 1e-3
_SERIES_LIMIT = 1e-5


@kernel
def fit_gamma(
    averages: Floats,
    b: Floats,
    shapes: Floats,
    weights: Floats,
    series: Integers,
    parameters: Floats,
    s0: Floats,
    residuals: Floats,
    status: Bytes,
) -> None:
    """Fit ``averages`` (voxels, n), and fill the last four arguments.

    ``b``, ``shapes``, the ``weights`` of the squared errors, which sum to 1, and ``series``, numbered from 0, are
    (n,). ``parameters`` (voxels, 3) gets MD, Vi and Va; ``s0`` is (voxels, series); ``residuals`` (voxels,) gets the
    weighted root mean square error.
    """
    signal, decays, sums = np.zeros(len(b)), np.zeros((len(b), 4)), np.zeros((s0.shape[1], 5))
    trial, step = np.zeros(3), np.zeros(3)
    # A row for each unknown: the Gauss–Newton matrix, and then the direction of steepest descent.
    equations, trial_equations, scratch = np.zeros((3, 4)), np.zeros((3, 4)), np.zeros((3, 4))
    for voxel in range(len(averages)):
        status[voxel] = BAD_DATA
        scale = 0.0
        for value in averages[voxel]:
            scale = max(scale, value) if math.isfinite(value) else np.inf
        if not 0 < scale < np.inf:
            continue
        for i in range(len(b)):
            signal[i] = averages[voxel, i] / scale

        point = parameters[voxel]
        point[0], point[1], point[2] = _START
        cost = _evaluate(point, signal, b, shapes, weights, series, decays, sums, equations)
        damping, status[voxel] = _FIRST_DAMPING, NOT_CONVERGED
        for _ in range(_MAX_STEPS):
            if not _propose(point, equations, damping, step, scratch) > _TOLERANCE * (cost + _NEGLIGIBLE_COST):
                status[voxel] = FITTED
                break
            _advance(point, step, trial)
            trial_cost = _evaluate(trial, signal, b, shapes, weights, series, decays, sums, trial_equations)
            damping = _next_damping(damping, cost - trial_cost, point, trial, equations)
            if trial_cost <= cost:
                cost, equations, trial_equations = trial_cost, trial_equations, equations
                _copy(trial, point)

        _evaluate(point, signal, b, shapes, weights, series, decays, sums, scratch)  # the last trial may have failed
        residuals[voxel] = scale * math.sqrt(cost)
        for number in range(len(sums)):
            s0[voxel, number] = scale * sums[number, 4] / sums[number, 0]


@kernel(allocates=False)
def _evaluate(
    point: Floats,
    signal: Floats,
    b: Floats,
    shapes: Floats,
    weights: Floats,
    series: Integers,
    decays: Floats,
    sums: Floats,
    equations: Floats,
) -> float:
    """Return the cost at ``point`` with each series' best S₀, and set the Gauss–Newton ``equations``.

    ``decays`` (n, 4) gets S/S₀ and its three derivatives. ``sums`` (series, 5) gets the weighted inner products of
    S/S₀ with those four, and with the signal.
    """
    for number in range(len(sums)):
        for k in range(5):
            sums[number, k] = 0.0
    for i in range(len(b)):
        if i > 0 and b[i] == b[i - 1] and shapes[i] == shapes[i - 1]:  # the same encoding in another series
            _copy(decays[i - 1], decays[i])
        else:
            _decay(point, b[i], shapes[i], decays[i])
        weighted, of_series = weights[i] * decays[i, 0], sums[series[i]]
        for k in range(4):
            of_series[k] += weighted * decays[i, k]
        of_series[4] += weighted * signal[i]

    for j in range(3):
        for k in range(4):
            equations[j, k] = 0.0
    cost = 0.0
    for i in range(len(b)):
        of_series = sums[series[i]]
        share = decays[i, 0] / of_series[0]
        s0, error = of_series[4] / of_series[0], signal[i] - share * of_series[4]
        # The derivatives of the model, less the part that a change of S₀ would take up.
        row = (
            s0 * (decays[i, 1] - share * of_series[1]),
            s0 * (decays[i, 2] - share * of_series[2]),
            s0 * (decays[i, 3] - share * of_series[3]),
            error,
        )
        for j in range(3):
            for k in range(4):
                equations[j, k] += weights[i] * row[j] * row[k]
        cost += weights[i] * error * error
    return cost


@kernel(inline=True, allocates=False)
def _decay(point: Floats, b: float, shape: float, decay: Floats) -> None:
    """Set S/S₀ and its derivatives by MD, Vi and Va, from ln(S/S₀) = −b·MD·φ(t), t = b·V/MD and φ = ln(1 + t)/t."""
    md = point[0]
    t = b * (point[1] + shape * point[2]) / md
    if t < _SERIES_LIMIT:
        phi, slope = 1 - t / 2 + t * t / 3, 2 * t / 3 - 0.5
    else:
        phi = math.log1p(t) / t
        slope = (1 / (1 + t) - phi) / t
    decay[0] = math.exp(-b * md * phi)
    decay[1] = -decay[0] * b * (phi - t * slope)
    decay[2] = -decay[0] * b * b * slope
    decay[3] = shape * decay[2]


@kernel(allocates=False)
def _propose(point: Floats, equations: Floats, damping: float, step: Floats, system: Floats) -> float:
    """Set the damped ``step`` in which no unknown at a bound leaves it outwards, and return the gain expected of it."""
    held = 0  # a bit for each unknown
    for j in range(3):
        if _points_outwards(point, j, equations[j, 3]) or not equations[j, j] > 0:
            held |= 1 << j
    while True:
        for j in range(3):
            for k in range(4):
                system[j, k] = 0.0 if held >> j & 1 else equations[j, k]
            system[j, j] = 1.0 if held >> j & 1 else system[j, j] * (1 + damping)
        for j in range(3):  # Gauss–Jordan elimination
            for i in range(3):
                multiple = 0.0 if i == j else system[i, j] / system[j, j]
                for k in range(4):
                    system[i, k] -= multiple * system[j, k]
        before, gain = held, 0.0
        for j in range(3):
            step[j] = system[j, 3] / system[j, j]
            gain += step[j] * equations[j, 3]
            if _points_outwards(point, j, step[j]):
                held |= 1 << j
        if held == before:
            return gain


@kernel(inline=True, allocates=False)
def _points_outwards(point: Floats, j: int, direction: float) -> bool:
    return (direction < 0 and point[j] <= LOWEST[j]) or (direction > 0 and point[j] >= HIGHEST[j])


@kernel(allocates=False)
def _advance(point: Floats, step: Floats, trial: Floats) -> None:
    """Take the step, but only as far as the first bound, which is then met exactly.

    MD at most halves. Near its lower bound the signal depends on nothing, and no later step would lead back.
    """
    length, blocked, limit = 1.0, -1, 0.0
    for j in range(3):
        bound = HIGHEST[j] if step[j] > 0 else max(LOWEST[j], point[j] / 2 if j == 0 else 0.0)
        if abs(bound - point[j]) < length * abs(step[j]):
            length, blocked, limit = (bound - point[j]) / step[j], j, bound
    for j in range(3):
        trial[j] = limit if j == blocked else min(max(point[j] + length * step[j], LOWEST[j]), HIGHEST[j])


@kernel(allocates=False)
def _next_damping(damping: float, gain: float, point: Floats, trial: Floats, equations: Floats) -> float:
    """Damp less after a step that gained much of what the linear model promised, and more after one that did not."""
    promised = 0.0
    for j in range(3):
        promised += 2 * (trial[j] - point[j]) * equations[j, 3]
        for k in range(3):
            promised -= (trial[j] - point[j]) * equations[j, k] * (trial[k] - point[k])
    if gain >= 0.75 * promised:
        return damping / 5
    return damping if gain >= 0.25 * promised else max(4 * damping, _FIRST_DAMPING)


@kernel(inline=True, allocates=False)
def _copy(source: Floats, target: Floats) -> None:
    for k in range(len(source)):
        target[k] = source[k]
