"""The estimate for any other family: importance sampling from the fitted density, averaged tier by tier."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.averages import log_mean_weights
from bpm_cli.errors import RunError
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.joint import drawing
from bpm_cli.integrate.joint.following import Following, plan_axes
from bpm_cli.integrate.joint.gaussian import Gaussian
from bpm_cli.integrate.joint.graph import Graph
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.sites import SiteFitter
from bpm_cli.integrate.joint.target import StandIns, Target
from bpm_cli.randomness.layout import Layout

_KNOT_TOLERANCE = 5e-3
_KNOT_STEP, _HELD_KNOT_STEP = 4.0, 2.0
"""In guessed sds. Those of held coefficients come from the data, and the others are deliberately small."""
_MOST_LATTICE, _MOST_PAIRS = 8, 16
"""Past these, the leaves have next to no noise left, and a larger N goes to whole replicates."""


@dataclass(frozen=True)
class Effort:
    """What one N means."""

    points: int
    """For each leaf."""
    leaf_cells: int
    replicates: int
    """Of the whole draw, in pairs that mirror each other."""

    @classmethod
    def of(cls, graph: Graph, samples: int) -> "Effort":
        if graph.leaf_effects == 0:
            return cls(1, 1, samples)
        is_lattice = graph.leaf_effects == 1
        pairs = min(samples, _MOST_LATTICE // 2 if is_lattice else _MOST_PAIRS)
        return cls(2 * pairs, 1 if is_lattice else pairs, -(-samples // pairs))


def fitted_layout(graph: Graph, samples: int) -> Layout:
    """The units are the coefficients and a number that picks a replicate, which are renewed at every update; the
    other variables of the root and the middle; and the leaves. Each pair of replicates has its own rows of u."""
    effort, rows = Effort.of(graph, samples), max(graph.leaf_effects, 1)
    renewed, others = -(-(graph.fixed.shape[1] + 1) // rows), -(-len(graph.links.effects) // rows)
    counts = np.r_[renewed, np.ones(others, np.int64), np.full(graph.leaf_count, effort.leaf_cells)]
    return Layout(counts, samples, rows * -(-effort.replicates // 2), averaging="within_units", renewed=1)


def fit_following(problem: JointProblem, theta: Floats) -> tuple[Following, StandIns]:
    fitter, steps = SiteFitter(problem.graph, problem.stand_ins), _KNOT_STEP * problem.guessed_sds
    # Held coefficients have white axes. Along its own, one of a collinear pair would move the predictor absurdly far.
    first, basis = problem.auxiliary.stop, np.eye(len(theta))
    basis[first:, first:], steps[first:] = problem.sampled_root, _HELD_KNOT_STEP
    parameters, coordinates = problem.space.parameters, np.linalg.inv(basis).astype(float)
    unbounded = [replace(each, low=-math.inf, high=math.inf) for each in parameters[first:]]
    axes, knots = plan_axes([*parameters[:first], *unbounded], coordinates @ theta, steps)
    if fitter.fit(problem.target(theta), _KNOT_TOLERANCE) == -math.inf or (central := fitter.sites) is None:
        raise RunError("No importance density could be fitted near the mode. Look for wild values in the data.")
    rows, scales, places = [], [], None
    for index, knot in enumerate(knots @ basis.T):
        fitter.sites = central
        found = index and fitter.fit(problem.target(knot), _KNOT_TOLERANCE) > -math.inf
        sites = fitter.sites if found else central
        sums = fitter.sums(sites)
        places = np.flatnonzero(sums) if places is None else places
        rows.append(sums[places])
        scales.append(math.log(sites.weights.sum() + 1e-300))
    assert places is not None
    return Following(coordinates, axes, np.array(rows), places, np.array(scales)), central.stand_ins


class FittedEstimator(Estimator):
    def __init__(self, layout: Layout, problem: JointProblem, following: Following, stand_ins: StandIns) -> None:
        super().__init__(layout)
        graph, self._effort = problem.graph, Effort.of(problem.graph, int(layout.samples))
        self._problem, self._following, self._stand_ins = problem, following, stand_ins
        self._gaussian, self._graph, self._fixed = Gaussian(graph), graph, problem.quick_fixed
        sides, points, effects = 2 if graph.middle else 1, self._effort.points, graph.leaf_effects
        self._values, self._middle_logs = np.empty((sides, graph.size + 1)), np.empty((sides, graph.middle))
        self._points, self._point_logs = (
            np.zeros((effects, points, graph.leaf_count)),
            np.zeros((points, graph.leaf_count)),
        )
        self._effects, self._logs = np.empty((sides, *self._points.shape)), np.empty((sides, *self._point_logs.shape))
        self._predictors, self._densities = np.empty((2, sides, points, len(graph.fixed)))
        self._flat = self._predictors.reshape(-1, len(graph.fixed)), self._densities.reshape(-1, len(graph.fixed))
        self._component_logs = np.empty((sides, len(graph.component_starts) - 1))
        self._tails = drawing.tail_for(graph.root), drawing.tail_for(graph.middle)
        self._leaf_tail = drawing.tail_for(effects * graph.leaf_count / self._effort.leaf_cells)

        # Where each variable's number is, among one pair of replicates' rows of u; and last the one that picks.
        self._rows, count = max(effects, 1), graph.fixed.shape[1]
        numbers = np.r_[layout.renewed_cells * self._rows + np.arange(graph.size - count), np.arange(count + 1)]
        self._places = numbers % self._rows * layout.cell_count + numbers // self._rows
        self._first_leaf = int(layout.offsets[-1 - graph.leaf_count])
        self._constant, self._ends = count / 2 * math.log(2 * math.pi), np.array([0, self._effort.replicates])
        self.statistics = (math.nan,) * problem.whole_size

    def __call__(self, theta: Floats, u: Floats) -> float:
        gaussian, self._picked = self._gaussian, 0
        self._target = target = self._problem.target(theta)
        priors = target.priors(self._stand_ins)
        self._following.write(theta, gaussian.sums)
        if not gaussian.factor(priors):  # Far from the centre, interpolated sites can have negative weights.
            self._following.write_central(gaussian.sums)
            if not gaussian.factor(priors):
                return -math.inf
        if self._effort.replicates == 1:
            value, latent = self._replicate(target, u, 0)
        else:
            values, latents = zip(
                *(self._replicate(target, u, each) for each in range(self._effort.replicates)), strict=True
            )
            self._picked = drawing.pick(np.array(values), u.flat[self._places[-1]])
            value, latent = float(log_mean_weights(np.array(values), self._ends)[0]), latents[self._picked]
        self.statistics = self._problem.whole_theta(theta, latent)
        return value + target.log_scale - gaussian.log_det + target.given.constant + self._constant

    def _replicate(self, target: Target, u: Floats, index: int) -> tuple[float, Floats]:
        """One draw's log weight, but for what all share, and its latent coefficients."""
        graph, gaussian, links = self._graph, self._gaussian, self._graph.links
        numbers = u[index // 2 * self._rows : (index // 2 + 1) * self._rows]
        white = numbers.take(self._places)
        if index % 2:
            white[graph.middle :] *= -1
        elif graph.leaf_effects == 1 and self._effort.points > 2:
            drawing.lattice_points(numbers, self._first_leaf, self._points, self._point_logs)
        elif graph.leaf_effects:
            drawing.mirrored_points(numbers, self._first_leaf, self._leaf_tail, self._points, self._point_logs)
        upper = self._values, self._middle_logs
        value = drawing.draw_upper(links, gaussian.band, gaussian.upper, target.inverse, white, *self._tails, *upper)
        latent = self._values[0, len(links.effects) : -1].copy()
        base, drawn = target.base + self._fixed_part(latent), (self._effects, self._logs, self._predictors)
        drawing.draw_leaves(
            links, *gaussian.leaf_arrays, target.inverse, self._values, base, self._points, self._point_logs, *drawn
        )
        target.given.log_density(*self._flat)
        tiers = links.leaf_rows, graph.leaf_components, graph.component_starts
        value += drawing.weigh(*tiers, self._densities, self._middle_logs, self._logs, self._component_logs)
        stated = target.centres + self._stand_ins.loadings @ latent
        return value + float(self._problem.log_priors(stated[np.newaxis]).sum()), latent

    def _fixed_part(self, latent: Floats) -> Floats:
        return self._fixed @ latent.astype(self._fixed.dtype, copy=False)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self(theta, u)
        return self.latest_latent(theta, u, generator)

    def latest_latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        if self._effort.replicates > 1:
            for index in range(self._picked // 2 * 2, self._picked + 1):  # The first of a pair lays out the points.
                self._replicate(self._target, u, index)
        graph, values = self._graph, self._values[0].copy()
        tiers = graph.leaf_components, graph.component_starts, generator.random((2, graph.leaf_count))
        effects = drawing.pick_tiers(*tiers, self._component_logs, self._logs, self._values, self._effects, values)
        return self._problem.latent_draw(theta, values, effects)
