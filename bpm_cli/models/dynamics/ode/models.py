"""Dynamics without noise, as the samplers see them: an exact likelihood, or with `varying` an integral over groups."""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.compiled.lanes import WIDTH
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, counted
from bpm_cli.integrate.vector.target import Groups, Point
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Preferences
from bpm_cli.models.dynamics import faults, sections, subjects
from bpm_cli.models.dynamics.legality import legal_paths
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.ode import failures
from bpm_cli.models.dynamics.ode.courses import Courses, log_density_of
from bpm_cli.models.dynamics.ode.scenarios import Scenarios, finer, fresh_effects, solved_paths
from bpm_cli.models.dynamics.parameters import population_of
from bpm_cli.models.dynamics.reading import Data
from bpm_cli.models.dynamics.simulation import replicated
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.system import System
from bpm_cli.models.vector.model import VectorModel
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.paths import some_draws
from bpm_cli.posterior.prediction import Labelled, Pointwise, Prediction, Predictive, Question, Replicable
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation
from bpm_cli.sections import ReportSection

_CALL_WORK = 6000.0
"""The nanoseconds of the Python around one walk."""
_FIRST_SHARES = (1 / 8, 1 / 4, 1 / 2)
"""Of the observed rows. An oscillator that has not had time to slip a turn has no false mode."""
_MOST_VALUES = 10**7
"""The states that are held at once for a comparison."""


class _Draws(NamedTuple):
    thetas: Floats
    effects: Floats
    states: Floats
    failed_share: float


class SolvedModel(Model, Predictive, Pointwise, Replicable):
    """What the two models share, which is all that follows a fit."""

    reports_evidence = forecasts = True
    checked_at_mode = "At the mode, the equations can be solved and the observations' arguments are legal."
    observation = "observation"

    def __init__(self, space: ParameterSpace, system: System, data: Data) -> None:
        self.space, self.system, self.data = space, system, data
        self.courses = Courses(system, data.series)
        self.chosen = {"time": data.time, "step": data.series.step} if system.takes_steps else {"time": data.time}
        ode = self.courses.ode
        kind = "Linear ODE" if ode.is_linear else "ODE"
        states = counted(len(system.lasting) - len(system.varying), "state")
        groups = f" in {data.series.group_count:,} groups" if data.group else ""
        varying = f", with {counted(len(system.varying), 'varying parameter')}" if system.varying else ""
        self.description = f"{kind} model of {states}: {counted(len(self.observed()), 'observation')}{groups}{varying}"

    @abstractmethod
    def joint(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """Draws of theta, and of the groups' own parameters shaped (draws, effects, groups)."""

    @cached_property
    def _traced(self) -> Courses:
        return Courses(self.system, self.data.series, traced=True)

    def _refuse_if_unsolved(self, theta: Floats, effects: Floats) -> None:
        """Given effects shaped (effects, groups). A density of zero is no failure, but an impossible start is."""
        series = self.data.series
        densities = self.courses.log_densities(theta[np.newaxis], effects.T.copy(), np.arange(series.group_count))
        if np.isfinite(densities).all():
            return
        if np.isnan(densities).any() or np.isnan(self._traced.paths(theta[np.newaxis], effects[np.newaxis])).all():
            failures.refuse(self.system, series, theta, effects)

    def _some_draws(self, posterior: Posterior) -> _Draws:
        """As many as a band needs, less any that fail in a state or at a time that no observation sees."""
        thetas, effects = self.joint(posterior)
        picked = some_draws(len(thetas), len(self.data.series))
        states = self._traced.paths(thetas[picked], effects[picked])
        is_solved = np.isfinite(states).all(axis=(0, 2))
        kept = picked[is_solved]
        return _Draws(thetas[kept], effects[kept], states[:, is_solved], 1 - float(is_solved.mean()))

    def legal_draws(self, prior: Posterior) -> Flags:
        thetas, effects = self.joint(prior)
        batches = -(-len(thetas) * len(self.data.series) * len(self.system.states) // _MOST_VALUES)
        found = [
            legal_paths(self.system, self.data, thetas[draws], self._traced.paths(thetas[draws], effects[draws]))
            for draws in np.array_split(np.arange(len(thetas)), min(batches, len(thetas)))
        ]
        return np.concatenate(found)

    def warnings(self, posterior: Posterior) -> list[str]:
        draws = self._some_draws(posterior)
        found = faults.misfits(self.system, self.data, draws.thetas, draws.states) if len(draws.thetas) else []
        if draws.failed_share:
            found.append(
                f"In {draws.failed_share:.0%} of the draws the ODE cannot be solved for a state or a row that no "
                "observation depends on. The posterior is not affected, but the plots leave those draws out."
            )
        return found

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        system, data = self.system, self.data
        thetas, effects, states, _ = self._some_draws(posterior)
        found = sections.derived(system, posterior.theta)
        if not len(thetas):
            return found
        if system.varying and not posterior.is_prior:
            fine = finer(system, data)
            picked = some_draws(len(thetas), len(fine.series))
            paths = Courses(system, fine.series, traced=True).paths(thetas[picked], effects[picked])
            found += subjects.own_fits(system, fine, thetas[picked], paths)
        if system.varying or posterior.is_prior:
            new = self._traced.paths(thetas, fresh_effects(system, thetas, data.series.group_count, generator))
            found += sections.simulated(system, data, thetas, new, generator)
        return found if posterior.is_prior else found + sections.over_time(system, data, thetas, states, generator)

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        return Scenarios(self.system, self.data, *self.joint(posterior), generator).predict(question)

    def replicate(
        self, table: Table, values: Floats, generator: np.random.Generator, latents: Floats | None = None
    ) -> pd.DataFrame:
        return replicated(self.system, self.data, table, values, generator)

    @cached_property
    def _observed(self) -> Floats:
        """Shape (observed columns, rows)."""
        return np.array([self.data.series.columns[each.column] for each in self.system.observations])

    def observed(self) -> Floats:
        return self._observed[~np.isnan(self._observed)]

    def densities(self) -> int:
        has_density = [not DISTRIBUTIONS[each.distribution].counts for each in self.system.observations]
        return int((~np.isnan(self._observed[has_density])).sum())

    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        system, series = self.system, self.data.series
        thetas, effects = self.joint(posterior)
        expressions = [log_density_of(system, each) for each in system.observations]
        parts = []
        batches = -(-len(thetas) * len(series) * len(system.states) // _MOST_VALUES)
        for draws in np.array_split(np.arange(len(thetas)), min(batches, len(thetas))):
            states = solved_paths(self._traced, thetas[draws], effects[draws])
            values = Simulator(system, series, thetas[draws]).values(expressions, states)
            parts.append(values.transpose(1, 0, 2)[:, ~np.isnan(self._observed)])
        yield np.arange(len(self.observed())), np.vstack(parts)


class ExactModel(SolvedModel):
    preferences = Preferences(samples=1)

    def __init__(self, space: ParameterSpace, system: System, data: Data) -> None:
        super().__init__(space, system, data)
        self._groups = np.arange(data.series.group_count)
        self._effects = np.empty((len(self._groups), 0))
        self._centre: Floats | None = None
        self._work = self._work_at(self.courses, space.start())

    def _work_at(self, courses: Courses, theta: Floats) -> float:
        return _CALL_WORK + courses.block_work(theta, np.empty(0)) * -(-len(self._groups) // WIDTH)

    def _summed(self, courses: Courses, theta: Floats, most_stops: int | None = None) -> float:
        """NaN if it fails."""
        total = sum(courses.log_densities(theta[np.newaxis], self._effects, self._groups, most_stops).tolist())
        return total if total < math.inf else math.nan

    def log_likelihood(self, theta: Floats) -> float:
        total = self._summed(self.courses, theta)
        if not math.isnan(total):
            return total
        if self._centre is None or not failures.are_negligible(partial(self._height_towards, theta), 1).all():
            failures.refuse(self.system, self.data.series, theta, self._effects.T)
        return -math.inf

    def _height_towards(self, theta: Floats, shares: Floats) -> Floats:
        assert self._centre is not None
        start, end = self.space.unconstrain(self._centre), self.space.unconstrain(theta)
        between, log_prior = self.space.constrain(start + shares[0] * (end - start))
        return np.array([self._summed(self.courses, between) + log_prior])

    def _searched(self, rough: Courses, most_stops: int | None, theta: Floats) -> float:
        total = self._summed(rough, theta, most_stops)
        return -math.inf if math.isnan(total) else total

    def layout(self, request: Request) -> Layout:
        """One number that nothing reads, since every sampler wants a block to move."""
        return Layout.even(1, request.samples, averaging="within_units")

    def estimator(self, layout: Layout) -> Estimator:
        return _ExactEstimator(layout, self)

    def work(self, layout: Layout) -> float:
        return self._work

    def guide(self) -> Guide:
        smooth, longest = self.system.graph.smooth, int(self.courses.stop_counts.max())
        rough = self.courses.for_search(self.space.start(), np.empty(0))
        work = self._work_at(rough, self.space.start())
        firsts = {
            self.courses.stops_to_observe(share)
            for share in _FIRST_SHARES
            if share * len(self.observed()) > len(self.space) / 2
        }
        coarse = [
            Approximation(partial(self._searched, rough, stops), work=work * stops / longest, smooth=smooth)
            for stops in sorted(firsts - {longest})
        ]
        return Guide(partial(self._searched, rough, None), coarse=tuple(coarse), work=work, smooth=smooth)

    def centred_at(self, theta: Floats, outlying: Sequence[Floats] = ()) -> Self:
        self._refuse_if_unsolved(theta, self._effects.T)
        centred = copy.copy(self)
        centred._centre, centred._work = theta, self._work_at(self.courses, theta)
        return centred

    def joint(self, posterior: Posterior) -> tuple[Floats, Floats]:
        thetas = posterior.joint()[0]
        return thetas, np.empty((len(thetas), 0, len(self._groups)))


class _ExactEstimator(Estimator):
    def __init__(self, layout: Layout, model: ExactModel) -> None:
        super().__init__(layout)
        self._model = model

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self._model.log_likelihood(theta)


class SubjectDensities(Groups):
    """Each group's log density given its own parameters. Groups of like length share their eight lanes."""

    def __init__(self, courses: Courses, space: ParameterSpace, theta: Floats, is_centre: bool = False) -> None:
        """`theta` is an ordinary one, at which the work is counted. If `is_centre`, failures are judged from it."""
        self._courses, self._theta, self._is_centre = courses, theta, is_centre
        self._population = population_of(courses.system)
        self._order = np.argsort(-courses.stop_counts, kind="stable")
        self._ranks = np.argsort(self._order)
        self.count = courses.series.group_count
        self.positive = space.low[self._population.shared] >= 0
        self._rough = courses.for_search(theta, theta[self._population.means])
        self._block_work = courses.block_work(theta, theta[self._population.means])

    def _thetas(self, shared: Floats) -> Floats:
        """One row, or one for each row of `shared`. The kernel reads no other parameter than those."""
        thetas = np.empty((len(shared) if shared.ndim > 1 else 1, len(self._theta)))
        thetas[:, self._population.shared] = shared
        return thetas

    def log_densities(self, shared: Floats, effects: Floats) -> Floats:
        return self._by(self._courses, shared, effects)

    def _by(self, courses: Courses, shared: Floats, effects: Floats) -> Floats:
        of_lanes = effects.transpose(2, 0, 1).take(self._order, axis=0).reshape(-1, effects.shape[1])
        groups = self._order.repeat(len(effects))
        values = courses.log_densities(self._thetas(shared), of_lanes, groups)
        return values.reshape(self.count, -1).T.take(self._ranks, axis=1)

    def searched(self, shared: Floats, effects: Floats) -> Floats:
        values = self._by(self._rough, shared, effects)
        return np.where(values < np.inf, values, -np.inf)

    def work(self, points: int) -> float:
        return 2 * _CALL_WORK + self._block_work * -(-points * self.count // WIDTH)

    def mended(self, shared: Floats, effects: Floats, values: Floats) -> Floats:
        samples, groups = np.nonzero(~(values < np.inf))
        if self._is_centre and len(groups):
            ends = effects[samples, :, groups]
            heights_at = partial(self._heights_towards, self._population.at(self._theta), shared, ends, groups.copy())
            if len(wrong := np.flatnonzero(~failures.are_negligible(heights_at, len(groups)))):
                theta, own = self._theta.copy(), self._theta[self._population.means, np.newaxis].repeat(self.count, 1)
                theta[self._population.shared] = shared
                own[:, groups[wrong[0]]] = ends[wrong[0]]
                failures.refuse(self._courses.system, self._courses.series, theta, own)
        return super().mended(shared, effects, values)

    def _heights_towards(self, centre: Point, shared: Floats, ends: Floats, groups: Ints, shares: Floats) -> Floats:
        """The effects are weighed by their distribution at the centre."""
        effects = centre.mean + shares[:, np.newaxis] * (ends - centre.mean)
        thetas = self._thetas(centre.shared + shares[:, np.newaxis] * (shared - centre.shared))
        values = self._courses.log_densities(thetas, effects, groups)
        return np.where(values < np.inf, values, np.nan) - 0.5 * (centre.white(effects.T) ** 2).sum(axis=0)


class VaryingModel(SolvedModel, VectorModel):
    def __init__(self, space: ParameterSpace, system: System, data: Data) -> None:
        if data.series.group_count < 2:
            raise InputError(f"model.varying needs at least two groups, and '{data.group}' has one. Check the column.")
        super().__init__(space, system, data)
        groups = SubjectDensities(self.courses, space, space.start())
        self.set_groups(groups, population_of(system), data.group or "", data.group_names)

    def centred_at(self, theta: Floats, outlying: Sequence[Floats] = ()) -> Self:
        self._refuse_if_unsolved(theta, theta[self.population.means, np.newaxis].repeat(self.groups.count, axis=1))
        centred = copy.copy(self)
        centred.integrator = copy.copy(self.integrator)
        centred.groups = centred.integrator.groups = SubjectDensities(self.courses, self.space, theta, is_centre=True)
        return VectorModel.centred_at(centred, theta, outlying)

    def joint(self, posterior: Posterior) -> tuple[Floats, Floats]:
        if not len(posterior.latents):
            raise InputError("The run kept no draws of the groups' own parameters. Run it for longer.")
        thetas, latents = posterior.joint()
        return thetas, latents.reshape(len(thetas), -1, self.groups.count) + thetas[
            :, self.population.means, np.newaxis
        ]

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        return self.labelled_effects(latents)

    def warnings(self, posterior: Posterior) -> list[str]:
        return super().warnings(posterior) if len(posterior.latents) else []

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        if not len(posterior.latents):
            return sections.derived(self.system, posterior.theta)
        return super().report_sections(posterior, generator) + VectorModel.report_sections(self, posterior, generator)
