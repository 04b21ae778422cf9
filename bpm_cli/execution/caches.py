"""Somewhere for Numba's and matplotlib's caches when neither the install nor the home folder is writable.

Left alone, Numba would compile again in every process, and matplotlib would complain and list its fonts.
"""

import os
import stat
from pathlib import Path


def use_writable_caches() -> None:
    """Must come before either library is imported. Changes nothing where their own folders will do."""
    if os.name != "posix":
        return
    home = os.environ.get("HOME") or "/"
    cache, config = (
        _writable(Path(os.environ.get(f"XDG_{kind.upper()}_HOME") or f"{home}/.{kind}")) for kind in ("cache", "config")
    )
    served = {
        "NUMBA_CACHE_DIR": cache or _writable(Path(__file__).parents[1] / "compiled" / "__pycache__"),
        "MPLCONFIGDIR": cache and config,
    }
    for variable, is_served in served.items():
        if not is_served and not os.environ.get(variable) and (folder := _private_folder()):
            os.environ[variable] = str(folder / variable.lower())


def _writable(path: Path) -> bool:
    nearest = next(folder for folder in (path, *path.absolute().parents) if os.access(folder, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def _private_folder() -> Path | None:
    """Numba runs what it finds in its cache, so nobody else may be able to write there."""
    import tempfile

    try:
        folder = Path(tempfile.gettempdir()) / f"bpm-cache-{os.getuid()}"
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077
    return folder if is_private else None
