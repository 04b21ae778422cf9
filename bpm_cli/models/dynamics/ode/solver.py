"""Solving an ODE in place in a table of registers, by whichever method suits it."""

from typing import Any

from bpm_cli.arrays import Floats
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_kernel, bare_pasted
from bpm_cli.compiled.lanes import WIDTH, load, store
from bpm_cli.expressions.program import run
from bpm_cli.models.dynamics.ode.adaptive import move_by_steps
from bpm_cli.models.dynamics.ode.arrays import Ode, Scratch
from bpm_cli.models.dynamics.ode.linear import move_linear, move_scalar


@bare_kernel
def solve(ode: Ode, registers: Floats, inputs: Floats, length: float, scratch: Scratch) -> None:
    """Move every column on by this length of time, given the inputs at its start. One that fails becomes NaN."""
    run(ode.held_code, registers, inputs)
    store(scratch.lengths, (0,), lanes.spread(length))
    for column in range(0, registers.shape[1], WIDTH):
        store(registers, (ode.elapsed, column), lanes.spread(0.0))
        store(scratch.steps, (0,), lanes.spread(0.0))
        advance(ode, registers, column, scratch)


@bare_pasted
def advance(ode: Ode, registers: Floats, column: Any, scratch: Scratch) -> None:
    """Move eight columns on, each by its own one of `scratch.lengths`, once `ode.held_code` has run."""
    if ode.is_linear and len(ode.states) == 1:
        move_scalar(ode, registers, column, load(scratch.lengths, (0,)))
    elif not (ode.is_linear and move_linear(ode, registers, column, scratch)):
        move_by_steps(ode, registers, column, scratch)
