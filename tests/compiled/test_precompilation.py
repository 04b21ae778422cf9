import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, psutil, time
import numpy as np
from numba.core import event
from bpm_cli.compiled.precompilation import precompiling
from bpm_cli.compiled.cache import folder
from bpm_cli.compiled.jit import kernel

@kernel
def fill(out) -> None:
    out[0] = 3.0

@kernel
def double(out) -> float:
    return 2 * out[0]

def work():
    fill(out := np.zeros(1))
    return double(out)

class Slow(event.Listener):
    # Holds this process inside its first compile until the fork has passed over that kernel and made the next.
    def on_start(self, _):
        deadline = time.monotonic() + 60
        while os.getpid() == main and not list(folder().glob("double-*")) and time.monotonic() < deadline:
            time.sleep(0.02)
    def on_end(self, _): ...

np.ones(150_000_000)  # A peak of over a gigabyte that has passed, such as one inherited from a notebook.
main = os.getpid()
event.register("numba:compile", Slow())
with precompiling([lambda: 1 / 0, lambda: print("unseen", flush=True), work], 2, lambda: print("compiling")):
    print(work(), len(fill.stats.cache_hits), len(double.stats.cache_hits))
print(psutil.Process().children())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_fork_compiles_the_next_kernel_and_a_warm_start_says_nothing(tmp_path):
    def printed():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "BPM_KERNEL_KEY": ""}
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True).splitlines()

    assert printed() == ["compiling", "6.0 0 1", "[]"]
    assert printed() == ["6.0 1 1", "[]"]
