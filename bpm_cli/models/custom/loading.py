"""Importing a user's file, and pickling its code for workers that cannot import it."""

import hashlib
import importlib.util
import linecache
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.models.custom.calls import own_traceback

_loaded: dict[str, ModuleType] = {}
"""The latest file and the modules that it imported from its folder."""


def import_file(path: Path) -> ModuleType:
    """Run the file afresh. It may import modules that lie beside it."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"model.file: cannot read {path} ({error.strerror}). The path is relative to the config."
        ) from None
    # Another model's folder may hold other modules of the same names, and these may have been edited.
    for name, stale in _loaded.items():
        if sys.modules.get(name) is stale:
            del sys.modules[name]
    _loaded.clear()
    module = ModuleType(_module_name(path))
    module.__file__ = str(path)
    known, folder = set(sys.modules), str(path.parent)
    sys.modules[module.__name__] = module
    sys.path.append(folder)
    importlib.invalidate_caches()
    linecache.checkcache(str(path))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"model.file: importing {path} failed.\n{own_traceback(error)}") from error
    finally:
        sys.path.remove(folder)
        fresh = {name: sys.modules[name] for name in set(sys.modules) - known}
        _loaded.update({name: new for name, new in fresh.items() if _is_own(new, path.parent)})
        _loaded[module.__name__] = module
    return module


def _module_name(path: Path) -> str:
    """The name that `import` would give, which Numba's disk cache records, unless another module has it."""
    name = path.stem
    if name.isidentifier() and name not in sys.modules:
        found = importlib.util.find_spec(name)
        if found is None or found.origin == str(path):
            return name
    return f"bpm_model_{hashlib.blake2b(bytes(path), digest_size=6).hexdigest()}"


def _is_own(module: ModuleType | None, folder: Path | None = None) -> bool:
    """Whether this is Python source of the user's, and not of an installed package."""
    file = getattr(module, "__dict__", {}).get("__file__")
    if module is None or not isinstance(file, str) or not file.endswith(".py"):
        return False
    if module.__name__.partition(".")[0] == "bpm_cli" or (folder and not file.startswith(str(folder))):
        return False
    installed = sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()
    return not file.startswith(installed)


def own_modules(functions: Iterable[Any]) -> list[ModuleType]:
    """The user's modules that define these functions, and those that they refer to in turn."""
    found: dict[str, ModuleType] = {}
    waiting = list(functions)
    while waiting:
        item = waiting.pop()
        name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
        if isinstance(name, str) and name not in found and _is_own(sys.modules.get(name)):
            found[name] = sys.modules[name]
            waiting.extend(vars(found[name]).values())
    return list(found.values())


def dumps_by_value(value: Any, modules: Iterable[ModuleType]) -> tuple[bytes, list[Any]]:
    """A pickle that holds these modules' code instead of naming them, and its arrays' buffers."""
    buffers: list[pickle.PickleBuffer] = []
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [m for m in modules if sys.modules.get(m.__name__) is m and m.__name__ not in registered]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        head = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        return head, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to other processes: {error}. Its functions or its data refer to "
            "something that cannot be pickled, such as an open file. Make that inside the function, or run "
            "with --jobs 1."
        ) from error
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
