import gc
import os
import signal
import sys
from typing import NamedTuple

import pytest

# Two test processes share two cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# As the command does: imports and the compiler make millions of objects that are not garbage.
gc.set_threshold(200_000)


@pytest.fixture(scope="session", autouse=True)
def no_idle_core():
    """The other core is running tests, so forks that precompile would only slow it. Child processes still fork."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bpm_cli.compiled.precompilation._MOST_FORKS", 0)
        yield


class Done(NamedTuple):
    status: int
    output: str
    errors: str


@pytest.fixture
def bpm(tmp_path, monkeypatch, capsys):
    """The command, run in an empty folder, in this process so that the imports are paid for once."""
    from bpm_cli.cli import main

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["bpm", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Done(stop.value.code, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """The table in a file of this text or these bytes."""
    from bpm_cli.files.reader import read_table
    from bpm_cli.spec.data import DataSpec

    def read(content, **options):
        path = tmp_path_factory.mktemp("table") / "d.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, DataSpec(**options))

    return read
