"""Running every chain of every method to a given length, in slices, with checkpoints between them."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from bpm_cli.errors import Interrupted, RunError
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.execution.folder import Folder
from bpm_cli.execution.worker import Outcome, Parcel, Task, advance, advance_parcel
from bpm_cli.samplers.state import Schedule
from bpm_cli.tuning.plan import Plan

Progress = Callable[[str, int, int, int], None]
"""Told a method's name, a chain's number, its iterations done and its iterations in all."""

_SLICE_SECONDS = 1.0
_CHECKPOINT_SECONDS = 10.0
_WORK_WORTH_WORKERS = 4e9


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None
    """Default: every core, once the run is long enough to repay starting workers."""
    scheduler: str | None = None


class Runner:
    def __init__(
        self, plans: list[Plan], chains: int, seed: int, folder: Folder, workers: Workers, progress: Progress
    ) -> None:
        self._plans, self._seed, self._workers, self._progress = plans, seed, workers, progress
        self.checkpoints = {
            (index, chain): Checkpoint(folder, f"method-{index + 1}-chain-{chain + 1}")
            for index in range(len(plans))
            for chain in range(chains)
        }

    def done(self, key: tuple[int, int]) -> int:
        state = self.checkpoints[key].state
        return state.iteration if state else 0

    def run_to(self, schedule: Schedule) -> None:
        def work_left(key: tuple[int, int]) -> float:
            return (schedule.iterations - self.done(key)) * self._plans[key[0]].sampler.work

        waiting = [key for key in self.checkpoints if work_left(key) > 0]
        with ExitStack() as stack:
            stopped = stack.enter_context(_deferred_signals())
            stack.callback(self._save, waiting)
            width, execute = self._executor(stack, sum(map(work_left, waiting)), len(waiting), schedule)
            saved = time.monotonic()
            while left := sorted((key for key in waiting if work_left(key) > 0), key=work_left, reverse=True):
                keys = left[:width]
                states = [self.checkpoints[key].state for key in keys]
                tasks = [
                    Task(*key, self._seed, schedule, state, _SLICE_SECONDS)
                    for key, state in zip(keys, states, strict=True)
                ]
                self._take(keys, execute(tasks), schedule)
                if stopped:
                    raise Interrupted("Interrupted. The chains are checkpointed: go on with --resume.")
                if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                    self._save(waiting)
                    saved = time.monotonic()

    def _take(self, keys: list[tuple[int, int]], outcomes: list[Outcome], schedule: Schedule) -> None:
        for (index, chain), outcome in zip(keys, outcomes, strict=True):
            self.checkpoints[index, chain].add(outcome.state, outcome.draws)
            self._progress(self._plans[index].name, chain, outcome.state.iteration, schedule.iterations)
        for (index, chain), outcome in zip(keys, outcomes, strict=True):
            if outcome.failure:
                where = (
                    f"{self._plans[index].name}, chain {chain + 1}, iteration {outcome.state.iteration + 1}"
                )
                raise RunError(f"{where}: {outcome.failure}")

    def _save(self, keys: list[tuple[int, int]]) -> None:
        for key in keys:
            self.checkpoints[key].save()

    def _executor(
        self, stack: ExitStack, work: float, task_count: int, schedule: Schedule
    ) -> tuple[int, Callable[[list[Task]], list[Outcome]]]:
        jobs = self._workers.jobs or (-1 if work > _WORK_WORTH_WORKERS else 1)
        if jobs == 1 or task_count <= 1:
            return 1, lambda tasks: [advance(self._plans, task) for task in tasks]
        import joblib

        for index in range(len(self._plans)):  # Compile here, once, for the workers to load.
            advance(
                self._plans, Task(index, 0, self._seed, replace(schedule, iterations=1, burn_in=0), None, 0)
            )
        width, parcel = min(joblib.effective_n_jobs(jobs), task_count), Parcel.of(self._plans)
        stack.enter_context(joblib.parallel_config("loky", inner_max_num_threads=1))
        # Copy-on-write, because Numba compiles again for a read-only array.
        parallel = stack.enter_context(joblib.Parallel(width, batch_size=1, mmap_mode="c"))
        return width, lambda tasks: parallel(joblib.delayed(advance_parcel)(parcel, task) for task in tasks)


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM in a list instead of acting on them at once."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, lambda number, _: received.append(number)) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
