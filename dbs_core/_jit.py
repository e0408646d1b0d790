"""The one way in which kernels are compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation lets sums over particles vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parent
# The files that hold kernels, or the layouts that they are compiled for.
_MARK = re.compile(rb"_jit import|numba|np\.dtype|= range\(")


@cache
def _digest(*folders: Path) -> str:
    sources = [path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(s for s in sources if _MARK.search(s))).hexdigest()


def _compile(function: Function, **options: bool | str) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # No folder is writable: compile at each start instead.
        return cast(Function, dispatcher)
    # Numba judges a cache by the date of one file, and so misses a change in a kernel that this
    # one calls. Judge it by the text of every kernel that it can reach.
    folder = Path(function.__code__.co_filename).parent
    layers = (_PACKAGE, _PACKAGE / "_extrinsic") if folder.name == "tracking" else (_PACKAGE,)
    dispatcher._cache._cache_file._source_stamp = _digest(*layers, folder)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that works in the arrays it is given.

    It is built without numba's memory manager, so an allocation is a compile error and a slice
    costs no reference count.
    """
    return _compile(function, _nrt=False)


def viewing_kernel(function: Function) -> Function:
    """Compile a function that returns views, which a `kernel` can use only if it is inlined."""
    return _compile(function, inline="always")


def allocating_kernel(function: Function) -> Function:
    """Compile a function that may create arrays."""
    return _compile(function)
