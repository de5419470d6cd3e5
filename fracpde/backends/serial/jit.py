"""How the kernels are compiled. Importing this imports numba, so only large problems do."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])

# Fused multiply-adds only: sums keep their order, and infinities and NaN their meaning.
_FAST_MATH = {"contract"}


def kernel(function: Function) -> Function:
    """Compile at the first call, to run without the GIL, and keep the code on disk if that is possible."""
    try:
        return cast(Function, njit(nogil=True, fastmath=_FAST_MATH, cache=True)(function))
    except RuntimeError:  # No folder for the cache is writable.
        return cast(Function, njit(nogil=True, fastmath=_FAST_MATH)(function))


def inlined(function: Function) -> Function:
    """Compile into each kernel that calls it, where constant arguments remove its branches."""
    return cast(Function, njit(forceinline=True, fastmath=_FAST_MATH)(function))
