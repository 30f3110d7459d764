"""A short cut to points of the L-curve whose ridges are close together: power series on one active set."""

from mri_pipelines.kernels.linalg import subset_factor
from mri_pipelines.kernels.linalg.intrinsics import short_loop
from mri_pipelines.kernels.runtime.jit import Floats, kernel

#: The series hold to about 1e-13 while log μ stays within `SERIES_REACH` of their centre.
SERIES_TERMS = 13
SERIES_REACH = 0.04


@kernel(inline=True, allocates=False)
def expand(
    factor: subset_factor.Factor, solution: Floats, size: int, ridge: float, misfit: float, series: Floats,
    previous: Floats,
) -> None:  # fmt: skip
    """Fill (2, `SERIES_TERMS`) with the misfit and ‖x‖² as power series in u, for a ridge of (1 + u) times this one.

    On one active set x(u) = (I + u·ridge·H⁻¹)⁻¹x, where H = AᵀA + ridge·I is what ``factor`` holds. So with
    vₖ = (ridge·H⁻¹)ᵏx, the term of ‖x‖² in uⁱ⁺ʲ is (i + j + 1)(−1)ⁱ⁺ʲ·vᵢᵀvⱼ; and d misfit = −ridge·d‖x‖².
    ``solution`` is overwritten, and ``previous`` is room for another like it.
    """
    series[0, 0] = misfit
    for even in range(0, SERIES_TERMS, 2):
        squares = product = 0.0
        for k in range(size):
            short_loop()
            squares += solution[k] * solution[k]
            product += solution[k] * previous[k]
            previous[k], solution[k] = solution[k], ridge * solution[k]
        series[1, even] = (even + 1) * squares
        if even > 0:
            series[1, even - 1] = -even * product
        if even + 1 < SERIES_TERMS:
            subset_factor.solve(factor, size, solution)
    for power in range(1, SERIES_TERMS):
        series[0, power] = -ridge * (series[1, power] + (power - 1) / power * series[1, power - 1])


@kernel(inline=True, allocates=False)
def evaluate(series: Floats, u: float) -> tuple[float, float]:
    """Return the misfit and ‖x‖² from the series of `expand`."""
    misfit = squares = 0.0
    for power in range(SERIES_TERMS - 1, -1, -1):
        misfit, squares = misfit * u + series[0, power], squares * u + series[1, power]
    return misfit, squares
