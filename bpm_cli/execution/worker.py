"""What a worker does: advance one chain for a slice of time, and hand back its state and new draws.

A worker writes no file and keeps nothing that matters, so it may be on another machine, or die.
"""

import pickle
import time
import uuid
from dataclasses import dataclass

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from bpm_cli.samplers.chain import Chain, EstimatorError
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
    state: ChainState
    draws: Draws
    failure: str | None = None


def advance(plans: list[Plan], task: Task) -> Outcome:
    deadline, plan = time.monotonic() + task.seconds, plans[task.plan_index]
    chain = Chain(plan.sampler, plan.proposal, task.schedule, task.seed, (plan.name, task.chain), task.state)
    try:
        chain.advance(lambda: time.monotonic() > deadline)
    except EstimatorError as error:
        return Outcome(chain.state, chain.take_draws(), str(error))
    return Outcome(chain.state, chain.take_draws())


@dataclass(frozen=True)
class Parcel:
    """Plans pickled once, with their arrays apart so that joblib can share the large ones between workers."""

    token: str
    head: bytes
    buffers: list[NDArray[np.uint8]]

    @classmethod
    def of(cls, plans: list[Plan]) -> "Parcel":
        buffers: list[pickle.PickleBuffer] = []
        head = cloudpickle.dumps(plans, protocol=5, buffer_callback=buffers.append)
        return cls(uuid.uuid4().hex, head, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers])


_opened: dict[str, list[Plan]] = {}


def advance_parcel(parcel: Parcel, task: Task) -> Outcome:
    if parcel.token not in _opened:
        _opened.clear()
        _opened[parcel.token] = pickle.loads(parcel.head, buffers=parcel.buffers)
    return advance(_opened[parcel.token], task)
