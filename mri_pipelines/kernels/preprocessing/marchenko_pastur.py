"""Telling noise from signal among the eigenvalues of XᵀX, for a matrix X of r × q or q × r entries, with r ≤ q.

If p of the r eigenvalues are signal, the rest are those of an (r − p) × (q − p) matrix of noise. By the
Marchenko–Pastur law, the noise's variance σ² shows in them in two ways:

    their sum is σ²·(r − p)(q − p),     and their range is about σ²·4√((r − p)(q − p)).

A signal among them widens the range more than it raises the sum. So p is the least number for which the range gives no
larger a σ² than the sum does, and the sum then gives σ² (Veraart et al., 2016). Taking p from q as well as from r keeps
that true where X is nearly square (Cordero-Grande et al., 2019).

Two things are added here. The range is that of a finite matrix, not its limit, which would let weak signal pass for
noise where r is small. And a few eigenvalues may lie below the noise, as those of repeated or derived volumes do.
"""

import math

from mri_pipelines.kernels.runtime.jit import Floats, kernel

_TRACY_WIDOM_MEAN = -1.2065
_LEAST_BULK = 12  # so many eigenvalues that lie as close as noise does are hardly signal


@kernel(allocates=False)
def noise_variance(eigenvalues: Floats, longer_side: int) -> float:
    """Return σ², from the r ``eigenvalues`` in falling order and q = ``longer_side``.

    If most of them seem to be signal, up to a quarter are left out from below, provided that most then are noise.
    """
    n_noise, variance = _split(eigenvalues, longer_side)
    bulk = max(len(eigenvalues) // 2, _LEAST_BULK)
    if n_noise < bulk:
        for left_out in range(1, len(eigenvalues) // 4 + 1):
            n_noise, variance_of_rest = _split(eigenvalues[: len(eigenvalues) - left_out], longer_side)
            if n_noise >= bulk:
                return variance_of_rest
    return variance


@kernel(allocates=False)
def count_signal(eigenvalues: Floats, longer_side: int, variance: float) -> int:
    """Return how many eigenvalues lie above σ²(√q + √r)², where those of noise alone would end."""
    count, edge = 0, variance * (math.sqrt(longer_side) + math.sqrt(len(eigenvalues))) ** 2
    while count < len(eigenvalues) and eigenvalues[count] > edge:
        count += 1
    return count


@kernel(allocates=False)
def _split(eigenvalues: Floats, longer_side: int) -> tuple[int, float]:
    """Return r − p and σ²."""
    n_noise, variance, total, smallest = 0, math.nan, 0.0, max(eigenvalues[-1], 0.0)
    for p in range(len(eigenvalues) - 1, -1, -1):
        rows, columns, largest = len(eigenvalues) - p, longer_side - p, max(eigenvalues[p], 0.0)
        total += largest
        from_sum = total / (rows * columns)
        if largest - smallest <= from_sum * expected_range(rows, columns):
            n_noise, variance = rows, from_sum
    return n_noise, variance


@kernel(inline=True, allocates=False)
def expected_range(rows: int, columns: int) -> float:
    """Return the mean distance from the least to the largest eigenvalue, for a matrix of noise with σ = 1.

    With a = √(columns − ½) and b = √(rows − ½), they lie near (a ± b)², and inside by a Tracy–Widom variable on the
    scale (a ± b)^(4/3)/(ab)^(1/3) (Johnstone, 2001).
    """
    a, b = math.sqrt(columns - 0.5), math.sqrt(rows - 0.5)
    scales = ((a + b) ** (4 / 3) + (a - b) ** (4 / 3)) / (a * b) ** (1 / 3)
    return max(4 * a * b + _TRACY_WIDOM_MEAN * scales, 0.0)
