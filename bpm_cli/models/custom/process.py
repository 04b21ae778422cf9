"""A user's `initial`, `transition` and `observation` as a `Process`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import is_jitted
from scipy.special import ndtr

from bpm_cli.arrays import Flags, Floats
from bpm_cli.compiled.jit import kernel
from bpm_cli.integrate.particles.ordering import hilbert_keys
from bpm_cli.integrate.particles.process import Loop, Process, Rows, loop_for
from bpm_cli.integrate.particles.resampling import Particles
from bpm_cli.integrate.particles.system import ParticleSystem
from bpm_cli.models.custom.calls import UserCodeError, UserContractError, as_floats, call, locate_nan, read_only
from bpm_cli.randomness.layout import Layout

Function = Callable[..., Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class UserProcess:
    initial: Function
    transition: Function
    observation: Function
    data: Any
    in_file: Flags
    """Whether each step has a row in the data."""
    uniform: bool
    has_dimension: bool
    """Whether the user's u has an axis before the particles'."""
    state_axes: tuple[int, ...] = ()
    """The shape of one particle's state."""

    @property
    def is_compiled(self) -> bool:
        return all(map(is_jitted, (self.initial, self.transition, self.observation)))

    def split(self, u: Floats) -> tuple[Floats, Floats]:
        """For each step, the particles' numbers as the user sees them, and the uniform that resamples."""
        cells = u.reshape(len(u), len(self.in_file), -1)
        moves = cells[..., :-1].transpose(1, 0, 2) if self.has_dimension else cells[0, :, :-1]
        return read_only(moves.copy()), cells[0, :, -1].copy() if self.uniform else ndtr(cells[0, :, -1])


class _Given(NamedTuple):
    theta: Floats
    data: Any
    in_file: Flags
    states: Floats
    """The particles' states, in the user's shape."""


class UserParticles(ParticleSystem):
    def __init__(self, process: UserProcess, layout: Layout, caller: Function | None = None) -> None:
        """With a `caller`, every call goes through it, even of compiled functions."""
        count, components = round(layout.samples), math.prod(process.state_axes)
        self.keyed = components > 1
        super().__init__(layout, np.array([0, len(process.in_file)]), np.zeros((components, count)))
        self._process, self._is_compiled = process, process.is_compiled and caller is None
        self._states = self.particles.states.reshape(*process.state_axes, count)
        checked = (
            _checked("initial", process.initial, self._states.shape, caller or call),
            _checked("transition", process.transition, self._states.shape, caller or call),
            _checked("observation", process.observation, (count,), caller or call),
        )
        self._python_loop = loop_for(_as_process(*checked, self.keyed, compiled=False))

    def run(self, theta: Floats, u: Floats, rows: Rows, particles: Particles) -> float:
        process = self._process
        given = _Given(read_only(theta), process.data, process.in_file, self._states)
        arguments = given, *process.split(u), rows, particles
        if self._is_compiled:
            loop = _compiled_loop(process.initial, process.transition, process.observation, self.keyed)
            try:
                if (estimate := loop(*arguments)) < math.inf:
                    return estimate
            except Exception:  # The same steps, taken one by one, say which function failed and how.
                self._run_in_python(*arguments)
                raise
        return self._run_in_python(*arguments)

    def _run_in_python(self, *arguments: Any) -> float:
        try:
            return self._python_loop(*arguments)
        except UserCodeError as error:
            if self._process.in_file.all():
                raise
            advice = "Steps that have no row in the data have empty values; time=False leaves such steps out."
            raise type(error)(f"{error} {advice}") from error.__cause__


def _checked(role: str, function: Function, shape: tuple[int, ...], caller: Function) -> Function:
    def checked(*arguments: Any) -> Floats:
        try:
            values = as_floats(role, caller(role, function, *arguments))
            if values.shape != shape:
                raise UserContractError(f"{role} returned shape {values.shape}, but must return {shape}.")
            if _has_nan(values):
                raise locate_nan(role, function, *arguments)
        except UserCodeError as error:
            step = 0 if role == "initial" else arguments[-2]
            raise type(error)(f"at step t = {step}, {error}") from error.__cause__
        return values

    return checked


def _as_process(first: Function, transition: Function, observation: Function, keyed: bool, compiled: bool) -> Process:
    """The user's functions get copies of the states, to do with as they like."""
    store = _store if compiled else _store_checked

    def initial(given: _Given, moves: Floats, row: int, particles: Particles) -> bool:
        return store(first(given.theta, moves[row], given.data), given.states)

    def step(given: _Given, moves: Floats, row: int, particles: Particles) -> bool:
        return store(transition(given.theta, given.states.copy(), moves[row], row, given.data), given.states)

    def log_density(given: _Given, row: int, particles: Particles) -> bool:
        if not given.in_file[row]:
            return True
        # A bootstrap filter resamples at every row, so these are the whole log weights.
        return store(observation(given.theta, given.states.copy(), row, given.data), particles.log_weights)

    def sort_keys(given: _Given, row: int, particles: Particles) -> None:
        store(hilbert_keys(particles.states), particles.keys)

    wrap: Function = numba.njit(inline="always") if compiled else lambda function: function
    return Process(wrap(initial), wrap(step), wrap(log_density), sort_keys=wrap(sort_keys) if keyed else None)


@lru_cache(maxsize=16)
def _compiled_loop(initial: Function, transition: Function, observation: Function, keyed: bool) -> Loop:
    return numba.njit(loop_for(_as_process(initial, transition, observation, keyed, compiled=True)))


def _store_checked(values: Floats, out: Floats) -> bool:
    out[...] = values
    return True


@kernel
def _has_nan(values: Floats) -> bool:
    found = False
    for value in values.ravel():
        found |= math.isnan(value)
    return found


@kernel
def _store(values: Floats, out: Floats) -> bool:
    """Copy the values, unless they have the wrong shape or a NaN."""
    if values.shape != out.shape:
        return False
    origin, target = values.ravel(), out.ravel()
    for index in range(len(target)):
        target[index] = origin[index]
    return not _has_nan(target)
