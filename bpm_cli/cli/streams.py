"""Standard output and error that cannot end a run, whoever reads them and in whatever encoding."""

import errno
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_READER_STOPPED = (errno.EPIPE, errno.EINVAL) if sys.platform == "win32" else (errno.EPIPE, errno.ESHUTDOWN)


class _Forgiving:
    def __init__(self, stream: Any) -> None:
        self._stream = stream or io.StringIO()  # There is none if the shell closed it.
        self.failure: OSError | None = None
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.failure = error
            # Python flushes the stream again as it exits, and workers inherit it.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def forgiving_streams() -> Iterator[None]:
    """A reader that has stopped, as `head` does, is no failure. Any other loss of output is reported at the end."""
    originals = sys.stdout, sys.stderr
    output = _Forgiving(sys.stdout)
    sys.stdout, sys.stderr = output, _Forgiving(sys.stderr)
    try:
        yield
    finally:
        output.flush()
        sys.stdout, sys.stderr = originals
        if output.failure and output.failure.errno not in _READER_STOPPED:
            sys.exit(f"Error: Could not write to standard output: {output.failure.strerror}. Files are unaffected.")
