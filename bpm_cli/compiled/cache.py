"""Compiled kernels on disk, one file for each kernel, signature and set of frozen values.

A file is named by a digest of all that went into it, and appears whole or not at all. There is no index. So
processes, installs and machines can share the folder without a lock, and deleting from it only costs a compile.
"""

import contextlib
import hashlib
import itertools
import os
import pickle
import secrets
import shutil
import time
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.cpython.hashing  # Gives the linker symbols that a cached kernel may need.
from numba.core import serialize, sigutils
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from bpm_cli.compiled import fingerprints, precompilation

# A generation is what one version of the package compiled for one toolchain and processor.
_GENERATIONS_KEPT = 12  # Enough for a few installs on each of a cluster's kinds of node.
_SECONDS_KEPT = 30 * 24 * 3600
_SECONDS_IN_USE = 24 * 3600
_CHECKSUM_BYTES = 32

# Numba tells functions of one name apart by a serial number. Were every process to count from 1, two closures from
# one factory could be cached under the same symbol, and a process that loaded both would call one for the other.
FunctionIdentity._unique_ids = itertools.count(secrets.randbits(48))


@cache
def folder() -> Path | None:
    """This generation's folder, in the first place that can be written. Without one, each process compiles anew."""
    roots = (
        getattr(numba.config, "CACHE_DIR", ""),
        AppDirs("bpm", False).user_cache_dir,
        Path(__file__).parent / "__pycache__",
    )
    generation = fingerprints.digest(fingerprints.toolchain(), fingerprints.BY_IMPORTS or fingerprints.sources())
    for root in filter(None, roots):
        path = Path(root, "bpm-kernels", generation)
        with contextlib.suppress(OSError):
            is_new = not path.is_dir()
            path.mkdir(parents=True, exist_ok=True)
            os.utime(path)
            if is_new and not fingerprints.BY_IMPORTS:
                prune(path.parent)
            return path
    return None


def prune(root: Path) -> None:
    """Remove the generations that are long unused or too many, but none that was used today."""
    with contextlib.suppress(OSError):  # Another process may be pruning too.
        ages = sorted((time.time() - path.stat().st_mtime, path) for path in root.glob("[0-9a-f]" * 32))
        for rank, (age, path) in enumerate(ages):
            if age > (_SECONDS_KEPT if rank < _GENERATIONS_KEPT else _SECONDS_IN_USE):
                shutil.rmtree(path, ignore_errors=True)


class KernelCache(NullCache):
    """What a Numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def path(self, arguments: tuple[Any, ...]) -> Path | None:
        try:
            key = fingerprints.digest(fingerprints.describe((self._kernel, arguments)))
        except fingerprints.Unknowable:
            return None
        home = folder()
        return home and home / f"{self._kernel.__name__.strip('<>')[:40]}-{key}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        arguments = tuple(sigutils.normalize_signature(sig)[0])
        payload = _read(path := self.path(arguments))
        if payload is None and path and (precompiler := precompilation.active.get()):
            target_context.refresh()  # Once, and not again in each fork.
            precompiler.claim(self._kernel, path)
            if (payload := _read(path)) is not None:
                precompiler.release(path)
        if payload is None or tuple(payload[3].args) != arguments:
            return None
        rtsys.initialize(target_context)  # Loading needs the runtime alone, and not the compiler's slow imports.
        return CompileResult._rebuild(target_context, *payload)

    def save_overload(self, sig: Any, compiled: Any) -> None:
        path = self.path(tuple(sigutils.normalize_signature(sig)[0]))
        holds_addresses = compiled.library.has_dynamic_globals or compiled.lifted
        if path and not holds_addresses and not fingerprints.sources_changed():
            _write(path, serialize.dumps(compiled._reduce()))
        if path and (precompiler := precompilation.active.get()):
            precompiler.release(path)


def _read(path: Path | None) -> Any:
    """None if the file is missing or damaged, or names a user's module that is not there to import."""
    with contextlib.suppress(OSError, ImportError, AttributeError):
        content = path.read_bytes() if path else b""
        if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
            return pickle.loads(content[_CHECKSUM_BYTES:])
    return None


def _write(path: Path, content: bytes) -> None:
    """A full disk costs the next process a compile, and this one nothing."""
    draft = path.with_name(f".{secrets.token_hex(8)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
