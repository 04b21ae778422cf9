"""Running every chain of every method to a given length, in slices, with checkpoints between them.

The clock decides where slices end and where they run, but no draw depends on either.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from bpm_cli.errors import InputError, RunError
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.execution.folder import Folder
from bpm_cli.execution.pools import LocalPool, Pool
from bpm_cli.execution.signals import Signals
from bpm_cli.execution.worker import Outcome, Parcel, Task, advance
from bpm_cli.samplers.state import Schedule
from bpm_cli.tuning.plan import Plan

if TYPE_CHECKING:
    from distributed import Client

SLICE_SECONDS = 1.0
"""How long a chain runs before it reports, which keeps the progress fresh at little cost."""
CHECKPOINT_SECONDS = 15.0
"""The most work that a killed run loses."""
_LONGEST_SLICE_SECONDS = 10.0
"""Under the time between checkpoints."""
_BYTES_PER_SLICE_SECOND = 4e6
"""A large u takes time to copy and send, which a longer slice repays."""
_SECONDS_WORTH_WORKERS = 4.0
"""Of CPU time. A shorter run would be over before its workers had imported the package."""

Key = tuple[int, int]
"""A method's index and a chain's."""


@dataclass(frozen=True)
class Outlook:
    """How far all the chains together are towards the present length."""

    done: int
    total: int
    seconds_left: float
    """On the clock."""


class Observer(Protocol):
    def note(self, text: str) -> None: ...

    def progress(self, method: str, chain: int, done: int, total: int) -> None: ...

    def outlook(self, outlook: Outlook) -> None: ...


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None
    """-1 is every core. Default: every core, once the run is long enough to repay starting workers."""
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and not (isinstance(self.jobs, int) and (self.jobs > 0 or self.jobs == -1)):
            raise InputError(f"--jobs must be 1 or more, or -1 for every core, not {self.jobs!r}.")
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("--scheduler is empty. Give an address, such as tcp://HOST:8786.")

    @contextmanager
    def client(self) -> Iterator["Client | None"]:
        """The connection to the scheduler, if there is one."""
        if self.scheduler is None:
            yield None
            return
        try:
            from bpm_cli.execution.cluster import connect
        except ImportError as error:
            raise InputError(f"--scheduler needs Dask ({error}). Install it with: pip install distributed") from None
        with closing(connect(self.scheduler)) as client:
            yield client


@dataclass(eq=False)
class Runner:
    plans: list[Plan]
    seed: int
    checkpoints: dict[Key, Checkpoint]
    folder: Folder | None
    """None keeps the chains in memory alone."""
    jobs: int | None
    client: "Client | None"
    signals: Signals
    observer: Observer
    stack: ExitStack
    """Closes the workers, which serve every `run_to`."""
    _pool: Pool | None = None

    def __post_init__(self) -> None:
        self._saved = time.monotonic()

    def run_to(self, schedule: Schedule) -> None:
        """May leave the latest progress unsaved, whether it returns or raises."""
        for key in self.checkpoints:
            self._report(key, schedule)
        began, spent_before = time.monotonic(), self._cpu_seconds()
        while left := self._seconds_left(schedule):
            if (spent := self._cpu_seconds() - spent_before) > 0:
                seconds = sum(left.values()) * (time.monotonic() - began) / spent
                done = sum(checkpoint.done for checkpoint in self.checkpoints.values())
                self.observer.outlook(Outlook(done, schedule.iterations * len(self.checkpoints), seconds))
            self._pool = self._pool or self._pool_for(left)
            if self._pool is None:
                task = self._tasks(left, schedule, 1, SLICE_SECONDS)[0]
                with self.signals.deferred():
                    self._take([task], [advance(self.plans, task, lambda: self.signals.count > 0)])
            else:
                tasks = self._tasks(left, schedule, self._pool.width(), SLICE_SECONDS * self._pool.slice_factor)
                self._take(tasks, self._pool.run(tasks))
            if time.monotonic() - self._saved > CHECKPOINT_SECONDS:
                self.save()
        # The diagnostics come next, which may take long and are the likeliest thing to exhaust the memory.
        if time.monotonic() - self._saved > CHECKPOINT_SECONDS / 10:
            self.save()

    def save(self) -> None:
        if self.folder is not None:
            with self.signals.deferred():
                for checkpoint in self.checkpoints.values():
                    checkpoint.save(self.folder)
        self._saved = time.monotonic()

    def _cpu_seconds(self) -> float:
        return sum(each.state.cpu_seconds for each in self.checkpoints.values() if each.state)

    def _seconds_left(self, schedule: Schedule) -> dict[Key, float]:
        """For each unfinished chain, at its method's measured pace, or else at the declared one."""
        paces = [plan.sampler.work * 1e-9 for plan in self.plans]
        for (index, _), checkpoint in self.checkpoints.items():
            if (state := checkpoint.state) and state.iteration and state.cpu_seconds:
                paces[index] = state.cpu_seconds / state.iteration
        return {
            key: (schedule.iterations - checkpoint.done) * paces[key[0]]
            for key, checkpoint in self.checkpoints.items()
            if checkpoint.done < schedule.iterations
        }

    def _tasks(self, left: dict[Key, float], schedule: Schedule, width: int, seconds: float) -> list[Task]:
        """A slice's worth for each worker. The chains with most to do go first, so that all end together."""
        keys = sorted(left, key=left.__getitem__, reverse=True)
        largest = max(8 * self.plans[index].sampler.source.layout.size for index, _ in keys[:width])
        seconds = min(seconds * (1 + largest / _BYTES_PER_SLICE_SECOND), _LONGEST_SLICE_SECONDS)
        tasks, slices = [], 0.0
        for key in keys:
            state = self.checkpoints[key].state
            tasks.append(Task(*key, self.seed, schedule, state, seconds))
            # A declared pace may be far too hopeful, which must not put off the next checkpoint.
            measured = state or self.checkpoints[key[0], 0].state
            slices += min(left[key] / seconds, 1) if measured else 1
            if slices >= width:
                break
        return tasks

    def _take(self, tasks: list[Task], outcomes: list[Outcome]) -> None:
        failures = []
        for task, outcome in zip(tasks, outcomes, strict=True):
            key = task.plan_index, task.chain
            if outcome.progress:
                self.checkpoints[key].add(*outcome.progress, task.schedule.iterations)
                self._report(key, task.schedule)
            if outcome.failure:
                name, iteration = self.plans[task.plan_index].name, self.checkpoints[key].done + 1
                failures.append(f"{name}, chain {task.chain + 1}, iteration {iteration}: {outcome.failure}")
        if failures:
            raise RunError(failures[0])

    def _report(self, key: Key, schedule: Schedule) -> None:
        self.observer.progress(self.plans[key[0]].name, key[1], self.checkpoints[key].done, schedule.iterations)

    def _pool_for(self, left: dict[Key, float]) -> Pool | None:
        if self.client is not None:
            from bpm_cli.execution.cluster import ClusterPool

            most = None if self.jobs == -1 else self.jobs
            return ClusterPool(self.client, Parcel.of(self.plans, self.seed), most, self.observer.note, self.stack)
        too_short = self.jobs is None and sum(left.values()) < _SECONDS_WORTH_WORKERS
        if self.jobs == 1 or len(left) == 1 or too_short:
            return None
        import joblib

        if (width := min(joblib.effective_n_jobs(self.jobs or -1), len(self.checkpoints))) == 1:
            return None
        try:
            return LocalPool(Parcel.of(self.plans, self.seed), width, self.stack)
        except InputError as error:
            if self.jobs is not None:
                raise
            self.jobs = 1
            self.observer.note(f"The chains run in this one process. {error}")
            return None
