"""The one way that kernels are compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]

#: Quicker compiling and `allocates` lean on numba's private interfaces, so a newer release does without them.
_IS_TESTED_NUMBA = numba.version_info.short <= (0, 68)

_Function = TypeVar("_Function", bound=Callable[..., Any])


@overload
def kernel(function: _Function, /) -> _Function: ...
@overload
def kernel(
    *, reassociate: bool = False, inline: bool = False, allocates: bool = True
) -> Callable[[_Function], _Function]: ...
def kernel(function: Any = None, /, *, reassociate: bool = False, inline: bool = False, allocates: bool = True) -> Any:
    """Compile a function on first use, cached on disk, free of the GIL, and dividing by zero as NumPy does.

    ``reassociate`` lets sums be reordered and fused, so that they vectorise; NaN and infinity keep their
    meaning. ``inline`` puts a small function into its callers. ``allocates=False`` drops the atomic
    reference counting of arrays, which can cost more than a small kernel's arithmetic; such a kernel may
    make views, but may neither create nor return an array.
    """

    def compiled(function: Any) -> Any:
        dispatcher: Any = numba.njit(
            nogil=True,
            error_model="numpy",
            fastmath={"reassoc", "contract", "nsz"} if reassociate else False,
            forceinline=inline,
            no_cfunc_wrapper=True,
            **({"_nrt": allocates} if _IS_TESTED_NUMBA else {}),
        )(function)
        if not numba.config.DISABLE_JIT:
            _add_cache(dispatcher, function)
            if _IS_TESTED_NUMBA:
                from mri_pipelines.kernels.runtime.callees import compile_with_callers

                compile_with_callers(dispatcher)
        return dispatcher

    return compiled if function is None else compiled(function)


def _add_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    # If numba has moved what the cache is built on, every run compiles, but still runs.
    with contextlib.nullcontext() if _IS_TESTED_NUMBA else contextlib.suppress(ImportError):
        from mri_pipelines.kernels.runtime.cache import KernelCache

        dispatcher._cache = KernelCache(function)
