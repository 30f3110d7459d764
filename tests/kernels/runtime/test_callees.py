"""Kernels that call kernels behave as they would under numba's own way of compiling."""

import gc

import numpy as np
import pytest

from mri_pipelines.kernels.runtime.jit import kernel


@kernel
def scaled(values, factor=2.0, shift=0.0):
    if factor < 0:
        raise ValueError("negative factor")
    return values * factor + shift


@kernel
def call_in_every_way(value, factor):
    return scaled(value), scaled(value, shift=1), scaled(value, factor), scaled(np.full(2, value), 3)


@kernel(inline=True, allocates=False)
def rounded(value):
    return (value + 2.0**52) - 2.0**52


@kernel(reassociate=True)
def rounded_by_callee(value):
    return rounded(value)


def test_defaults_keywords_arrays_and_errors_pass_between_kernels():
    thresholds = gc.get_threshold()
    *numbers, array = call_in_every_way(1.5, 4.0)
    assert numbers == [3.0, 4.0, 6.0]
    assert array.tolist() == [4.5, 4.5]
    assert scaled(1.5, shift=2.0) == 5.0
    with pytest.raises(ValueError, match="negative factor"):
        call_in_every_way(1.5, -1.0)
    assert gc.get_threshold() == thresholds


def test_a_caller_that_reorders_sums_leaves_those_of_its_callee_alone():
    assert rounded_by_callee(2.7) == 3.0
