"""Scalar products and sums of two vectors."""

from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, multiply_add, splat, total


@kernel(allocates=False, reassociate=True)
def dot(a: Floats, b: Floats) -> float:
    """Return the scalar product of vectors of any length."""
    result = 0.0
    for k in range(len(a)):
        result += a[k] * b[k]
    return result


@kernel(inline=True, allocates=False)
def inner(first: Floats, second: Floats) -> float:
    """Return the scalar product of short vectors whose length is a multiple of `LANES`, with no loop for the rest."""
    sums = splat(0.0)
    for at in range(0, len(first), LANES):
        sums = multiply_add(load(first, at), load(second, at), sums)
    return total(sums)


@kernel(inline=True, allocates=False)
def add_multiple(result: Floats, factor: float, vector: Floats) -> None:
    """Add ``factor × vector`` to ``result``."""
    for k in range(len(result)):
        result[k] += factor * vector[k]
