"""Normal distributions cut to an interval, and mixtures of them."""

import math

from mri_pipelines.kernels.runtime.jit import Floats, kernel

#: The columns of a mixture: each part's weight, its normal's centre and spread, and its limits in spreads from there.
WEIGHT, CENTRE, SPREAD, LOW, HIGH = range(5)
_FAR = 5.0  # a limit this many spreads into the tail changes nothing that matters
_QUANTILE_TOLERANCE = 1e-3  # in probability; one more Newton step follows


@kernel(allocates=False, inline=True)
def _tail(z: float) -> float:
    return 0.5 * math.erfc(z * math.sqrt(0.5))


@kernel(allocates=False, inline=True)
def _density(z: float) -> float:
    return math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


@kernel(allocates=False, inline=True)
def _mass(low: float, high: float) -> float:
    """Return the standard normal's mass between two limits, to full precision in either tail."""
    if low + high < 0:
        low, high = -high, -low
    return (_tail(low) if low > -_FAR else 1.0) - (_tail(high) if high < max(low, 0.0) + _FAR else 0.0)


@kernel(allocates=False)
def truncated_moments(low: float, high: float) -> tuple[float, float, float]:
    """Return the mass, mean and variance of a standard normal between ``low`` and ``high``; either may be infinite."""
    mass = _mass(low, high)
    if not mass > 1e-200:
        return 0.0, 0.0, 1.0
    mean, square = 0.0, 1.0
    if low > min(high, 0.0) - _FAR:
        edge = _density(low) / mass
        mean, square = mean + edge, square + low * edge
    if high < max(low, 0.0) + _FAR:
        edge = _density(high) / mass
        mean, square = mean - edge, square - high * edge
    return mass, mean, max(square - mean * mean, 0.0)


@kernel(allocates=False)
def mixture_quantile(parts: Floats, masses: Floats, probability: float, guess: float, end: float) -> float:
    """Return where in [0, ``end``] a mixture's distribution function reaches ``probability``.

    ``parts`` is (parts, 5), with the columns named above. ``masses`` has each normal's mass between its limits.
    """
    left, right = 0.0, end
    value = guess if left < guess < right else end / 2
    for _ in range(40):
        below = slope = 0.0
        for part in range(len(parts)):
            z = (value - parts[part, CENTRE]) / parts[part, SPREAD]
            if z >= parts[part, HIGH]:
                below += parts[part, WEIGHT]
            elif z > parts[part, LOW]:
                weight = parts[part, WEIGHT] / masses[part]
                below += weight * _mass(parts[part, LOW], z)
                slope += weight * _density(z) / parts[part, SPREAD]
        left, right = (value, right) if below < probability else (left, value)
        step = value + (probability - below) / slope
        if abs(probability - below) < _QUANTILE_TOLERANCE:
            return step if left <= step <= right else value
        value = step if left < step < right else (left + right) / 2
    return value
