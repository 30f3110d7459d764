"""Finding the λ at which the minimiser of ‖Ax − b‖² + λ·P(x) has a target misfit, for a quadratic penalty P.

This is Newton's method on log(misfit − least) against log λ, which is nearly a line, kept within a bracket. The caller
solves at each ``log_penalty``, and gives the slope of the misfit by log λ. That is 2λ²·gᵀH⁻¹g on the active set, where
g is half the gradient of P, and H is the matrix of the normal equations.
"""

import math
from typing import NamedTuple

from mri_pipelines.kernels.runtime.jit import kernel

_TOLERANCE = 1e-4  # of the rise from the least misfit to the target
_LONGEST_STEP = 4.0  # in log λ, from the bracket's lower end


class MisfitSearch(NamedTuple):
    """The state of one search."""

    least: float  #: the misfit at λ = 0
    target: float
    low: float  #: the bracket of log λ
    high: float
    log_penalty: float  #: the log λ to try


@kernel(inline=True, allocates=False)
def begin(least: float, target: float, first_penalty: float) -> MisfitSearch:
    """Start from P at λ = 0. The misfit rises by at most λ times that, which gives the bracket's lower end."""
    low = math.log((target - least) / first_penalty)
    return MisfitSearch(least, target, low, math.inf, low + 2.0)


@kernel(inline=True, allocates=False)
def narrowed(search: MisfitSearch, misfit: float) -> MisfitSearch:
    """Make the λ just tried an end of the bracket."""
    least, target, low, high, tried = search
    low, high = (tried, high) if misfit < target else (low, tried)
    return MisfitSearch(least, target, low, high, tried)


@kernel(inline=True, allocates=False)
def is_done(search: MisfitSearch, misfit: float) -> bool:
    """Whether the λ just tried will do, or rounding allows no better."""
    is_met = abs(misfit - search.target) <= _TOLERANCE * (search.target - search.least)
    return is_met or not search.high - search.low > 1e-9 or not search.log_penalty < 700


@kernel(inline=True, allocates=False)
def advanced(search: MisfitSearch, misfit: float, slope: float) -> MisfitSearch:
    """Choose the next λ to try."""
    least, target, low, high, tried = search
    step = math.log((target - least) / (misfit - least)) * (misfit - least) / slope
    # Near an end of the bracket Newton's method could creep.
    if low < tried + step < min(high, low + _LONGEST_STEP) and abs(step) < 0.7 * (high - low):
        return MisfitSearch(least, target, low, high, tried + step)
    return MisfitSearch(least, target, low, high, min(0.5 * (low + high), low + _LONGEST_STEP))
