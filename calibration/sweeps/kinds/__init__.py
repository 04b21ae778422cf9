"""Every kind of problem. Each module in this folder lists its own as `KINDS`."""

import pkgutil
from importlib import import_module

from calibration.sweeps.problem import Kind

_MODULES = [import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
KINDS: dict[str, Kind] = {kind.name: kind for module in _MODULES for kind in module.KINDS}
SWEEPS = {
    sweep: [kind.name for kind in KINDS.values() if kind.sweep == sweep]
    for sweep in sorted({kind.sweep for kind in KINDS.values()})
}
