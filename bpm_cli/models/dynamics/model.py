"""A dynamics model with noise in its states, as the samplers see it."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from bpm_cli.arrays import Flags, Floats
from bpm_cli.compiled.lanes import WIDTH, padded
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, counted
from bpm_cli.integrate.particles.forwards import SIMULATED_STEPS, run_forwards
from bpm_cli.models.base import Model, Request
from bpm_cli.models.capabilities import Guide, Preferences, Separable
from bpm_cli.models.dynamics import faults, sections
from bpm_cli.models.dynamics.forecasts import Forecaster
from bpm_cli.models.dynamics.legality import legal_paths
from bpm_cli.models.dynamics.machine import assemble
from bpm_cli.models.dynamics.parameters import population_of
from bpm_cli.models.dynamics.process import Population, filter_layout
from bpm_cli.models.dynamics.reading import Data
from bpm_cli.models.dynamics.simulation import replicated
from bpm_cli.models.dynamics.skeleton import Skeleton
from bpm_cli.models.dynamics.step_size import step_warnings
from bpm_cli.models.dynamics.steps import STEP
from bpm_cli.models.dynamics.subjects import own_fits
from bpm_cli.models.dynamics.system import System
from bpm_cli.models.dynamics.transition import noisy_states
from bpm_cli.models.dynamics.twisting import CentralTwist, TwistFinder
from bpm_cli.models.filtering import FilterEstimator
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.paths import Innovations
from bpm_cli.posterior.prediction import Prediction, Predictive, Question, Replicable
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.search.surface import Approximation
from bpm_cli.sections import ReportSection

_CANDIDATES = 400
"""Draws from the prior at which the initial state is checked."""
_SKELETON_MOVE_WORK = 70.0
"""The nanoseconds of one flow in one step of the skeleton."""
_SKELETON_ROW_WORK = 250.0
"""The same for scoring one row."""
_LINEARISED_MOVE_WORK = 170.0
"""The same for one flow in one step of the Kalman filter."""
_CALL_WORK = 12_000.0
"""The same for a call of the filter."""
_PARTICLE_MOVE_WORK = 28.0
"""The same for one flow in one step of one particle."""
_TWIST_MOVE_WORK = 550.0
"""The same for one flow in one step of finding the twist."""
_ODE_WORK = 600.0
"""The same for one instruction of an ODE that eight particles solve across a step."""
_CLOSED_FORM_SHARE = 0.1
"""Of that, if the ODE is linear."""
_ROUGH_SHARE = 0.5
"""Of that, at the tolerance of an approximation."""
_FIRST_PROBE = 32, 2e7
"""The most particles and work with which a live path is sought."""
_LAST_PROBE = 1024, 1e9
"""The same for a second try, before the data are refused."""
_NEGLIGIBLE = 30.0
"""An illegal rate is an error, unless the approximate log posterior there is this far below that at the centre."""
_MOST_NUMBERS = 2**22
"""That one run of a simulation may draw. A longer series takes its particles in batches."""
_FORCED_PATH = (
    "Either the chains are at a false mode, which other starts or narrower priors would show, or the model lacks "
    "something: more noise in model.observe, a rate that changes, or an unknown initial state."
)


def _parts(system: System) -> str:
    flows = [counted(len(system.compartments), "compartment"), counted(len(system.flows), "flow")]
    parts = flows if system.compartments else []
    if system.reals:
        parts.append(counted(len(system.reals), "real state"))
    if system.varying:
        parts.append(counted(len(system.varying), "varying parameter"))
    listed = f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]
    return f"{'Compartment' if system.compartments else 'Dynamic'} model with {listed}"


class CompartmentModel(Model, Predictive, Replicable):
    preferences = Preferences(least_samples=WIDTH)
    reports_evidence = forecasts = True
    checked_at_mode = "At the approximate mode, the rates are legal and the filter reaches every row."

    def __init__(self, space: ParameterSpace, system: System, data: Data) -> None:
        self.space, self.system, self.data, series = space, system, data, data.series
        self.assembled, self._floor = assemble(system, series, space.start()), -math.inf
        self._central: CentralTwist | None = None
        self.latent_size = len(system.states) * len(series)
        self.unit, self.separable = ("group", Separable()) if series.group_count > 1 else ("row", None)
        groups = f" in {series.group_count:,} groups" if self.separable else ""
        sizes = f"{counted(len(series), 'row')}{groups}, {counted(int(series.steps.sum()), 'step')}"
        self.description = f"{_parts(system)}: {sizes}"
        self.notes = tuple(faults.initial_notes(system, data, self._candidates(_CANDIDATES)))

    @property
    def moves(self) -> int:
        """The flows, noises and updates of all the steps, with which all work grows."""
        machine = self.assembled.machine
        in_a_step = len(machine.flows) + int(machine.drawn[STEP].sum()) + len(machine.updates)
        return int(self.data.series.steps.sum()) * in_a_step

    @property
    def is_discrete(self) -> bool:
        """Whether a state has a `next`, so that the step is part of the model and no approximation."""
        return any(state.next for state in self.system.reals)

    @property
    def longest_step(self) -> float:
        machine = self.assembled.machine
        return float(machine.lengths[machine.stages == STEP].max())

    def with_step(self, step: float) -> Self:
        return type(self)(self.space, self.system, replace(self.data, series=replace(self.data.series, step=step)))

    def reported(self, thetas: Floats) -> Floats:
        return population_of(self.system).reported(thetas) if self.system.varying else thetas

    def unit_name(self, index: int) -> str:
        return f"{self.data.group} {self.data.group_names[index]}" if self.separable else self.data.places[index]

    def layout(self, request: Request) -> Layout:
        return filter_layout(self.assembled.machine, request.samples)

    def estimator(self, layout: Layout) -> FilterEstimator:
        return FilterEstimator(self._population(round(layout.samples)))

    def _population(self, samples: int) -> Population:
        return Population(self.assembled, samples, TwistFinder(self.assembled, self._central).at, self._object_to)

    def work(self, layout: Layout) -> float:
        lane_blocks = padded(round(layout.samples)) // WIDTH
        particles = lane_blocks * (_PARTICLE_MOVE_WORK * WIDTH * self.moves + self._ode_work())
        return _CALL_WORK + particles + _TWIST_MOVE_WORK * self.moves + self._linearised_ode_work()

    def _ode_work(self) -> float:
        """Of all the steps, for eight lanes."""
        ode = self.assembled.machine.ode
        instructions = len(ode.code) + 4 * len(ode.states)
        share = _CLOSED_FORM_SHARE if ode.is_linear else 1.0
        return _ODE_WORK * share * instructions * int(self.data.series.steps.sum())

    def _linearised_ode_work(self) -> float:
        return _ROUGH_SHARE * self._ode_work() * (padded(self.assembled.machine.tracked + 1) // WIDTH)

    def scratch_bytes(self, layout: Layout) -> float:
        traced = layout.samples * (self.latent_size + len(self.data.series) + len(self.assembled.numbers))
        return 8.0 * (traced + layout.size)

    def skeleton(self) -> Skeleton:
        """The cheapest approximation. Its peak is broad and near the truth, and it can read the first rows alone."""
        return Skeleton(self.assembled)

    def linearised(self) -> Callable[[Floats], float]:
        """The extended Kalman filter's log likelihood, in one pass. It is close near the mode, and has false peaks."""
        return TwistFinder(self.assembled).log_likelihood

    def _candidates(self, count: int) -> Floats:
        """Thetas from the prior, or around its middle if it is improper. They are the same for every seed."""
        space, generator = self.space, generator_for(0, "candidates")
        if not space.improper():
            return np.vstack([space.start(), space.draw(generator, count - 1)])
        steps = np.linspace(0, 3, count)[:, np.newaxis] * generator.standard_normal((count, len(space)))
        return space.constrain_many(space.unconstrain(space.start()) + steps)[0]

    def _height(self, finder: TwistFinder, theta: Floats) -> float:
        return finder.log_likelihood(theta) + self.space.constrain(self.space.unconstrain(theta))[1]

    def surrogate(self) -> Approximation:
        return Approximation(self.linearised(), work=_LINEARISED_MOVE_WORK * self.moves + self._linearised_ode_work())

    def guide(self) -> Guide:
        series, smooth = self.data.series, self.system.graph.smooth
        work = _SKELETON_MOVE_WORK * self.moves + _SKELETON_ROW_WORK * len(series) + _ROUGH_SHARE * self._ode_work()
        skeleton = Approximation(self.skeleton().log_likelihood, work=work, smooth=smooth)
        kalman = replace(self.surrogate(), smooth=smooth)
        return Guide.of(kalman, coarse=(skeleton,))

    def centred_at(self, theta: Floats, outlying: Sequence[Floats] = ()) -> Self:
        centred, finder = copy.copy(self), TwistFinder(self.assembled)
        centred._floor = self._height(finder, theta) - _NEGLIGIBLE
        centred._central = finder.central(theta)
        self._probe(theta)
        return centred

    def _probe(self, theta: Floats) -> None:
        """Refuse a model that is illegal at a likely theta, or that cannot make the data there."""
        generator, least = generator_for(0, "probe"), self.work(self.layout(Request(WIDTH)))
        for most, budget in _FIRST_PROBE, _LAST_PROBE:
            population = self._population(int(np.clip(WIDTH * budget / least, WIDTH, most)))
            estimator, u = FilterEstimator(population), Source(population.layout).draw(generator)
            if estimator(theta, u) > -math.inf:
                states = estimator.latent(theta, u, generator).reshape(len(self.system.states), 1, -1)
                for fault in faults.misfits(self.system, self.data, theta[np.newaxis], states, hopeless=True):
                    raise InputError(fault)
                return
        faults.refuse_unreachable(self.system, self.data, theta, *population.last_stand(theta, u))

    def _object_to(self, theta: Floats, point: int, states: Floats) -> None:
        if not self._height(TwistFinder(self.assembled), theta) < self._floor:
            faults.refuse_illegal(self.system, self.data.series, theta, point, states)

    def _paths(self, posterior: Posterior) -> tuple[System, Data, Floats, Floats]:
        states = posterior.latents.reshape(len(posterior.latents), len(self.system.states), len(self.data.series))
        return self.system, self.data, posterior.latent_theta, states.transpose(1, 0, 2)

    def _untwisted(self, samples: int) -> Population:
        lane_blocks = max(_MOST_NUMBERS // self.layout(Request(WIDTH)).size, 1)
        return Population(self.assembled, min(samples, WIDTH * lane_blocks))

    def innovations(self, posterior: Posterior) -> Innovations:
        system, data, thetas, states = self._paths(posterior)
        return sections.path_innovations(system, data, self._untwisted(SIMULATED_STEPS), thetas, states)

    def warnings(self, posterior: Posterior) -> list[str]:
        if not len(posterior.latents):
            return []
        found = faults.misfits(*self._paths(posterior))
        if noisy_states(self.system):
            found += self.innovations(posterior).warnings(_FORCED_PATH)
        if not self.is_discrete:
            found += step_warnings(self, posterior.theta)
        return found

    def prior_latents(self, thetas: Floats, generator: np.random.Generator) -> Floats:
        paths = run_forwards(self._untwisted(WIDTH), thetas, np.arange(len(thetas)), generator)
        return paths.swapaxes(0, 1).reshape(len(thetas), -1)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        found = sections.derived(self.system, posterior.theta)
        if len(posterior.latents):
            found += sections.over_time(*self._paths(posterior), generator)
            if self.system.varying:
                found += own_fits(*self._paths(posterior))
            found += sections.afresh(self.system, self.data, self._untwisted(WIDTH), posterior.theta, generator)
            if noisy_states(self.system):
                found.append(self.innovations(posterior).section())
        return found

    def legal_draws(self, prior: Posterior) -> Flags:
        return legal_paths(*self._paths(prior))

    def replicate(
        self,
        table: Table,
        values: Floats,
        generator: np.random.Generator,
        latents: Floats | None = None,
    ) -> pd.DataFrame:
        return replicated(self.system, self.data, table, values, generator)

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        if not len(posterior.latents):
            raise InputError("The run kept no path of the states to predict from. Run it for longer.")
        if self.system.varying and question.effects != "fitted":
            raise InputError(f"--effects {question.effects} is not supported in a model with noise. Leave it out.")
        return Forecaster(*self._paths(posterior), generator).predict(question)
