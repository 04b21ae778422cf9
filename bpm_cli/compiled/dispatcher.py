"""Numba's compiled function, with the project's cache."""

import sys
from functools import cached_property
from typing import Any

from numba import types
from numba.core.registry import CPUDispatcher

from bpm_cli.compiled.cache import KernelCache


class Kernel(CPUDispatcher):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cache = KernelCache(self)

    @property
    def is_callee(self) -> bool:
        return bool(self.targetoptions.get("no_cpython_wrapper"))

    @cached_property
    def _callee(self) -> "Kernel":
        """What other kernels call: a copy without the wrapper for Python, which often takes longer to compile."""
        return self if self.is_callee else Kernel(self.py_func, {}, {**self.targetoptions, "no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)

    def __reduce__(self) -> Any:
        """One that a module of the package defines goes to a worker by its name, and any other as its code."""
        module = sys.modules.get(self.__module__) if self.__module__.startswith("bpm_cli.") else None
        name = self.py_func.__name__
        return name if getattr(module, name, None) is self else super().__reduce__()
