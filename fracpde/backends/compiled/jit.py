"""How the kernels are compiled. Importing this imports numba, so only large problems do."""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

from numba import njit

from fracpde.errors import warn

Function = TypeVar("Function", bound=Callable[..., object])

# Only fused multiply-adds are allowed, so sums keep their order, and infinities and NaN their meaning.
_FAST_MATH = {"contract"}
# No kernel raises these. They come from a cache that cannot be read or written, before the kernel runs.
_CACHE_ERRORS = (OSError, EOFError, UnpicklingError)
_IMPORT = re.compile(r"^from (fracpde[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile at the first call, to run without the GIL, and keep the code on disk if that is possible."""
    # numba watches only the kernel's own file. The name, which is that of its cache, covers the others.
    function.__qualname__ += "_" + _digest_of_sources(function.__code__.co_filename)
    compiled: Callable[..., Any] = partial(njit, function, nogil=True, fastmath=_FAST_MATH)
    try:
        dispatcher = compiled(cache=True)
    except RuntimeError:  # No folder for the cache is writable.
        _warn_of_cache()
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
        _warn_of_cache()
        dispatcher = compiled()
        return dispatcher(*arguments)

    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Compile into each kernel that calls it, where constant arguments remove its branches."""
    return cast(Function, njit(forceinline=True, fastmath=_FAST_MATH)(function))


@cache
def _digest_of_sources(file: str) -> str:
    """Digest a file and the files of ours that it imports, directly or not, and so may inline."""
    files, digest = [file], hashlib.sha256()
    for each in files:
        with suppress(OSError):
            digest.update(source := Path(each).read_bytes())
            for parent, names in _IMPORT.findall(source.decode(errors="replace")):
                modules = [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
                found = (getattr(sys.modules.get(module), "__file__", None) for module in modules)
                files += [path for path in found if path and path not in files]
    return digest.hexdigest()[:12]


@cache
def _warn_of_cache() -> None:
    warn(
        "The compiled kernels cannot be kept on disk, so every large run first compiles them again. Set "
        "NUMBA_CACHE_DIR to a folder that you can write to."
    )
