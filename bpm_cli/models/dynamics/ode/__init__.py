"""The ODE solver. It follows the instructions of `expressions.program`, so that a new model compiles nothing.

`equations` turns a system's derivatives into arrays, and `solver` moves eight lanes of states at a time. A small linear
system goes by its closed form (`linear`), and any other by steps that control their error (`adaptive`).
"""

from bpm_cli.models.dynamics.ode.arrays import Ode, Scratch, scratch_for
from bpm_cli.models.dynamics.ode.equations import build_ode
from bpm_cli.models.dynamics.ode.solver import solve

__all__ = ["Ode", "Scratch", "build_ode", "scratch_for", "solve"]
