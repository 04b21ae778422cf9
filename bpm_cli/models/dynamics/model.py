"""A compartment model as the samplers see it."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.lanes import WIDTH
from bpm_cli.errors import InputError
from bpm_cli.files.table import counted
from bpm_cli.integrate.particles.forwards import SIMULATED_STEPS, run_forwards
from bpm_cli.models.base import Model, Request
from bpm_cli.models.capabilities import Guide, Preferences, Separable
from bpm_cli.models.dynamics import faults, sections
from bpm_cli.models.dynamics.forecasts import Forecaster
from bpm_cli.models.dynamics.machine import assemble
from bpm_cli.models.dynamics.process import Population, filter_layout
from bpm_cli.models.dynamics.reading import Data
from bpm_cli.models.dynamics.skeleton import Skeleton
from bpm_cli.models.dynamics.step_size import step_warnings
from bpm_cli.models.dynamics.system import System
from bpm_cli.models.dynamics.twisting import CentralTwist, TwistFinder
from bpm_cli.models.filtering import FilterEstimator
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.paths import Innovations
from bpm_cli.posterior.prediction import Prediction, Predictive, Question
from bpm_cli.posterior.sections import ReportSection
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.search.surface import Approximation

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


class CompartmentModel(Model, Predictive):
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
        self.description = (
            f"Compartment model with {counted(len(system.compartments), 'compartment')} and "
            f"{counted(len(system.flows), 'flow')}: {counted(len(series), 'row')}{groups}, "
            f"{counted(int(series.steps.sum()), 'step')}"
        )
        self.notes = tuple(faults.initial_notes(system, data, self._candidates(_CANDIDATES)))

    @property
    def moves(self) -> int:
        """Flows times steps, with which all work grows."""
        return int(self.data.series.steps.sum()) * len(self.system.flows)

    @property
    def longest_step(self) -> float:
        return float(self.assembled.machine.lengths.max())

    def with_step(self, step: float) -> Self:
        return type(self)(self.space, self.system, replace(self.data, series=replace(self.data.series, step=step)))

    def unit_name(self, index: int) -> str:
        return f"{self.data.group} {self.data.group_names[index]}" if self.separable else self.data.places[index]

    def layout(self, request: Request) -> Layout:
        return filter_layout(self.assembled.machine, request.samples)

    def estimator(self, layout: Layout) -> FilterEstimator:
        return FilterEstimator(self._population(round(layout.samples)))

    def _population(self, samples: int) -> Population:
        return Population(self.assembled, samples, TwistFinder(self.assembled, self._central).at, self._object_to)

    def work(self, layout: Layout) -> float:
        return _CALL_WORK + _PARTICLE_MOVE_WORK * layout.size + _TWIST_MOVE_WORK * self.moves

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
        return Approximation(self.linearised(), work=_LINEARISED_MOVE_WORK * self.moves)

    def guide(self) -> Guide:
        series, smooth = self.data.series, self.system.graph.smooth
        work = _SKELETON_MOVE_WORK * self.moves + _SKELETON_ROW_WORK * len(series)
        skeleton = Approximation(self.skeleton().log_likelihood, work=work, smooth=smooth)
        return Guide(self.linearised(), coarse=(skeleton,), work=_LINEARISED_MOVE_WORK * self.moves, smooth=smooth)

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
        return sections.flow_innovations(system, data, self._untwisted(SIMULATED_STEPS), thetas, states)

    def warnings(self, posterior: Posterior) -> list[str]:
        if not len(posterior.latents):
            return []
        found = faults.misfits(*self._paths(posterior))
        found += self.innovations(posterior).warnings(_FORCED_PATH)
        return found + step_warnings(self, posterior.theta)

    def prior_latents(self, thetas: Floats, generator: np.random.Generator) -> Floats:
        paths = run_forwards(self._untwisted(WIDTH), thetas, np.arange(len(thetas)), generator)
        return paths.swapaxes(0, 1).reshape(len(thetas), -1)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        found = sections.derived(self.system, posterior.theta)
        if len(posterior.latents):
            found += sections.over_time(*self._paths(posterior), generator)
            found += sections.afresh(self.system, self.data, self._untwisted(WIDTH), posterior.theta, generator)
            found.append(self.innovations(posterior).section())
        return found

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        if not len(posterior.latents):
            raise InputError("The run kept no path of the compartments to predict from. Run it for longer.")
        return Forecaster(*self._paths(posterior), generator).predict(question)
