"""Calling a large kernel by its address.

Numba copies a callee into every function above it, and compiles it again in each. A call by address leaves it where it
is, and a caller that never makes the call need not compile it at all. An address holds in one process only.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from numba import types
from numba.core import cgutils

from bpm_cli.compiled.dispatcher import Kernel
from bpm_cli.compiled.jit import intrinsic


def address_of(kernel: Callable[..., None], *examples: Any) -> int:
    """Of a `bare_kernel` that returns nothing, compiled for arguments like these."""
    callee: Any = cast(Kernel, kernel)._callee
    kinds = tuple(map(numba.typeof, examples))
    callee.compile(kinds)
    compiled = callee.overloads[kinds]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call_at(context: Any, address: Any, arguments: Any) -> Any:
    """Nothing checks that the tuple of arguments is like the examples for which the address was taken."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kinds, convention = list(arguments), context.call_conv
        function = builder.inttoptr(given[0], convention.get_function_type(types.none, kinds).as_pointer())
        convention.call_function(builder, function, types.none, kinds, cgutils.unpack_tuple(builder, given[1]))
        return context.get_dummy_value()

    return types.none(types.int64, arguments), generate
