"""The project's ways to compile a function.

None of them lets the compiler assume away NaN or infinity: a weight of zero is a legal value, and an
estimate is unbiased only if it survives. Division by zero follows NumPy and raises nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.extending

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:  # No cache folder is writable, so each process compiles for itself.
        return cast(Function, numba.njit(error_model="numpy", **options)(function))


def kernel(function: Function) -> Function:
    """Compile and cache, with fused multiply-adds."""
    return _compile(function, fastmath={"contract"})


def summing_kernel(function: Function) -> Function:
    """As `kernel`, and let sums be reordered, without which a loop that accumulates cannot vectorise."""
    return _compile(function, fastmath={"contract", "reassoc"})


def inline(function: Function) -> Function:
    """Compile a small function into its callers, so that their loops still vectorise."""
    return cast(Function, numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)(function))


def intrinsic(generator: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator, typed for callers, who do not pass its first argument."""
    return cast(Callable[..., Any], numba.extending.intrinsic(generator))
