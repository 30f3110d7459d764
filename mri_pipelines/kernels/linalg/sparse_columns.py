"""Sums over a few listed columns of a dictionary that is stored as (columns, rows), rows padded to whole vectors."""

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, multiply_add, splat, store

_BATCH = 64  # columns that stay in the first-level cache while every block of the result visits them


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


@kernel(allocates=False)
def add_outer_products(columns: Floats, listed: Integers, signs: Floats, gram: Floats) -> None:
    """Add sign·aaᵀ for each listed column a to the blocks of ``gram`` on and above its diagonal."""
    for start in range(0, len(listed), _BATCH):
        for row in range(0, len(gram), LANES):
            for at in range(row, len(gram), LANES):
                a, b = load(gram, (row, at)), load(gram, (row + 1, at))
                c, d = load(gram, (row + 2, at)), load(gram, (row + 3, at))
                for place in range(start, min(start + _BATCH, len(listed))):
                    column = np.uint64(listed[np.uint64(place)])
                    signed = splat(signs[np.uint64(place)]) * load(columns, (column, at))
                    a = multiply_add(splat(columns[column, np.uint64(row)]), signed, a)
                    b = multiply_add(splat(columns[column, np.uint64(row + 1)]), signed, b)
                    c = multiply_add(splat(columns[column, np.uint64(row + 2)]), signed, c)
                    d = multiply_add(splat(columns[column, np.uint64(row + 3)]), signed, d)
                store(gram, (row, at), a)
                store(gram, (row + 1, at), b)
                store(gram, (row + 2, at), c)
                store(gram, (row + 3, at), d)
