"""Problems run in worker processes, so that one which hangs or crashes in compiled code costs its own row alone."""

import multiprocessing
import resource
import signal
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from threadpoolctl import threadpool_limits

from calibration.sweeps import verdicts
from calibration.sweeps.fitting import Task, judge


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        self.process.start()
        theirs.close()

    def begin(self, task: Task) -> None:
        self.task = task
        self.connection.send(task)

    def row(self) -> dict[str, Any]:
        try:
            return self.connection.recv()
        except (EOFError, ConnectionError):
            self.process.join()
        row = {"kind": self.task.kind, "problem": self.task.number}
        if self.process.exitcode == -signal.SIGXCPU:
            return row | {"verdict": verdicts.STALLED, "note": "In compiled code.", "cpu_seconds": self.task.limit}
        return row | {"verdict": verdicts.CRASHED, "note": f"Its process ended with {self.process.exitcode}."}

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


def _serve(connection: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # A broken connection means that the command has been stopped.
    with threadpool_limits(1), suppress(EOFError, ConnectionError):
        while True:
            connection.send(judge(connection.recv()))


def run(tasks: Iterable[Task], jobs: int) -> Iterator[dict[str, Any]]:
    """Each task's row, as it finishes."""
    waiting = deque(tasks)
    busy: dict[Any, _Worker] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                worker = _Worker()
                busy[worker.connection] = worker
                worker.begin(waiting.popleft())
            for connection in wait(list(busy)):
                worker = busy[connection]
                row = worker.row()
                if waiting and worker.process.is_alive():
                    worker.begin(waiting.popleft())
                else:
                    busy.pop(connection).end()
                yield row
    finally:
        for worker in busy.values():
            worker.end()
