"""Numba's compiled function, with the project's cache."""

import sys
from typing import Any

from numba.core.registry import CPUDispatcher

from bpm_cli.compiled.cache import KernelCache


class Kernel(CPUDispatcher):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cache = KernelCache(self)

    def __reduce__(self) -> Any:
        """One that a module of the package defines goes to a worker by its name, and any other as its code."""
        module = sys.modules.get(self.__module__) if self.__module__.startswith("bpm_cli.") else None
        return self.__name__ if getattr(module, self.__name__, None) is self else super().__reduce__()
