"""The compiler settings of the kernels."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import pytensor

# Unless it is told otherwise, a function takes on the fastmath flags of its first caller.
STRICT: dict[str, Any] = {"error_model": "numpy", "fastmath": False}


def _cached(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Cache beside the source, in the user's cache folder, or else with PyTensor's own kernels."""
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Numba found no folder that it may write to. PyTensor cannot run without one.
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

        CACHED_SRC_FUNCTIONS[function] = _digest(function.__qualname__, _kernel_sources())
        return numba.njit(cache=pytensor.config.numba__cache, **options)(function)


@cache
def _kernel_sources() -> str:
    return "".join(path.read_text() for path in sorted(Path(__file__).parent.glob("*.py")))


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL, so chains can be threads."""
    return _cached(function, **STRICT)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be reordered, which lets LLVM vectorise them."""
    return _cached(function, error_model="numpy", fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar helper into its callers: a call inside a loop stops vectorisation."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **STRICT, **wrappers)(function)


def pasted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Paste a long helper into its caller. Compiled apart, all that it calls is optimised again."""
    return numba.njit(inline="always", **STRICT)(function)


def generated(source: str, name: str, scope: dict[str, Any], key: str | None) -> tuple[Any, bool]:
    """Return the function that `source` defines, and whether numba may cache it.

    `key` identifies what the function calls. With one, it joins PyTensor's disk cache.
    """
    from pytensor.link.numba.cache import compile_numba_function_src

    key = key and _digest(source, key)
    scope = scope | {"__name__": __name__}
    function = compile_numba_function_src(source, name, scope, cache_key=key)
    return function, key is not None and pytensor.config.numba__cache
