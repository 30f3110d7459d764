"""Closing in on a sign change by Chandrupatla's method: inverse quadratic interpolation where safe, else halving.

The caller evaluates the function. A bracket is (a, fa, b, fb, c, fc): the newest point, the end where the
function has the other sign, and the point last dropped.
"""

from mri_pipelines.kernels.runtime.jit import kernel

Bracket = tuple[float, float, float, float, float, float]
MAX_STEPS = 100


@kernel(inline=True, allocates=False)
def open_bracket(a: float, fa: float, b: float, fb: float) -> Bracket:
    """Start from two points at which the function has opposite signs."""
    return a, fa, b, fb, a, fa


@kernel(inline=True, allocates=False)
def is_closed(bracket: Bracket, tolerance: float) -> bool:
    """Whether the root is known to within twice ``tolerance``."""
    return not abs(bracket[2] - bracket[0]) > 2 * tolerance or bracket[1] == 0


@kernel(inline=True, allocates=False)
def next_point(bracket: Bracket, tolerance: float) -> float:
    """Return where to evaluate next: at least ``tolerance`` from either end."""
    a, fa, b, fb, c, fc = bracket
    position, height = (a - b) / (c - b), (fa - fb) / (fc - fb)
    share = 0.5
    if height**2 < position and (1 - height) ** 2 < 1 - position:
        share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    margin = tolerance / abs(b - a)
    return a + min(max(share, margin), 1 - margin) * (b - a)


@kernel(inline=True, allocates=False)
def narrowed(bracket: Bracket, x: float, fx: float) -> Bracket:
    """Take in the function's value at a new point."""
    a, fa, b, fb = bracket[:4]
    return (x, fx, b, fb, a, fa) if (fx < 0) == (fa < 0) else (x, fx, a, fa, b, fb)
