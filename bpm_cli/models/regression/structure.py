"""A mixed model arranged for the joint integrator: its rows, its tiers, and the theta that the chain moves.

That theta holds each part's block, then the auxiliary parameters, then the sampled coefficients.
"""

import math
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel, summing_kernel
from bpm_cli.errors import InputError
from bpm_cli.integrate.joint.elimination import invert_factor
from bpm_cli.integrate.joint.gaussian import Penalty
from bpm_cli.integrate.joint.graph import Factor, Graph, build_graph
from bpm_cli.integrate.joint.problem import JointProblem
from bpm_cli.integrate.joint.target import Target
from bpm_cli.models.regression.coefficients import Coefficients
from bpm_cli.models.regression.dense import LEAST_SD, LEAST_UNEXPLAINED, DenseTerms
from bpm_cli.models.regression.differences import difference_rows
from bpm_cli.models.regression.graph_rows import GraphRows, merged_rows
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.base import Term
from bpm_cli.terms.covariance import block_diagonal, effect_factor
from bpm_cli.terms.groups import restated_blocks, space_of

MOST_DENSE = 4000
"""Effects and coefficients that do not fall apart. Factoring their matrix then takes about a second."""
_MOST_ENTRIES = 1e8
"""Of the middle tier's rows of the factor, which then take 800 MB."""
_HIGHEST_KNEE = 4.0
"""Times the first guess at the sd. Where the data say less than that, the prior shapes the posterior."""


class Structure(JointProblem):
    def __init__(self, mixed: Mixed) -> None:
        self.mixed, count, design = mixed, mixed.coefficient_count, mixed.design
        self.coefficients = coefficients = Coefficients(mixed, must_sample=len(mixed.space) == count)
        self._declare_theta()
        self._dense = dense = DenseTerms(mixed)

        by_name: dict[str, list[int]] = {}
        for index, part in enumerate(design.parts):
            if index not in dense.places:
                by_name.setdefault(part.group_name, []).append(index)
        pairs = sorted(((_factor(mixed, parts), parts) for parts in by_name.values()), key=lambda pair: -pair[0].size)
        factors = [factor for factor, _ in pairs]
        self.factor_parts = [parts for _, parts in pairs]
        self._terms = [mixed.terms[part] for parts in self.factor_parts for part in parts]
        self._blocks = None
        """For compiled code, which can read theta by itself if every term has a block."""
        if all(term.block is not None for term in self._terms):
            sizes = [(term.first - count, term.size, term.level_count) for term in self._terms]
            self._blocks = np.array(sizes, np.int64).reshape(-1, 3)

        fixed = np.hstack([*dense.columns(mixed), coefficients.fixed]) if dense.size else coefficients.fixed
        rows = GraphRows(mixed.likelihood, factors, fixed, coefficients.sampled_columns, coefficients.offset)
        rows = merged_rows(rows) if mixed.correlation is None else difference_rows(mixed.correlation, rows)
        self.likelihood, self._offset, self._sampled_columns = rows.likelihood, rows.offset, rows.sampled_columns
        self.graph = replace(build_graph(rows.factors, rows.fixed), penalised=dense.size)
        _check_size(self.graph, [design.parts[parts[0]].group_name for parts in self.factor_parts])
        self.sds = [
            np.concatenate([_sd_places(mixed.terms[part]) - count for part in parts]) for parts in self.factor_parts
        ]
        self.sampled_root = coefficients.sampled_root
        loadings = np.pad(coefficients.stand_ins.loadings, ((0, 0), (dense.size, 0)))
        self.stand_ins = replace(coefficients.stand_ins, loadings=loadings)
        self.whole_size = len(mixed.space)
        has_one_sd = len(self.likelihood.parameters) == 1 and self.likelihood.response.shares_dispersion
        self.only_scales = has_one_sd and not len(self.sampled)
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
        if self._blocks is not None:
            return _effects_prior(theta, self._blocks)
        whole = np.r_[np.zeros(self.mixed.coefficient_count), theta]
        factors = [term.factor(whole) for term in self._terms]
        factor = block_diagonal(factors)
        np.fill_diagonal(factor, np.maximum(factor.diagonal(), LEAST_SD))
        inverse = np.zeros_like(factor)
        precision = np.empty_like(factor)
        invert_factor(factor, inverse, precision)
        levels = [term.level_count for term in self._terms for _ in term.effects]
        return inverse, precision, -float(np.log(factor.diagonal()) @ levels)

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
        log_scale += self.constant
        if (penalty := self.penalty(theta)) is not None:
            log_scale += penalty.log_scale
        if self._threshold_space:
            log_scale -= self._threshold_space.log_prior(theta[self._thresholds])
        given = self.likelihood.at(theta[self.auxiliary])
        centres = coefficients.centres(sampled)
        return Target(given, base, inverse, precision, log_scale, centres, coefficients.finite_log_priors, penalty)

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
        written = [values] * len(self.mixed.terms)
        for parts, at in zip(self.factor_parts, [None, *graph.places], strict=False):
            effects = leaf_effects if at is None else values[at]
            for part in parts:
                term = self.mixed.terms[part]
                written[part] = (term.basis @ effects[: term.size]).ravel()
                effects = effects[term.size :]
        integrated = values[len(graph.links.effects) : graph.size]
        for part, effects in self._dense.written(integrated).items():
            written[part] = effects
        return np.concatenate([self.whole_theta(theta, integrated), *written])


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
        for place, column in zip(_sd_places(term).tolist(), mixed.loadings(index).T, strict=False):
            error = math.sqrt(levels[index] * (1 / max(curvatures @ column**2, 1e-100) + finer / np.mean(column**2)))
            knee = min(error, _HIGHEST_KNEE * (parameters[place].start or error)), (2 / levels[index]) ** 0.25
            parameters[place] = replace(parameters[place], knee=knee)
    return parameters


def _sd_places(term: Term) -> Ints:
    """Where theta has the sd of each of its effects, if it does."""
    return term.first + np.arange(0 if term.block is None else term.size)


def _factor(mixed: Mixed, parts: list[int]) -> Factor:
    first = mixed.design.parts[parts[0]]
    return Factor(first.group, len(first.group_labels), np.hstack([mixed.loadings(part) for part in parts]))


def _check_size(graph: Graph, names: list[str]) -> None:
    if graph.root <= MOST_DENSE and graph.middle * (graph.root + graph.band) <= _MOST_ENTRIES:
        return
    others = f"the effects of {', '.join(names[1:])} and " if names[1:] else ""
    raise InputError(
        f"model.formula is too large: {others}the coefficients are {graph.size:,} unknowns that are linked to one "
        f"another, and every estimate factors their matrix. The limit is {MOST_DENSE:,}, apart from the largest "
        "factor's effects and those of factors that it is nested in. Drop a factor or its slopes, or use NUTS."
    )


@kernel
def _effects_prior(theta: Floats, blocks: Ints) -> tuple[Floats, Floats, float]:
    """For rows of blocks (first sd, effects, levels): the first three fields of `Priors`."""
    total = 0
    for block in range(len(blocks)):
        total += blocks[block, 1]
    factor = np.zeros((total, total))
    inverse = np.zeros((total, total))
    precision = np.empty((total, total))
    first, log_scale = 0, 0.0
    for block in range(len(blocks)):
        size = blocks[block, 1]
        block_factor = effect_factor(theta, blocks[block, 0], size)
        for row in range(size):
            block_factor[row, row] = max(
                block_factor[row, row], LEAST_UNEXPLAINED * theta[blocks[block, 0] + row], LEAST_SD
            )
            log_scale -= blocks[block, 2] * math.log(block_factor[row, row])
            for column in range(row + 1):
                factor[first + row, first + column] = block_factor[row, column]
        first += size
    invert_factor(factor, inverse, precision)
    return inverse, precision, log_scale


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
