"""Sums over a few listed columns of a dictionary that is stored as (columns, rows), rows padded to whole vectors."""

from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, multiply_add, splat, store


@kernel(allocates=False)
def add_columns(columns: Floats, listed: Integers, amounts: Floats, total: Floats) -> None:
    """Add each listed column, times its entry of ``amounts``, to ``total``."""
    fours = len(listed) - len(listed) % 4
    for place in range(0, fours, 4):
        first, second, third, fourth = listed[place], listed[place + 1], listed[place + 2], listed[place + 3]
        a, b = splat(amounts[place]), splat(amounts[place + 1])
        c, d = splat(amounts[place + 2]), splat(amounts[place + 3])
        for at in range(0, len(total), LANES):
            part = multiply_add(b, load(columns, (second, at)), a * load(columns, (first, at)))
            part = multiply_add(d, load(columns, (fourth, at)), multiply_add(c, load(columns, (third, at)), part))
            store(total, at, load(total, at) + part)
    for place in range(fours, len(listed)):
        for at in range(0, len(total), LANES):
            store(total, at, multiply_add(splat(amounts[place]), load(columns, (listed[place], at)), load(total, at)))
