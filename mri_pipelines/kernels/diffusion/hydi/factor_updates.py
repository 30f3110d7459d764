"""Adding unknowns to a factored system Hp = b, and taking them out, in O(n²) where a new factor would take O(n³).

``upper`` is U, with H = UᵀU, laid out as `linalg.cholesky` leaves it. The two rows of ``halfway`` are U⁻ᵀb for
two right-hand sides b, kept up with U so that p takes one more solve (Golub and Van Loan, Matrix Computations,
section 6.5).
"""

import math

from mri_pipelines.kernels.linalg.cholesky import solve_lower
from mri_pipelines.kernels.linalg.indexing import from_start
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, multiply_add, splat, store


@kernel(allocates=False, reassociate=True)
def append_unknown(upper: Floats, halfway: Floats, size: int, column: Floats, diagonal: float) -> bool:
    """Add an unknown after the first ``size``. Return False if H is then not positive definite.

    ``column`` and ``diagonal`` are its entries in H, and ``halfway[:, size]`` holds its b. U gains the column
    u = U⁻ᵀ·column, above the pivot √(diagonal − uᵀu).
    """
    solve_lower(upper, size, column)
    first, second = halfway[0, size], halfway[1, size]
    for row in range(size):
        upper[row, from_start(size)] = column[row]
        diagonal -= column[row] * column[row]
        first -= column[row] * halfway[0, row]
        second -= column[row] * halfway[1, row]
    pivot = math.sqrt(diagonal)
    upper[size, size], halfway[0, size], halfway[1, size] = pivot, first / pivot, second / pivot
    _pad(upper, size + 1)
    return diagonal > 0


@kernel(allocates=False)
def keep_unknowns(upper: Floats, halfway: Floats, size: int, places: Integers, kept: int) -> None:
    """Of ``size`` unknowns keep only those at ``places[:kept]``, which rise. Those near the end go most cheaply.

    The row of U of an unknown that goes still counts in H for the later ones, so it is rotated into their rows.
    """
    later = kept  # places[later:kept] come after the unknown in hand
    unmoved = kept
    for place in range(size - 1, -1, -1):
        if later > 0 and places[from_start(later - 1)] == place:
            later -= 1
        else:
            unmoved = later
            for i in range(later, kept):
                _rotate_into(upper, halfway, size, from_start(places[from_start(i)]), from_start(place))
    for row in range(kept):
        old_row = from_start(places[row])
        for column in range(max(row, unmoved), kept):
            upper[row, from_start(column)] = upper[old_row, from_start(places[from_start(column)])]
        for side in range(2):
            halfway[side, row] = halfway[side, old_row]
    _pad(upper, kept)


@kernel(inline=True, allocates=False)
def _rotate_into(upper: Floats, halfway: Floats, size: int, row: int, spare: int) -> None:
    """Apply to two rows the Givens rotation that clears the ``spare`` one's entry above the diagonal of ``row``."""
    length = math.sqrt(upper[row, row] * upper[row, row] + upper[spare, row] * upper[spare, row])
    cosine, sine = upper[row, row] / length, upper[spare, row] / length
    for column in range(row & -LANES, size, LANES):
        ours, theirs = load(upper, (row, column)), load(upper, (spare, column))
        store(upper, (row, column), multiply_add(splat(cosine), ours, splat(sine) * theirs))
        store(upper, (spare, column), multiply_add(splat(-sine), ours, splat(cosine) * theirs))
    for side in range(2):
        our, their = halfway[side, row], halfway[side, spare]
        halfway[side, row], halfway[side, spare] = cosine * our + sine * their, cosine * their - sine * our


@kernel(allocates=False)
def _pad(upper: Floats, size: int) -> None:
    """Continue U as the identity to the end of its last vector, which the solves read."""
    for column in range(size, (size + LANES - 1) & -LANES):
        for row in range(column):
            upper[row, from_start(column)] = 0.0
        upper[column, column] = 1.0
