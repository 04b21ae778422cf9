"""What a worker does: advance one chain for a slice of time, and hand back its state and new draws.

A worker writes no file and keeps nothing that matters, so it may be on another machine, or die.
"""

import pickle
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bpm_cli.errors import InputError, RunError
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.state import ChainState, Draws, Schedule
from bpm_cli.tuning.plan import Plan


@dataclass(frozen=True)
class Task:
    plan_index: int
    chain: int
    seed: int
    schedule: Schedule
    state: ChainState | None
    seconds: float


@dataclass(frozen=True)
class Outcome:
    progress: tuple[ChainState, Draws] | None
    """None if the chain could not start."""
    failure: str | None = None


def advance(plans: list[Plan], task: Task, interrupted: Callable[[], bool] = lambda: False) -> Outcome:
    deadline, plan = time.monotonic() + task.seconds, plans[task.plan_index]
    chain, failure = None, None
    try:
        name = plan.name, task.chain
        chain = Chain(plan.sampler, plan.proposal, task.schedule, task.seed, name, task.state)
        chain.advance(lambda: time.monotonic() > deadline or interrupted())
    except RunError as error:
        failure = str(error)
    return Outcome((chain.state, chain.take_draws()) if chain else None, failure)


@dataclass(frozen=True)
class Parcel:
    """Plans pickled once, with their arrays apart so that joblib can share the large ones between workers."""

    token: str
    seed: int
    head: bytes
    buffers: list[NDArray[np.uint8]]

    @classmethod
    def of(cls, plans: list[Plan], seed: int) -> "Parcel":
        import cloudpickle

        buffers: list[pickle.PickleBuffer] = []
        try:
            head = cloudpickle.dumps(plans, protocol=5, buffer_callback=buffers.append)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(f"The model cannot be sent to other processes: {error}. Use --jobs 1.") from None
        return cls(uuid.uuid4().hex, seed, head, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers])

    def open(self) -> list[Plan]:
        """The plans, each run for one iteration so that loading its kernels is no chain's CPU time."""
        plans = pickle.loads(self.head, buffers=self.buffers)
        for index in range(len(plans)):
            advance(plans, Task(index, 0, self.seed, Schedule(1, 0), None, 0))
        return plans


_opened: dict[str, list[Plan]] = {}


def advance_parcel(parcel: Parcel, pickled_task: bytes) -> Outcome:
    if parcel.token not in _opened:
        _opened.clear()
        _opened[parcel.token] = parcel.open()
    return advance(_opened[parcel.token], pickle.loads(pickled_task))
