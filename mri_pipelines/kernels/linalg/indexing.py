"""Indices that are cheap to use in a hot loop, and lists of them."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.kernels.runtime.jit import Bytes, Integers, kernel

#: Unsigned, so that indexing with one needs no test for counting from the end.
Indices = NDArray[np.uint32]


@kernel(inline=True, allocates=False)
def from_start(index: int) -> int:
    """Return an index that is not negative, in a form that spares each use the test for counting from the end."""
    return index & 0x7FFFFFFF


@kernel(allocates=False)
def list_flagged(flags: Bytes, listed: Integers) -> int:
    """List the places of the ones among ``flags``, whose length is a multiple of 8, and return their number."""
    words = flags.view(np.uint64)
    count = np.uint64(0)
    for word in range(len(words)):
        if words[word]:
            for place in range(8 * word, 8 * word + 8):
                listed[count] = place
                count += np.uint64(flags[np.uint64(place)])
    return int(np.int64(count))
