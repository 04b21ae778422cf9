"""The project's ways to compile a function.

None of them lets the compiler assume away NaN or infinity: a weight of zero is a legal value, and an
estimate is unbiased only if it survives. Division by zero follows NumPy and raises nothing.

A kernel is cached on disk with the values that it closes over, so a factory may make one from inlined functions.
One that is handed a function as an argument cannot be cached.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numba
import numba.extending

from bpm_cli.compiled.dispatcher import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    if getattr(numba.config, "DISABLE_JIT", False):
        return function
    # Only a function that is passed as a value needs the wrapper for C, and each wrapper takes time to compile.
    options |= {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, Kernel(function, {}, options))


def kernel(function: Function) -> Function:
    """Compile and cache, with fused multiply-adds."""
    return _compile(function, fastmath={"contract"})


def summing_kernel(function: Function) -> Function:
    """As `kernel`, and let sums be reordered, without which a loop that accumulates cannot vectorise."""
    return _compile(function, fastmath={"contract", "reassoc"})


def inline(function: Function) -> Function:
    """Compile a small function into its callers, so that their loops still vectorise."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


def bare_kernel(function: Function) -> Function:
    """As `kernel`, for a function that allocates nothing. Arrays then pass to its callees without being counted."""
    return _compile(function, fastmath={"contract"}, _nrt=False)


def bare_inline(function: Function) -> Function:
    """As `inline`, for a part of a `bare_kernel`. Python cannot call it, which saves compiling the means."""
    return _compile(function, fastmath={"contract"}, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def bare_pasted(function: Function) -> Function:
    """As `bare_inline`, for a thin layer over a large kernel, which would otherwise be optimised again within it."""
    return _compile(function, fastmath={"contract"}, _nrt=False, inline="always", no_cpython_wrapper=True)


def intrinsic(generator: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator, typed for callers, who do not pass its first argument."""
    return cast(Callable[..., Any], numba.extending.intrinsic(generator))


def from_source(source: str, name: str, namespace: Mapping[str, Any]) -> Callable[..., Any]:
    """The function `name` that the package's own generated `source` defines, ready for `kernel` or `inline`.

    It is cached by its code and by what it uses of `namespace`.
    """
    scope = {**namespace, "__name__": __name__}
    exec(compile(source, "<generated>", "exec"), scope)
    return cast(Callable[..., Any], scope[name])
