"""How much memory this process may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_UNKNOWN_MACHINE = 2**34
"""Windows does not say, and is taken to have 16 GB."""


def memory_limit(root: Path = Path("/")) -> int:
    """In bytes: the least of the machine's memory, a container's or a job's limit, and what `ulimit` leaves."""
    if sys.platform == "win32":
        return _UNKNOWN_MACHINE
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([machine, *_group_limits(root), *_process_limits(root)])


def _group_limits(root: Path) -> Iterator[int]:
    """Of the process's control groups and those above them, which is how Docker and Slurm set a limit."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if (limit := _text(root / "sys/fs/cgroup" / controllers / folder / file).strip()).isdigit():
                yield int(limit)


def _process_limits(root: Path) -> Iterator[int]:
    """These limits count the libraries that are loaded, so what is already taken comes off them."""
    import resource

    pages = _text(root / "proc/self/statm").split() or ["0"] * 6
    for kind, taken in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - int(taken) * resource.getpagesize(), 0)


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")
    return ""
