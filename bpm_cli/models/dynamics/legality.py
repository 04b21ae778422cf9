"""Which simulated paths could be observed."""

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.models.dynamics.reading import Data
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.system import System


def legal_paths(system: System, data: Data, thetas: Floats, states: Floats) -> Flags:
    """For states shaped (states, draws, rows): the finite draws that give every observation legal arguments."""
    simulator = Simulator(system, data.series, thetas)
    is_legal = np.asarray(np.isfinite(states).all(axis=(0, 2)))
    for each in system.observations:
        is_legal &= ~simulator.illegal_arguments(each, states, np.arange(len(data.series))).any(axis=1)
    return is_legal
