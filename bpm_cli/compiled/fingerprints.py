"""Digests of all that decides a kernel's machine code.

Numba's own cache looks only at the file that defines a kernel, so it misses a change to an inlined function.
"""

import enum
import hashlib
import os
import re
import sys
from functools import cache
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.extending import is_jitted

_PACKAGE = Path(__file__).parents[1]
_VERSIONED = ("builtins", "cmath", "math", "numba", "numpy", "operator")  # Covered by `toolchain`.
_IMPORT = re.compile(rb"^\s*(?:from (bpm_cli[\w.]*) import (\([^)]*\)|.*)|import (bpm_cli[\w.]*))", re.MULTILINE)

# For developers: an edit then recompiles only the kernels of the files that import the edited one.
BY_IMPORTS = os.environ.get("BPM_KERNEL_KEY") == "imports"


class Unknowable(Exception):
    """The code depends on something that may change unseen, so it must not be cached."""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def toolchain() -> str:
    """The compiler, its settings, and the processor with its features."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(numba.config, name) for name in ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE")]
    return digest(versions, settings, cpu_target.target_context.codegen().magic_tuple())


def _hash_file(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


# As first seen, which is when they were imported.
_SOURCES = {path: _hash_file(path) for path in sorted(_PACKAGE.rglob("*.py")) if path.is_file()}


def sources_changed() -> bool:
    """Whether the package was edited or upgraded under this process, whose code may then be of both versions."""
    modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] == _PACKAGE.name]
    paths = [Path(module.__file__) for module in modules if getattr(module, "__file__", None) and module.__file__]
    return any(not path.is_file() or _SOURCES.get(path) != _hash_file(path) for path in paths)


@cache
def sources(module: str | None = None) -> str:
    """All the package's sources; or, for developers, those that this module imports, directly or not."""
    if not BY_IMPORTS and module:
        return sources()
    paths = _reached_from(module) if module else _SOURCES
    return digest(sorted((path.relative_to(_PACKAGE).as_posix(), _SOURCES[path]) for path in paths))


def _file_of(module: str) -> Path | None:
    stem = _PACKAGE.parent.joinpath(*module.split("."))
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path in _SOURCES), None)


@cache
def _imports(module: str) -> list[str]:
    path, found = _file_of(module), []
    if path and module != "bpm_cli.compiled.jit":  # What that imports only stores the code.
        for origin, names, whole in _IMPORT.findall(path.read_bytes()):
            found.append((origin or whole).decode())
            found += [f"{origin.decode()}.{name}" for name in re.findall(r"\w+", names.decode())]
    return [name for name in found if _file_of(name)]


def _reached_from(module: str) -> list[Path]:
    reached = [module]
    for each in reached:
        reached += sorted(set(_imports(each)) - set(reached))
    return [path for each in reached if (path := _file_of(each))]


def _in_package(module: str | None) -> bool:
    return (module or "").partition(".")[0] == _PACKAGE.name


def describe(value: Any, within: tuple[Any, ...] = ()) -> object:
    """Nested plain values that differ whenever compiling with `value` could give other code."""

    def each(values: Any) -> list[object]:
        return [describe(item, (*within, value)) for item in values]

    if any(value is outer for outer in within):
        return "recursion", [value is outer for outer in within]
    match value:
        case enum.Enum():
            return each([type(value), value.value])
        case np.ndarray() | np.generic() if not value.dtype.hasobject:
            return str(numba.typeof(value)), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        case None | bool() | int() | float() | complex() | str() | bytes() | np.dtype() | slice():
            return repr(value)
        case tuple() | list():
            return getattr(value, "_fields", None), each(value)
        case frozenset() | set():
            return sorted(each(value), key=repr)
        case dict():
            return each(sorted(value.items()))
        case types.BaseTuple():
            return each([getattr(value, "instance_class", None), *getattr(value, "types", ())])
        case types.Type() if not isinstance(value, types.Callable) or isinstance(value, types.NumberClass):
            return value.name
        case CodeType():
            return value.co_code, value.co_names, value.co_varnames, value.co_argcount, each(value.co_consts)
        case FunctionType() if _in_package(value.__module__) or (within and is_jitted(within[-1])):
            return value.__module__, value.__qualname__, each(_ingredients(value))
        case Dispatcher():
            return each([value.py_func, value.targetoptions, dict(value.locals), _fixed_signatures(value)])
        case _ if hasattr(value, "_defn"):  # An intrinsic.
            return each([value._defn])
        case type() if issubclass(value, tuple) and hasattr(value, "_fields"):
            return value.__module__, value.__qualname__, value._fields
        case ModuleType() | type() | BuiltinFunctionType() | FunctionType() | np.ufunc():
            home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None) or ""
            if _in_package(home):
                return home, value.__name__, sources(home)
            if home.partition(".")[0] in _VERSIONED or getattr(np, value.__name__, None) is value:
                return home, value.__name__
    raise Unknowable(repr(value))


def _fixed_signatures(function: Any) -> list[str]:
    """A function declared with its signatures casts to them, and is compiled for no others."""
    return [] if function._can_compile else [str(signature) for signature in function.nopython_signatures]


def _ingredients(function: FunctionType) -> list[Any]:
    """Its code and every value that Numba freezes into that."""
    found = [function.__code__, function.__defaults__, [cell.cell_contents for cell in function.__closure__ or ()]]
    if _in_package(function.__module__) and Path(function.__code__.co_filename).suffix == ".py":
        return [*found, sources(function.__module__)]
    names = _global_names(function.__code__) & function.__globals__.keys()
    return [*found, {name: function.__globals__[name] for name in names}]


def _global_names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_global_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
