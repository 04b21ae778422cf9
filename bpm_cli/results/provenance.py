"""The versions and the machine that made a result."""

import os
import platform
from importlib.metadata import version
from typing import Any

from llvmlite.binding import get_host_cpu_name

from bpm_cli.version import __version__


def provenance() -> dict[str, Any]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "pandas", "formulaic", "joblib")}
    return {
        "versions": {"bpm": __version__, "python": platform.python_version(), **libraries},
        "machine": {
            "system": platform.system(),
            "architecture": platform.machine(),
            "processor": get_host_cpu_name(),
            "cores": os.cpu_count(),
        },
    }
