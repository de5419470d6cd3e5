"""How the kernels are compiled. Importing this imports numba, so only large problems do."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])

# Only fused multiply-adds are allowed, so sums keep their order, and infinities and NaN their meaning.
_FAST_MATH = {"contract"}
# No kernel raises these. They come from a cache that cannot be read or written, before the kernel runs.
_CACHE_ERRORS = (OSError, EOFError, UnpicklingError)


def kernel(function: Function) -> Function:
    """Compile at the first call, to run without the GIL, and keep the code on disk if that is possible."""
    compiled: Callable[..., Any] = partial(njit, function, nogil=True, fastmath=_FAST_MATH)
    try:
        dispatcher = compiled(cache=True)
    except RuntimeError:  # No folder for the cache is writable.
        return cast(Function, compiled())

    @wraps(function)
    def call(*arguments: object) -> object:
        nonlocal dispatcher
        try:
            return dispatcher(*arguments)
        except _CACHE_ERRORS:
            with suppress(RuntimeError, *_CACHE_ERRORS):
                compiled(cache=True).recompile()  # This empties the cache's index, which may be damaged.
                return dispatcher(*arguments)
        dispatcher = compiled()
        return dispatcher(*arguments)

    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Compile into each kernel that calls it, where constant arguments remove its branches."""
    return cast(Function, njit(forceinline=True, fastmath=_FAST_MATH)(function))
