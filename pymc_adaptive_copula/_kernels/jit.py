"""The compiler settings of the kernels."""

from collections.abc import Callable
from typing import Any

import numba

# Unless it is told otherwise, a function takes on the fastmath flags of its first caller.
_STRICT: dict[str, Any] = {"error_model": "numpy", "fastmath": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL, so chains can be threads."""
    return numba.njit(cache=True, nogil=True, **_STRICT)(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be reordered, which lets LLVM vectorise them."""
    flags = {"reassoc", "contract"}
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=flags)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar helper into its callers: a call inside a loop stops vectorisation."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **_STRICT, **wrappers)(function)
