"""A mixed model arranged for the joint integrator: its rows, its tiers, and the theta that the chain moves.

That theta holds each part's block, then the auxiliary parameters, then the sampled coefficients.
"""

import math
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.errors import InputError
from bpm_cli.integrate.joint.gaussian import Penalty
from bpm_cli.integrate.joint.graph import build_graph
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.target import Target
from bpm_cli.integrate.joint.tiers import Tiers, choose_tiers
from bpm_cli.models.regression.coefficients import Coefficients
from bpm_cli.models.regression.dense import DenseTerms
from bpm_cli.models.regression.differences import difference_rows, row_kinds
from bpm_cli.models.regression.factors import Factors, sd_places
from bpm_cli.models.regression.graph_rows import GraphRows, merged_rows
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.models.regression.rotation import Rotation, rotatable_term
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.groups import restated_blocks, space_of

MOST_DENSE = 4000
"""Effects and coefficients that do not fall apart. Factoring their matrix then takes about a second."""
_MOST_ENTRIES = 1e8
"""Of the middle tier's rows of the factor, which then take 800 MB."""
_MOST_PRODUCTS = 2e9
"""In factoring the middle tier, which then takes some seconds."""
_HIGHEST_KNEE = 4.0
"""Times the first guess at the sd. Where the data say less than that, the prior shapes the posterior."""


class Structure(JointProblem):
    def __init__(self, mixed: Mixed) -> None:
        self.mixed, count = mixed, mixed.coefficient_count
        self.coefficients = coefficients = Coefficients(mixed, must_sample=len(mixed.space) == count)
        self.is_saturated = mixed.latent_size + count >= len(mixed.design.rows)
        self._declare_theta()
        self._rotated = rotatable_term(mixed)
        self._dense = dense = DenseTerms(mixed, left_out=self._rotated)
        self._factors = Factors(mixed, left_out=dense.places)
        factors = self._factors.on_rows(mixed)

        fixed = np.hstack([*dense.columns(mixed), coefficients.fixed]) if dense.size else coefficients.fixed
        rows = GraphRows(mixed.likelihood, factors, fixed, coefficients.sampled_columns, coefficients.offset)
        if self._rotated is not None:
            rotation = Rotation.of(mixed, self._rotated, rows)
            rows, self._to_effects = rotation.rows, rotation.to_effects
        rows = merged_rows(rows) if mixed.correlation is None else difference_rows(mixed.correlation, rows)
        self.likelihood, self._offset, self._sampled_columns = rows.likelihood, rows.offset, rows.sampled_columns
        tiers = choose_tiers(rows.factors, fixed.shape[1])
        _check_size(tiers, self._factors.names)
        self.graph = replace(build_graph(tiers, rows.fixed), penalised=dense.size)
        self.sds = self._factors.sds
        self.sampled_root = coefficients.sampled_root
        loadings = np.pad(coefficients.stand_ins.loadings, ((0, 0), (dense.size, 0)))
        self.stand_ins = replace(coefficients.stand_ins, loadings=loadings)
        self.whole_size = len(mixed.space)
        has_one_sd = len(self.likelihood.parameters) == 1 and self.likelihood.response.shares_dispersion
        self.only_scales = has_one_sd and not len(self.sampled)
        self.row_kinds = None if len(self.sampled) else row_kinds(self.likelihood)
        del coefficients.fixed, coefficients.sampled_columns, coefficients.offset  # Every worker would get a copy.

    def _declare_theta(self) -> None:
        mixed, coefficients, count = self.mixed, self.coefficients, self.mixed.coefficient_count
        self.auxiliary = slice(mixed.residual_span.start - count, mixed.residual_span.stop - count)
        self._thresholds = slice(self.auxiliary.start, self.auxiliary.start + mixed.threshold_count)
        self.sampled = np.r_[
            self.auxiliary.stop + np.arange(len(coefficients.sampled)), np.r_[self._thresholds]
        ].astype(np.int64)
        parameters = [*_with_knees(mixed, coefficients.offset)[count:], *coefficients.sampled]
        if not parameters:
            raise InputError(
                "model.formula has no coefficient and no (terms | group) part, so there is nothing to fit."
            )
        parameters[self._thresholds] = coefficients.thresholds
        are_related = not all(term.independent_levels for term in mixed.terms)
        if self.is_saturated and are_related and mixed.likelihood.quadratic:
            parameters[self.auxiliary] = [_with_noise_knee(each, mixed) for each in parameters[self.auxiliary]]
        priors = {
            each.name: mixed.space.priors[each.name] for each in parameters if each not in coefficients.thresholds
        }
        restated = [replace(block, first=block.first - count) for block in restated_blocks(mixed.terms)]
        self.space = space_of(parameters, priors, restated)
        self._threshold_space = ParameterSpace(coefficients.thresholds) if coefficients.thresholds else None
        self.guessed_sds = np.r_[mixed.guessed_sds(parameters[: self.auxiliary.stop]), coefficients.sampled_sds]
        self.constant = coefficients.log_jacobian
        if not mixed.space.improper():
            self.constant += mixed.space.log_normaliser(mixed.space.start())
            self.constant -= self.space.log_normaliser(self.space.start())

    def log_priors(self, centres: Floats) -> Floats:
        return self.coefficients.log_priors(centres)

    def effects_prior(self, theta: Floats) -> tuple[Floats, Floats, float]:
        return self._factors.prior(theta)

    def between(self, theta: Floats) -> tuple[Floats, float]:
        return self._factors.between(theta)

    def penalty(self, theta: Floats) -> Penalty | None:
        return self._dense.penalty(theta) if self._dense.size else None

    def target(self, theta: Floats) -> Target:
        sampled, coefficients = theta[self.sampled], self.coefficients
        base = (
            self._offset + self._sampled_columns @ sampled[: len(coefficients.sampled)]
            if coefficients.sampled
            else self._offset
        )
        inverse, precision, log_scale = self.effects_prior(theta)
        between, linked_scale = self.between(theta)
        log_scale += linked_scale + self.constant
        if (penalty := self.penalty(theta)) is not None:
            log_scale += penalty.log_scale
        if self._threshold_space:
            log_scale -= self._threshold_space.log_prior(theta[self._thresholds])
        given = self.likelihood.at(theta[self.auxiliary])
        centres = coefficients.centres(sampled)
        log_priors = coefficients.finite_log_priors
        return Target(given, base, inverse, precision, log_scale, between, centres, log_priors, penalty)

    def whole_theta(self, theta: Floats, integrated: Floats) -> Floats:
        """The theta that users see, given the integrated coefficients."""
        each = self.coefficients
        integrated = integrated[self.graph.penalised :]
        return _whole_theta(
            theta, integrated, self.auxiliary.stop, self.sampled, each.places, each.origin, each.free, each.tied
        )

    def latent_draw(self, theta: Floats, values: Floats, leaf_effects: Floats) -> Floats:
        """The whole theta and each part's effects as written, from the graph's variables and leaves."""
        graph = self.graph
        effects = [values[at] for at in graph.places]
        integrated = values[len(graph.links.effects) : graph.size]
        written = self._factors.written([leaf_effects, *effects] if graph.leaf_effects else effects)
        if self._rotated is not None:
            written[self._rotated] = self._to_effects @ written[self._rotated]
        written |= self._dense.written(integrated)
        return np.concatenate([self.whole_theta(theta, integrated), *(written[place] for place in sorted(written))])


def _with_knees(mixed: Mixed, pooled_predictor: Floats) -> list[Parameter]:
    """One factor can often stand in for another, whose sd then has mass at zero.

    An sd's knee is a rough standard error of one level's effect. Well below it, the likelihood is flat in the sd.
    """
    parameters = list(mixed.space.parameters)
    parts = mixed.design.parts
    curvatures = mixed.likelihood.at(mixed.space.start()[mixed.auxiliary]).expansion(pooled_predictor)[2]
    curvatures = np.abs(np.nan_to_num(curvatures, posinf=0, neginf=0))
    levels = [len(part.group_labels) for part in parts]
    variances = [
        (parameters[term.first].start or 0.0) ** 2 * np.mean(mixed.loadings(at)[:, 0] ** 2) if term.block else 0.0
        for at, term in enumerate(mixed.terms)
    ]
    for index, term in enumerate(mixed.terms):
        finer = sum(
            variance / count for variance, count in zip(variances, levels, strict=True) if count > levels[index]
        )
        for place, column in zip(sd_places(term).tolist(), mixed.loadings(index).T, strict=False):
            error = math.sqrt(levels[index] * (1 / max(curvatures @ column**2, 1e-100) + finer / np.mean(column**2)))
            knee = min(error, _HIGHEST_KNEE * (parameters[place].start or error)), (2 / levels[index]) ** 0.25
            parameters[place] = replace(parameters[place], knee=knee)
    return parameters


def _with_noise_knee(parameter: Parameter, mixed: Mixed) -> Parameter:
    """Where related effects can stand in for the noise, sigma too has mass at zero."""
    if parameter.name != "sigma" or not parameter.start:
        return parameter
    return replace(parameter, knee=(parameter.start, (2 / len(mixed.design.rows)) ** 0.25))


def _check_size(tiers: Tiers, names: list[str]) -> None:
    """`names` are those of all the factors."""
    lengths = tiers.lengths
    names = list(dict.fromkeys(names[1:] if tiers.leaf else names))
    others = f"the effects of {', '.join(names)} and " if names else ""
    finding = (
        f"model.formula is too large: {others}the coefficients are {len(lengths) + tiers.root:,} unknowns that are "
        "linked to one another, and every estimate factors their matrix."
    )
    if tiers.root > MOST_DENSE:
        raise InputError(
            f"{finding} The limit is {MOST_DENSE:,}, apart from the largest factor's effects and those of factors "
            "that it is nested in. Drop a factor or its slopes, or use NUTS."
        )
    entries = lengths.sum() + len(lengths) * tiers.root
    products = tiers.analysis.products if tiers.analysis else 0.0
    if entries > _MOST_ENTRIES or products > _MOST_PRODUCTS:
        raise InputError(
            f"{finding} Its factor has {entries:,} entries and takes {products:,.0f} products, and the limits are "
            f"{_MOST_ENTRIES:,.0f} and {_MOST_PRODUCTS:,.0f}. Drop a term, give a map fewer neighbours, or use NUTS."
        )


@summing_kernel
def _whole_theta(
    theta: Floats,
    integrated: Floats,
    shared: int,
    sampled: Ints,
    places: Ints,
    origin: Floats,
    free: Floats,
    tied: Floats,
) -> Floats:
    """The first `shared` values of theta follow the coefficients. The linked parameters go to `places`."""
    count = free.shape[1] + len(theta) - shared
    whole = np.empty(count + shared)
    for index in range(shared):
        whole[count + index] = theta[index]
    for index in range(len(places)):
        total = origin[index]
        for column in range(len(integrated)):
            total += free[index, column] * integrated[column]
        for column in range(len(sampled)):
            total += tied[index, column] * theta[sampled[column]]
        whole[places[index]] = total
    return whole
