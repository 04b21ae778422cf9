"""Block pseudo-marginal MCMC.

The names in `__all__` are the public API. They are imported on first use, so that `bpm --help` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bpm_cli.errors import BpmError, InputError, RunError
from bpm_cli.execution.caches import use_writable_caches
from bpm_cli.version import __version__

if TYPE_CHECKING:
    from bpm_cli.api import check, compare, fit, loglik, run, tune
    from bpm_cli.api_results import Results, load
    from bpm_cli.models.custom.general import CustomModel
    from bpm_cli.models.custom.panel import PanelModel
    from bpm_cli.models.custom.simulator import SimulatorModel
    from bpm_cli.models.custom.state_space import StateSpaceModel
    from bpm_cli.workflow.tune import Tuned

__all__ = [
    "BpmError",
    "CustomModel",
    "InputError",
    "PanelModel",
    "Results",
    "RunError",
    "SimulatorModel",
    "StateSpaceModel",
    "Tuned",
    "__version__",
    "check",
    "compare",
    "fit",
    "load",
    "loglik",
    "run",
    "tune",
]

use_writable_caches()

_HOMES = {
    **dict.fromkeys(["check", "compare", "fit", "loglik", "run", "tune"], "api"),
    "CustomModel": "models.custom.general",
    "PanelModel": "models.custom.panel",
    "SimulatorModel": "models.custom.simulator",
    "StateSpaceModel": "models.custom.state_space",
    **dict.fromkeys(["Results", "load"], "api_results"),
    "Tuned": "workflow.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
