"""The modes of a model's posterior: found on whatever approximations it has, and judged by its real estimate."""

import math
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import BpmError, RunError
from bpm_cli.models.base import Model, Request
from bpm_cli.models.capabilities import Guide
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.search.centre import Centre, Mode, lower_factor
from bpm_cli.search.peaks import Search, climb
from bpm_cli.search.surface import Approximation, LogLikelihood, Surface
from bpm_cli.tuning.watch import Watch

_BUDGET = 2e9
"""The most work for the climbs on one surface. A surface with one basin takes far less, whatever this is."""
_GLANCE_BUDGET = 5e7
"""The same, where a rough fit to the data has shown where to look."""
_APPROXIMATION_WORK = 15.0
"""An approximation usually runs Newton's method, and so costs about this many estimates."""
_CHEAP_WORK = 3e5
"""The search and its judge raise N until an estimate costs this, or twice what it does at the least N."""
_MOST_SAMPLES = 512
"""More would sharpen the estimate beyond what a search can use."""
_JUDGING_ESTIMATES = 8
"""Their mean is within a few log units of the likelihood wherever a chain could move."""
_NEGLIGIBLE = 15.0
"""A mode whose log mass is this far below the largest, and three sds of the estimate more, has none to speak of."""
_FIRST_SD = 0.1
"""On the unconstrained scale, for want of a covariance. Every climb begins by correcting it."""
_FAR_PRIOR = 20.0
"""In the prior's sds. A first guess from the data is rough, but never this rough."""


def find_modes(model: Model, guide: Guide, seed: int, watch: Watch) -> list[Mode]:
    """Every mode found that holds any mass, the heaviest first."""
    watch.begin(
        "seeking the posterior's mode",
        "That is slow where the model fits the data badly, or the data leave a parameter free: look for wild "
        "values, a trend that the model lacks, or a flat prior.",
    )
    space, generator = model.space, generator_for(seed, "mode")
    with np.errstate(all="ignore"):
        approximations = [*guide.coarse, _finest(model, guide, generator)]
        surfaces = [Surface(space, approximation, watch) for approximation in approximations]
        guess = first_guess(space, guide)
        surfaces[0].checked_at(guess.position)
        search = Search(surfaces, guess, generator)
        if guide.unimodal or guide.covariance is not None:
            search.from_guess()
        if not guide.unimodal:
            search.from_prior(_GLANCE_BUDGET if search.peaks else _BUDGET)
        watch.suspicion = _far_prior(space, np.vstack([search.screened, *(peak.position for peak in search.peaks)]))
        if not search.peaks or (watch.suspicion and _is_impossible(model, search.peaks, generator)):
            model.centred_at(space.constrain(guess.position)[0])  # It may know better what is wrong.
            raise RunError(f"{watch.suspicion} {_nowhere(space, guess)}".lstrip())
        runners_up = search.runners_up() if guide.covariance is None else []
        kept = _judged(model.stand_in(), [*search.peaks, *runners_up], generator)
        return [climb(surfaces[-1], mode, generator) if mode in runners_up else mode for mode in kept]


def first_guess(space: ParameterSpace, guide: Guide) -> Centre:
    position = space.unconstrain(space.start() if guide.start is None else space.steered(guide.start))
    if guide.covariance is None:
        return Centre(position, _FIRST_SD * np.eye(len(position)))
    return Centre(position, lower_factor(space.position_factor(position, guide.covariance)))


def _finest(model: Model, guide: Guide, generator: np.random.Generator) -> Approximation:
    """The model's approximation. Or else its estimate: at one u if that is smooth, and at ever new ones if not."""
    if guide.log_likelihood or guide.near:
        least = model.layout(Request(model.preferences.samples or model.preferences.least_samples))
        return replace(guide, work=guide.work or _APPROXIMATION_WORK * model.work(least))
    layout = _cheap_layout(model)
    estimator, source = model.estimator(layout), Source(layout)

    def at_new_numbers(centre: Floats | None = None) -> LogLikelihood:
        u = source.draw(generator)
        return lambda theta: estimator(theta, u)

    if guide.smooth:
        return Approximation(at_new_numbers(), work=model.work(layout))
    return Approximation(near=at_new_numbers, work=model.work(layout), smooth=False)


def _cheap_layout(model: Model) -> Layout:
    samples = model.preferences.samples or model.preferences.least_samples
    most_work = max(_CHEAP_WORK, 2 * model.work(model.layout(Request(samples))))
    while samples < _MOST_SAMPLES and model.work(model.layout(Request(2 * samples))) < most_work:
        samples *= 2
    return model.layout(Request(samples))


def _judged(model: Model, candidates: list[Mode], generator: np.random.Generator) -> list[Mode]:
    """Those that have any mass by the real estimate, the heaviest first."""
    if len(candidates) == 1:
        return candidates
    heights, sds = np.array([real_height(model, each.position, generator) for each in candidates]).T
    if not heights.max() > -math.inf:  # Set-up will say why, at the approximation's choice.
        return [max(candidates, key=lambda each: each.log_mass)]
    log_masses = heights + [each.log_volume for each in candidates]
    order = np.argsort(-log_masses, kind="stable")
    least = log_masses[order[0]] - _NEGLIGIBLE - 3 * sds[order[0]]
    return [candidates[index] for index in order if log_masses[index] >= least]


def real_height(model: Model, position: Floats, generator: np.random.Generator) -> tuple[float, float]:
    """The log posterior by an estimator that is fitted there, and the sd of one of its log estimates."""
    theta, log_prior = model.space.constrain(position)
    try:
        centred = model.centred_at(theta)
        layout = _cheap_layout(centred)
        estimator, source = centred.estimator(layout), Source(layout)
        estimates = np.array([estimator(theta, source.draw(generator)) for _ in range(_JUDGING_ESTIMATES)])
    except (BpmError, ArithmeticError):  # The model cannot be used there, as it would say were this its only mode.
        return -math.inf, 0.0
    live = estimates[np.isfinite(estimates)]
    if not len(live):
        return -math.inf, 0.0
    return log_prior + float(np.logaddexp.reduce(live)) - math.log(len(estimates)), float(live.std())


def _is_impossible(model: Model, modes: list[Mode], generator: np.random.Generator) -> bool:
    return all(real_height(model.stand_in(), mode.position, generator)[0] == -math.inf for mode in modes)


def _nowhere(space: ParameterSpace, guess: Centre) -> str:
    tried = zip(space.names, space.constrain(guess.position)[0], strict=True)
    listed = [f"{name} = {value:.3g} (prior {space.priors[name]})" for name, value in tried]
    return (
        "The likelihood estimate is zero at the starting values and everywhere else that was tried in the priors: "
        f"{', '.join(listed[:10])}. Check that the priors allow parameters that can produce these data, and look "
        "for wild values."
    )


def _far_prior(space: ParameterSpace, positions: Floats) -> str:
    """Names a prior that is far higher at one of these positions than where the data alone would put its parameter."""
    if any(parameter.start is None for parameter in space.parameters):
        return ""
    guess = space.start()
    log_priors = space.log_priors(np.vstack([guess, space.constrain_many(positions)[0]]))
    drops = np.nan_to_num(log_priors[1:].max(axis=0) - log_priors[0], nan=0.0)
    if drops[worst := int(drops.argmax())] < _FAR_PRIOR**2 / 2:
        return ""
    name = space.names[worst]
    return (
        f"The prior of {name}, {space.priors[name]}, is far from the data, which suggest about {guess[worst]:.3g}. "
        f"Check its centre and its units, or widen priors.{name}."
    )
