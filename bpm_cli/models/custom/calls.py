"""Calling a user's functions: what they may not change, and what the user reads when one fails."""

import contextlib
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from bpm_cli.arrays import Floats
from bpm_cli.errors import RunError

_PACKAGE = str(Path(__file__).parents[2])
_READ_ONLY_HINT = (
    "theta, u and data are read-only, because the chain uses them again. "
    "Write `v = u * 2` and not `u *= 2`, or work on a copy."
)


class UserCodeError(RunError):
    """A user's function raised, or returned the wrong thing. Whoever chose theta adds it to the message."""


class UserContractError(UserCodeError):
    """A result of the wrong shape or type, or a write to a read-only array: wrong whatever theta is."""


class UserArithmeticError(UserCodeError, ArithmeticError):
    """A NaN, an overflow or a division by zero, which even a sound model may meet at a wild theta."""


def read_only(array: Floats) -> Floats:
    view = array.view()
    view.setflags(write=False)
    return view


def plain(function: Callable[..., Any]) -> Callable[..., Any]:
    """The Python function behind a Numba one."""
    return function.py_func if is_jitted(function) else function  # type: ignore[attr-defined]


def own_traceback(error: BaseException) -> str:
    """The traceback without this package's frames."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(_PACKAGE)]
    return "".join(report.format()).rstrip()


def call(role: str, function: Any, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        failure = error
    if is_jitted(function):
        # Compiled code leaves no traceback, so see whether Python fails on the same arguments.
        replayed = _replay(function, arguments)
        if replayed is None or not (type(replayed) is type(failure) or isinstance(failure, NumbaError)):
            code = plain(function).__code__
            # Numba refuses a write to a read-only array while compiling, not always in so many words.
            hint = "" if function.signatures else f"\nIt did not compile. One cause: {_READ_ONLY_HINT}"
            raise _kind(failure)(
                f"{role} failed under Numba ({code.co_filename}, line {code.co_firstlineno}).\n"
                f"{type(failure).__name__}: {failure}{hint}"
            ) from failure
        failure = replayed
    raise _raised(role, failure) from failure


def call_checked(role: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """`call`, after a slow pass in Python for what Numba lets by: bad indices and forbidden writes."""
    failure = _replay(function, arguments) if is_jitted(function) else None
    overran = isinstance(failure, IndexError) and "out of" in str(failure)
    if failure is not None and (overran or _wrote_read_only(failure)):
        raise _raised(role, failure) from failure
    return call(role, function, *arguments)


def _replay(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Exception | None:
    try:
        with np.errstate(all="ignore"):
            plain(function)(*arguments)
    except Exception as error:
        return error
    return None


def _wrote_read_only(error: BaseException) -> bool:
    return isinstance(error, ValueError) and "read-only" in str(error)


def _kind(error: BaseException) -> type[UserCodeError]:
    if _wrote_read_only(error):
        return UserContractError
    return UserArithmeticError if isinstance(error, ArithmeticError) else UserCodeError


def _raised(role: str, error: BaseException) -> UserCodeError:
    hint = f"\n{_READ_ONLY_HINT}" if _wrote_read_only(error) else ""
    return _kind(error)(f"{role} raised an exception.\n{own_traceback(error)}{hint}")


def as_floats(role: str, value: Any) -> Floats:
    """What a function returned, as real numbers."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.c_contiguous:
        return value
    with contextlib.suppress(ValueError, TypeError):
        array = np.asarray(value)
        if array.dtype.kind in "fiub":
            return array.astype(np.float64, order="C", copy=False)
    raise UserContractError(f"{role} must return real numbers, but returned {value!r:.80}.")


def locate_nan(role: str, function: Callable[..., Any], *arguments: Any) -> UserCodeError:
    """The error for a NaN that this call returned, with the line that made it if NumPy can tell."""
    message = f"{role} returned NaN. Where the likelihood is zero, its log should be -inf."
    try:
        with np.errstate(all="ignore", invalid="raise"):
            plain(function)(*arguments)
    except (FloatingPointError, ValueError) as error:  # The `math` module raises the second.
        return UserArithmeticError(f"{message} The first invalid operation was here.\n{own_traceback(error)}")
    except Exception:  # Not every Numba function runs in Python, and the NaN is the finding either way.
        pass
    return UserArithmeticError(message)
