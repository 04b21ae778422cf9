"""How much memory this process may use."""

import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class MemoryUse(NamedTuple):
    """In bytes."""

    mapped: int
    resident: int
    data: int


def memory_use(root: Path = Path("/")) -> MemoryUse:
    """What this process has at present, on Linux. Elsewhere it is all zeros."""
    pages = _text(root / "proc/self/statm").split() or ["0"] * 6
    return MemoryUse(*(int(pages[field]) * mmap.PAGESIZE for field in (0, 1, 5)))


def memory_limit(root: Path = Path("/")) -> int:
    """In bytes: the least of the machine's memory, a container's or a job's limit, and what `ulimit` leaves."""
    if sys.platform == "win32":
        import psutil

        return int(psutil.virtual_memory().total)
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

    use = memory_use(root)
    for kind, taken in ((resource.RLIMIT_AS, use.mapped), (resource.RLIMIT_DATA, use.data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - taken, 0)


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")
    return ""
