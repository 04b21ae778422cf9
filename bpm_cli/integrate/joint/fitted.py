"""The estimate for any other family: importance sampling from the fitted density, averaged tier by tier."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.averages import log_mean_weights
from bpm_cli.errors import RunError
from bpm_cli.integrate import defensive
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.integrate.joint import drawing
from bpm_cli.integrate.joint.following import Following, plan_axes
from bpm_cli.integrate.joint.gaussian import Gaussian
from bpm_cli.integrate.joint.graph import Graph
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.sites import SiteFitter
from bpm_cli.integrate.joint.target import StandIns, Target
from bpm_cli.integrate.tail import tail_for
from bpm_cli.randomness.layout import Layout

_KNOT_TOLERANCE = 5e-3
"""Of the sites' mismatch, which is about the variance that it adds to the log estimate."""
_KNOT_STEP = 4.0
"""From the centre to a knot, in guessed sds, which are deliberately small."""
_SAMPLED_KNOT_STEP = 2.0
"""The same for sampled coefficients, whose sds come from the data."""
_MOST_LATTICE = 8
"""Points for a leaf of one effect. Past these it has next to no noise, and a larger N goes to whole replicates."""
_MOST_PAIRS = 16
"""Likewise the antithetic pairs for a leaf of several effects."""
_MOST_ANCHOR = 2.5
"""Times the central sds. Sites that are fitted there reach twice as far, and leave no gap to the centre's."""
_STRONG_CORRELATION = 0.5
"""From a weaker one, the knots themselves reach zero."""


@dataclass(frozen=True)
class Effort:
    """What one N means."""

    points: int
    """For each leaf."""
    leaf_cells: int
    replicates: int
    """Of the whole draw."""
    sides: int
    """Of the middle in one replicate. Two are an antithetic pair, which each component averages by itself. Where one
    component is most of the middle, as on a map, that is no better than a pair of replicates."""
    sharing: int
    """The replicates that share their numbers: two, which negate those of any tier but the leaves that has one side.
    That leaves the noise of a linked factor with two sides as it is, so there each replicate has its own."""

    @classmethod
    def of(cls, graph: Graph, samples: int) -> "Effort":
        sides = 2 if 0 < 2 * np.diff(graph.component_starts).max() <= graph.middle else 1
        sharing = 1 if graph.is_linked and sides == 2 else 2
        if graph.leaf_effects == 0:
            return cls(1, 1, samples, sides, sharing)
        is_lattice = graph.leaf_effects == 1
        pairs = min(samples, _MOST_LATTICE // 2 if is_lattice else _MOST_PAIRS)
        return cls(2 * pairs, 1 if is_lattice else pairs, -(-samples // pairs), sides, sharing)


def fitted_layout(graph: Graph, samples: int) -> Layout:
    """The first unit is the coefficients and a number that picks a replicate, and is renewed at every update. The
    others are in the order of `_unit_order`. Replicates that share no numbers have their own rows of u."""
    effort = Effort.of(graph, samples)
    rows = max(graph.leaf_effects, 1)
    renewed = -(-(graph.coefficient_count + 1) // rows)
    order, others = _unit_order(graph)
    counts = np.r_[renewed, np.where(order < others, 1, effort.leaf_cells)]
    width = rows * -(-effort.replicates // effort.sharing)
    return Layout(counts, samples, width, averaging="within_units", renewed=1)


def _unit_order(graph: Graph) -> tuple[Ints, int]:
    """The order of the units, numbered first through the cells of the middle and the root, and then through the
    leaves; and the number of those cells.

    Each leaf is beside the first variable of the middle that it meets, so that a block is one region of the data.
    """
    rows, links = max(graph.leaf_effects, 1), graph.links
    others = -(-(graph.size - graph.coefficient_count) // rows)
    if not graph.leaf_effects:
        return np.arange(max(others, 1)), others  # Every sampler wants a block to move.
    beside = np.full(graph.leaf_count, others)
    if graph.middle:
        beside[links.owners] = links.variables[0] // rows
    return np.argsort(np.r_[np.arange(others), beside], kind="stable"), others


def fit_following(problem: JointProblem, theta: Floats) -> tuple[Following, StandIns]:
    fitter = SiteFitter(problem.graph, problem.stand_ins)
    steps = _KNOT_STEP * problem.guessed_sds
    # Sampled coefficients have white axes. Along its own, one of a collinear pair would move the predictor far off.
    first = problem.auxiliary.stop
    basis = np.eye(len(theta))
    basis[first:, first:], steps[first:] = problem.sampled_root, _SAMPLED_KNOT_STEP
    parameters = problem.space.parameters
    coordinates = np.linalg.inv(basis).astype(float)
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


@dataclass(frozen=True, eq=False)
class JointDensity:
    followings: tuple[Following, ...]
    """The first is fitted at the centre. Each theta takes the nearest."""
    stand_ins: StandIns
    is_defended: bool = False
    """Whether the leaves have a defensive mixture."""


def fit_density(problem: JointProblem, theta: Floats, outlying: Sequence[Floats]) -> JointDensity:
    """Sites that follow theta from here, and whatever they then need at wider sds and at the outlying thetas.

    Interpolation along each axis fails where several sds grow together, or a strong correlation falls. Both need wide
    sds, which show in the leaves' missed mass. So where the leaves need a defensive mixture, the sites are also fitted
    about a wider theta, and about one without correlations.
    """
    following, stand_ins = fit_following(problem, theta)
    density = JointDensity((following,), stand_ins)
    graph = problem.graph
    anchors = list(outlying)
    wide = theta
    for sds, level_count in zip(problem.sds, graph.level_counts, strict=False):
        wide = defensive.widened(wide, sds, level_count)
    if graph.leaf_effects:
        estimator = FittedEstimator(fitted_layout(graph, 1), problem, replace(density, is_defended=True))
        missed = map(estimator.missed_mass, [wide, theta, *outlying])
        density = replace(density, is_defended=problem.likelihood.family.levels_off or defensive.is_needed(missed))
    if density.is_defended:
        anchors.append(np.minimum(wide, np.where(wide > theta, _MOST_ANCHOR * theta, theta)))
        is_correlation = (problem.space.low == -1) & (problem.space.high == 1)
        if (np.abs(theta[is_correlation]) > _STRONG_CORRELATION).any():
            anchors.append(np.where(is_correlation, 0.0, theta))
    for anchor in anchors:
        with contextlib.suppress(RunError):  # The centre's sites serve where no others can be fitted.
            density = replace(density, followings=(*density.followings, fit_following(problem, anchor)[0]))
    return density


class FittedEstimator(Estimator):
    def __init__(self, layout: Layout, problem: JointProblem, density: JointDensity) -> None:
        super().__init__(layout)
        graph, effects = problem.graph, problem.graph.leaf_effects
        self._problem, self._graph, self._density = problem, graph, density
        self._effort = Effort.of(graph, int(layout.samples))
        self._gaussian = Gaussian(graph)
        self._fixed = problem.quick_fixed
        sides = self._effort.sides
        self._values = np.empty((sides, graph.size + 1))
        self._middle_logs = np.empty((sides, graph.middle))
        self._component_logs = np.empty((sides, len(graph.component_starts) - 1))
        self._leaves = drawing.LeafDraws.empty(graph, sides, self._effort.points, density.is_defended)
        count = self._effort.points
        self.sides = [
            defensive.Points(*arrays, count, count)
            for arrays in zip(self._leaves.logs, self._leaves.log_corrections, self._leaves.log_odds, strict=True)
        ]
        self._densities = np.empty(self._leaves.predictors.shape)
        self._flat = (
            self._leaves.predictors.reshape(-1, len(graph.fixed)),
            self._densities.reshape(-1, len(graph.fixed)),
        )
        self._tails = tail_for(graph.root), tail_for(graph.middle)
        self._leaf_tail = tail_for(effects * graph.leaf_count / self._effort.leaf_cells)

        # Where each variable's number is, among one replicate's rows of u; and last the one that picks.
        self._rows = max(effects, 1)
        count = graph.coefficient_count
        order, others = _unit_order(graph)
        first_cells = layout.offsets[1 + np.argsort(order)]
        numbers = (first_cells[:others, np.newaxis] * self._rows + np.arange(self._rows)).ravel()
        numbers = np.r_[numbers[: graph.size - count], np.arange(count + 1)]
        self._places = numbers % self._rows * layout.cell_count + numbers // self._rows
        self._leaf_cells = (first_cells[others:, np.newaxis] + np.arange(self._effort.leaf_cells)).ravel()
        self._constant = graph.fixed.shape[1] / 2 * math.log(2 * math.pi)
        self._ends = np.array([0, self._effort.replicates])
        self.statistics = (math.nan,) * problem.whole_size

    def _factor(self, theta: Floats) -> Target | None:
        gaussian, followings = self._gaussian, self._density.followings
        self._target = target = self._problem.target(theta)
        priors = target.priors(self._density.stand_ins)
        following = followings[0] if len(followings) == 1 else min(followings, key=lambda each: each.distance(theta))
        following.write(theta, gaussian.sums)
        if gaussian.factor(priors):
            return target
        following.write_central(gaussian.sums)  # Far from the centre, interpolated sites can have negative weights.
        return target if gaussian.factor(priors) else None

    def __call__(self, theta: Floats, u: Floats) -> float:
        gaussian, self._picked = self._gaussian, 0
        if (target := self._factor(theta)) is None:
            return -math.inf
        if self._effort.replicates == 1:
            value, integrated = self._replicate(target, u, 0)
        else:
            values, draws = zip(
                *(self._replicate(target, u, each) for each in range(self._effort.replicates)), strict=True
            )
            self._picked = drawing.pick(np.array(values), u.flat[self._places[-1]])
            value = float(log_mean_weights(np.array(values), self._ends)[0])
            integrated = draws[self._picked]
        self.statistics = self._problem.whole_theta(theta, integrated)
        return value + target.log_scale - gaussian.log_det + target.given.constant + self._constant

    def _replicate(self, target: Target, u: Floats, index: int) -> tuple[float, Floats]:
        """One draw's log weight, but for what all share, and its integrated coefficients."""
        graph, leaves = self._graph, self._leaves
        group, member = divmod(index, self._effort.sharing)
        numbers = u[group * self._rows : (group + 1) * self._rows]
        white = numbers.take(self._places)
        if member:
            white[graph.middle if self._effort.sides == 2 else 0 :] *= -1
        elif graph.leaf_effects == 1 and self._effort.points > 2:
            drawing.lattice_points(numbers, self._leaf_cells, leaves.points, leaves.point_logs)
        elif graph.leaf_effects:
            drawing.antithetic_points(numbers, self._leaf_cells, self._leaf_tail, leaves.points, leaves.point_logs)
        value, integrated = self._draw(target, white)
        if self._density.is_defended:
            for points in self.sides:
                defensive.mix(points)
        tiers = graph.leaf_components, graph.component_starts
        value += drawing.average_tiers(*tiers, self._middle_logs, leaves.logs, self._component_logs)
        stated = target.centres + self._density.stand_ins.loadings @ integrated
        return value + float(self._problem.log_priors(stated[np.newaxis]).sum()), integrated

    def _draw(self, target: Target, white: Floats) -> tuple[float, Floats]:
        """Draw every tier and weigh the leaves' points. Returns the root's log weight, and its coefficients."""
        gaussian, links = self._gaussian, self._graph.links
        value = gaussian.draw_upper(target.inverse, white, self._tails, self._values, self._middle_logs)
        integrated = self._values[0, len(links.effects) : -1].copy()
        if target.penalty is not None:
            value += target.penalty.log_ratio(integrated)
        base = target.base + self._fixed @ integrated.astype(self._fixed.dtype, copy=False)
        drawing.draw_leaves(links, gaussian.leaf_factor, target.inverse, self._values, base, self._leaves)
        target.given.log_density(*self._flat)
        drawing.add_rows(links.leaf_rows, self._densities, self._leaves.logs)
        return value, integrated

    def missed_mass(self, theta: Floats) -> float:
        """Of the leaves, with all other variables at their means. It needs N = 1 and room for the prior's points."""
        graph, leaves = self._graph, self._leaves
        if (target := self._factor(theta)) is None:
            return math.inf
        cells = np.arange(graph.leaf_count)

        def draw(numbers: Floats) -> defensive.Points:
            drawing.antithetic_points(numbers, cells, self._leaf_tail, leaves.points, leaves.point_logs)
            self._draw(target, np.zeros(graph.size + 1))
            return self.sides[0]

        return defensive.missed_mass(draw, graph.leaf_effects, graph.leaf_count)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self(theta, u)
        return self.latest_latent(theta, u, generator)

    def latest_latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        if self._effort.replicates > 1:
            first = self._picked - self._picked % self._effort.sharing  # It lays out the points that they share.
            for index in range(first, self._picked + 1):
                self._replicate(self._target, u, index)
        graph = self._graph
        values = self._values[0].copy()
        uniforms = generator.random((2, max(graph.leaf_count, len(graph.component_starts) - 1)))
        tiers = graph.leaf_components, graph.component_starts, uniforms
        effects = drawing.pick_tiers(
            *tiers, self._component_logs, self._leaves.logs, self._values, self._leaves.effects, values
        )
        return self._problem.latent_draw(theta, values, effects)
