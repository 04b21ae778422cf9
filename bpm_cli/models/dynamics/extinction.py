"""Which compartments cannot all be empty while the data go on.

While few cases are reported, particles that have died out fit best and would crowd out the others, and no quadratic
guess at the later rows shows the cliff. Only the twisting function reads this, so a mistake here adds noise
but no bias.
"""

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.series import SteppedSeries
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.system import Observation, System

_SILENT = 1e-3
"""A mean below this is only the constant that is added to keep a density above zero."""
_COST_OF_A_CASE = 3.0
"""In log likelihood. A later case costs a silent particle at least 7, and a live one some of that."""
_LARGEST_COST = 30.0
"""Of all later cases together. At this cost a particle that has died out is as good as never resampled."""
_MOST_ORDERS = 8
"""In how many orders compartments are dropped from a set, each of which may leave another least set."""
_MOST_ROWS = 200
"""At which the rates are tried."""


def carriers(system: System, series: SteppedSeries, theta: Floats) -> dict[tuple[str, ...], Floats]:
    """Each set of compartments that must not empty, and what that would cost in the time up to each row."""
    costs: dict[tuple[str, ...], Floats] = {}
    for observation in system.observations if system.compartments and not system.deterministic else []:
        if DISTRIBUTIONS[observation.distribution].counts:
            so_far = np.nancumsum(series.columns[observation.column])
            later = so_far[series.edges[1:] - 1][series.groups] - so_far
            for names in _Silence(system, series, theta, observation).least_sets():
                costs[names] = np.minimum(costs.get(names, 0.0) + _COST_OF_A_CASE * later, _LARGEST_COST)
    return costs


class _Silence:
    """Finds sets of compartments that stay empty once they are, and then leave a column with nothing to count."""

    def __init__(self, system: System, series: SteppedSeries, theta: Floats, observation: Observation) -> None:
        self._system, self._mean = system, observation.mean
        self._simulator = Simulator(system, series, theta[np.newaxis])
        self._rows = np.arange(len(series))[:: -(-len(series) // _MOST_ROWS)]

    def least_sets(self) -> list[tuple[str, ...]]:
        largest = self._staying_empty(tuple(self._system.compartments))
        found = set()
        for first in range(min(len(largest), _MOST_ORDERS) if self._is_silent(largest) else 0):
            kept = largest
            for name in largest[first:] + largest[:first]:
                fewer = self._staying_empty(tuple(other for other in kept if other != name)) if name in kept else kept
                kept = fewer if fewer != kept and self._is_silent(fewer) else kept
            found.add(kept)
        return sorted(found)

    def _states(self, empty: tuple[str, ...]) -> Floats:
        """With many heads in every other compartment, and in each flow that can then move any."""
        system = self._system
        states = np.zeros((len(system.states), 1, len(self._rows)))
        states[[index for index, name in enumerate(system.compartments) if name not in empty]] = 100.0
        states[len(system.compartments) : len(system.lasting)] = 1.0
        rates = self._simulator.values([flow.rate for flow in system.flows], states, self._rows)
        for counts, flow, rate in zip(states[len(system.lasting) :], system.flows, rates, strict=True):
            counts[:] = 100.0 * (flow.source not in empty and (rate > 0).any())
        return states

    def _staying_empty(self, empty: tuple[str, ...]) -> tuple[str, ...]:
        counts = self._states(empty)[len(self._system.lasting) :]
        filled = {flow.target for flow, count in zip(self._system.flows, counts, strict=True) if count.any()}
        kept = tuple(name for name in empty if name not in filled)
        return kept if kept == empty else self._staying_empty(kept)

    def _is_silent(self, empty: tuple[str, ...]) -> bool:
        return not (self._simulator.values([self._mean], self._states(empty), self._rows) > _SILENT).any()
