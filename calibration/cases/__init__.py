"""Every case. Each module in this folder is an area, and lists its own as `CASES`."""

import pkgutil
from importlib import import_module

from calibration.case import Case

_LISTS = {module.name: import_module(f"{__name__}.{module.name}").CASES for module in pkgutil.iter_modules(__path__)}
CASES: dict[str, Case] = {case.name: case for cases in _LISTS.values() for case in cases}
AREAS = {area: [case.name for case in cases] for area, cases in _LISTS.items()}
