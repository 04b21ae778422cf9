"""From the path that a user gave to a file that can be read more than once."""

from pathlib import Path


def is_stream(path: Path) -> bool:
    """Whether the path is `-`, for standard input, or a pipe. Resolving such a path would spoil it."""
    return str(path) == "-" or str(path).startswith(("/dev/fd/", "/dev/stdin")) or path.is_fifo()
