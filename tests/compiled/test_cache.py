import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cloudpickle
import numba
import numpy as np
import pytest

import bpm_cli
from bpm_cli.compiled import cache, fingerprints
from bpm_cli.compiled.averages import log_mean_weights
from bpm_cli.compiled.jit import from_source, inline, kernel

INNER = "from bpm_cli.compiled.jit import inline\n@inline\ndef inner(x):\n    return x + {}\n"
OUTER = """
from bpm_cli.compiled.inner import inner
from bpm_cli.compiled.jit import kernel
@kernel
def outer(x):
    return 2 * inner(x)
"""


@pytest.mark.parametrize("key", ["", "imports"])
def test_a_change_to_an_inlined_function_is_seen_with_the_old_cache_in_place(tmp_path, key):
    copy = shutil.copytree(Path(bpm_cli.__file__).parent, tmp_path / "bpm_cli") / "compiled"
    (copy / "outer.py").write_text(OUTER)
    script = "from bpm_cli.compiled.outer import outer; print(outer(1), len(outer.stats.cache_hits))"
    settings = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "BPM_KERNEL_KEY": key}

    def value_and_hits(added):
        (copy / "inner.py").write_text(INNER.format(added))
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings, text=True).split()

    assert [value_and_hits(added) for added in (1, 20, 1)] == [["4", "0"], ["42", "0"], ["4", "1"]]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    return tmp_path


def shifted(by):
    @inline
    def shift(x):
        return x + by[0]

    return kernel(lambda x: shift(x))


def generated(by):
    return kernel(from_source("def shift(x):\n    return x + by[0]", "shift", {"by": by}))


@pytest.mark.parametrize("make", [shifted, generated])
def test_made_kernels_are_cached_by_what_they_freeze(folder, make):
    assert [make(np.array([by]))(1) for by in (1, 2)] == [2, 3]
    again = [make(np.array([by])) for by in (2, 1)]
    assert [each(1) for each in again] == [3, 2]
    assert all(each.stats.cache_hits for each in again)


def test_a_kernel_sent_to_a_worker_keeps_its_place_in_the_cache(folder):
    assert pickle.loads(pickle.dumps(log_mean_weights)) is log_mean_weights
    for made in (shifted((1,)), generated((1,))):
        sent = kernel(cloudpickle.loads(cloudpickle.dumps(made.py_func)))
        assert sent._cache.path(()) == made._cache.path(()) is not None


def test_a_damaged_file_is_compiled_again(folder):
    generated((5,))(1)
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    again = generated((5,))
    assert again(1) == 6 and not again.stats.cache_hits


def test_what_may_change_unseen_is_not_cached(folder):
    assert kernel(lambda: os.O_RDONLY)() == os.O_RDONLY
    assert not list(folder.iterdir())


def test_another_processor_or_version_has_another_folder(monkeypatch):
    here = fingerprints.toolchain()
    codegen = type(fingerprints.cpu_target.target_context.codegen())
    changes = (codegen, "_get_host_cpu_name", lambda _: "other"), (np, "__version__", "0"), (numba, "__version__", "0")
    for change in changes:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert fingerprints.toolchain.__wrapped__() != here


def test_pruning_spares_recent_generations_and_whatever_is_not_one(tmp_path):
    days = {f"{each:032x}": 0.5 for each in range(13)} | {"a" * 32: 2, "b" * 32: 40, "notes": 40}
    for name, age in days.items():
        (tmp_path / name).mkdir()
        os.utime(tmp_path / name, (time.time() - age * 86400,) * 2)
    cache.prune(tmp_path)
    assert days.keys() - {path.name for path in tmp_path.iterdir()} == {"a" * 32, "b" * 32}
