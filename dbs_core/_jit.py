"""The one way in which kernels are compiled and cached.

This leans on numba's internals in several places, so pyproject.toml bounds its version.
"""

import gc
import hashlib
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation lets sums over particles vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parent
# The files that hold kernels, or the layouts that they are compiled for.
_MARK = re.compile(rb"_jit import|numba|np\.dtype|layout\(|= range\(|\nMOST_MODES =")


@cache
def _digest(folder: Path) -> str:
    layers = [_PACKAGE, folder]
    if folder.parent != _PACKAGE:  # A rival in the benchmarks builds on the paper's kernels.
        layers.append(_PACKAGE / "_paper")
    sources = [path.read_bytes() for layer in layers for path in sorted(layer.glob("*.py"))]
    return hashlib.sha256(b"".join(filter(_MARK.search, sources))).hexdigest()


def _cached(function: Callable[..., Any], **options: object) -> Any:
    """A dispatcher for calls from Python, whose cache is judged by the text of all kernels.

    Numba would go by the date of one file, and so miss a change in a kernel that this one calls.
    """
    dispatcher = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # No folder is writable: compile at each start instead.
        dispatcher.enable_caching()
        folder = Path(function.__code__.co_filename).parent
        dispatcher._cache._cache_file._source_stamp = _digest(folder)
    return dispatcher


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """As numba does, but not for what is only declared: each try builds a whole pipeline."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _PartLibrary(_Library):
    """Code that is only ever linked into a caller, which optimises and assembles it once.

    Numba would do both again at every level of calls, which takes several times as long.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _WholeLibrary(_Library):
    """Code for Python to call, with the parts that it calls made private to it.

    LLVM then drops the arguments that a part does not use. A workspace is hundreds of words.
    """

    has_long_loops = True

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        # Numba would first run a cheaper set of passes, to prune reference counts. There are none.
        passes, builder = self._codegen._module_pass_manager(loop_vectorize=self.has_long_loops)
        passes.run(self._final_module, builder)


class _WholeCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _WholeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.has_long_loops = not getattr(function, "has_short_loops", False)
        self.state.library.enable_object_caching()
        usual = gc.get_threshold()  # Looking for garbage that often takes a sixth of the time.
        gc.set_threshold(100_000, *usual[1:])
        try:
            return super().compile_extra(function)
        finally:
            gc.set_threshold(*usual)


class _PartCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        self.state.flags.forceinline = getattr(function, "is_inlined", False)
        return super().compile_extra(function)


class _PartDispatcher(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Compile for a constant's type, not once more for its value."""
        return super().get_call_template([numba.types.unliteral(a) for a in arguments], keywords)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result
        self.targetctx.insert_user_function(result.fndesc, result.fndesc, [result.library])

    def get_overload(self, signature: Any) -> Any:
        return self.overloads[tuple(signature)].fndesc


class Kernel:
    """A function that is compiled whole when Python calls it, and as a part when a kernel does."""

    def __init__(self, function: Callable[..., Any], *, allocates: bool) -> None:
        self.function, self._allocates = function, allocates
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.whole(*arguments)

    @cached_property
    def whole(self) -> Any:
        """Numba's dispatcher for calls from Python."""
        pipeline = Compiler if self._allocates else _WholeCompiler
        return _cached(self.function, _nrt=self._allocates, pipeline_class=pipeline)

    @cached_property
    def _part(self) -> Any:
        options = {**_OPTIONS, "nopython": True, "no_cpython_wrapper": True}
        options["_nrt"] = self._allocates
        return _PartDispatcher(self.function, targetoptions=options, pipeline_class=_PartCompiler)

    @property
    def _numba_type_(self) -> Any:
        return self._part._numba_type_


def entry_point(function: Function, *arguments: Any) -> Function:
    """A kernel's machine code for arguments of exactly these types, which it no longer checks.

    Finding the type of a workspace takes longer than a step does, so it is done once: a kernel
    that is called this way has one signature.
    """
    dispatcher = cast(Kernel, function).whole
    types = dispatcher.signatures or [tuple(numba.typeof(argument) for argument in arguments)]
    return cast(Function, dispatcher.compile(types[0]))


@contextmanager
def compiling_beside(function: Callable[..., Any], module: str) -> Iterator[None]:
    """If a kernel is not in the cache, have `python -m module` put it there during the block."""
    cache, other = cast(Kernel, function).whole._cache, None
    has_core = len(os.sched_getaffinity(0)) > 1 if sys.platform == "linux" else True
    if has_core and hasattr(cache, "_cache_file") and not cache._cache_file._load_index():
        with suppress(OSError):  # The caller then compiles it.
            quiet, paths = subprocess.DEVNULL, {"PYTHONPATH": str(_PACKAGE.parent)}
            words = [sys.executable, "-P", "-m", module]
            other = subprocess.Popen(
                words, stdin=quiet, stdout=quiet, stderr=quiet, env=os.environ | paths
            )
    try:
        yield
        if other is not None:
            other.wait()
    finally:
        if other is not None:
            other.kill()
            other.wait()


def kernel(function: Function) -> Function:
    """Compile a function that works in the arrays it is given.

    It is built without numba's memory manager, so an allocation is a compile error and a slice
    costs no reference count.
    """
    return cast(Function, Kernel(function, allocates=False))


def short_loop_kernel(function: Function) -> Function:
    """A `kernel` whose loops are too short to gain from being vectorised."""
    function.has_short_loops = True  # type: ignore[attr-defined]
    return kernel(function)


def inlined_kernel(function: Function) -> Function:
    """A `kernel` so brief, and called so often, that each caller gets its own copy."""
    function.is_inlined = True  # type: ignore[attr-defined]
    return kernel(function)


def viewing_kernel(function: Function) -> Function:
    """Compile a function that returns views, which a `kernel` can use only if it is inlined."""
    return cast(Function, _cached(function, inline="always"))


def allocating_kernel(function: Function) -> Function:
    """Compile a function that may create arrays."""
    return cast(Function, Kernel(function, allocates=True))
