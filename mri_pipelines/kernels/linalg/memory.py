"""Arrays that are laid out for the processor's caches."""

import numpy as np
from numba.extending import register_jitable

from mri_pipelines.kernels.runtime.jit import Floats

_CACHE_LINE = 64  # bytes
_ITEM = 8


@register_jitable
def aligned_zeros(*shape: int) -> Floats:
    """Return zeros that start on a cache line: a vector that straddles two lines costs two loads.

    Python runs this as it stands, and a kernel that may allocate compiles it.
    """
    size = 1
    for side in shape:
        size *= side
    zeros = np.zeros(size + _CACHE_LINE // _ITEM)
    first = -np.int64(zeros.ctypes.data) % _CACHE_LINE // _ITEM
    return zeros[first : first + size].reshape(shape)
