"""Every case. Each module in this folder lists its own as `CASES`."""

import pkgutil
from importlib import import_module

from calibration.case import Case

CASES: dict[str, Case] = {
    case.name: case
    for module in pkgutil.iter_modules(__path__)
    for case in import_module(f"{__name__}.{module.name}").CASES
}
