"""The exact posterior of a mixed model with any factors, by a sampler that shares no code with `bpm`.

The chain moves the coefficients, the effects and their sds together, so nothing is integrated out or estimated.
Each iteration has four steps, and each leaves the joint posterior unchanged:

1. Hamiltonian Monte Carlo (Neal, 2011) on the non-centred posterior, in which an effect is its sd times a standard
   normal z. The step's size and the path's length are random. This mixes well where the data say little of a level.
2. Metropolis steps of the sds and correlations with the effects held, which mix well where the data say much.
   Alternating the two is the interweaving of Yu and Meng (2011).
3. An exact draw along the directions that change no row's predictor, such as the intercept up and all levels down.
4. Metropolis steps of the negative binomial's shape.

A position holds z, then each component's log sd, then the inverse tanh of each component's correlation. A component
is an intercept or a slope of one factor. One without a partner has a spare correlation, which follows its prior.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
BINOMIAL, POISSON, NEGATIVE_BINOMIAL = range(3)
SHAPE_PRIOR = (1.0, 1.5)
"""The mean and sd of the log of the negative binomial's shape."""
_PATH = 8.0
"""A path has at most as many leaps as the tuned step needs to cover this many posterior sds, or `_MOST_LEAPS`."""
_MOST_LEAPS = 200
_SHORTEST_STEP = 0.35
"""Each path's step lies between this share of the tuned one and the whole, so that some suit the narrow places."""
_DIVERGENCE = 1000.0
"""A path whose energy rises by this much has diverged, as in Stan."""
_WARM_UP = (60, 80, 150, 100)
"""The iterations of each window. The scales are set anew after each but the last."""
_LEAST_SCALE = 0.02
"""Added to each, so that what hardly moved in one window can move in the next."""
_METROPOLIS_STEPS = 4
"""Of each sd, correlation and shape in an iteration. They cost little beside a path."""

_compiled = numba.njit(cache=True, error_model="numpy")


class Joint(NamedTuple):
    """The latent vector holds the coefficients and then the effects."""

    family: int
    y: Floats
    trials: Floats
    places: Ints
    """Row i's predictor is the sum over k of `values[i, k]` times the latent at `places[i, k]`."""
    values: Floats
    components: Ints
    """Of each latent, or -1 for a coefficient."""
    partners: Ints
    """For a correlated slope, the place of its level's intercept. Otherwise -1."""
    invariant: Floats
    """Rows that span the changes of the latents which change no predictor."""
    coefficient_sd: float
    sd_freedom: float
    """The prior of each sd is half of a Student's t with these degrees of freedom, and `sd_scale`."""
    sd_scale: float
    lkj: float


@_compiled
def _loadings(joint: Joint, position: Floats) -> tuple[Floats, Floats]:
    """What each component's effect takes of its own z, and of its partner's, if it has one."""
    size = len(joint.components)
    count = (len(position) - size) // 2
    own, shared = np.empty(count), np.zeros(count)
    for component in range(count):
        own[component] = math.exp(position[size + component])
    done = -1
    for place in range(size):
        component = joint.components[place]
        if joint.partners[place] >= 0 and component > done:
            angle = position[size + count + component]
            shared[component] = own[component] * math.tanh(angle)
            own[component] /= math.cosh(angle)
            done = component
    return own, shared


@_compiled
def latents_at(joint: Joint, position: Floats) -> Floats:
    own, shared = _loadings(joint, position)
    latents = np.empty(len(joint.components))
    for place in range(len(latents)):
        component = joint.components[place]
        if component < 0:
            latents[place] = joint.coefficient_sd * position[place]
        else:
            latents[place] = own[component] * position[place] + shared[component] * position[joint.partners[place]]
    return latents


@_compiled
def _whiten(joint: Joint, position: Floats, latents: Floats, z: Floats) -> float:
    """Fill z for these latents, under the position's sds. Returns their log prior density."""
    own, shared = _loadings(joint, position)
    log_own, total = np.log(own), 0.0
    for place in range(len(latents)):
        component, partner = joint.components[place], joint.partners[place]
        if component < 0:
            z[place] = latents[place] / joint.coefficient_sd
        else:
            explained = shared[component] * z[partner] if partner >= 0 else 0.0
            z[place] = (latents[place] - explained) / own[component]
            total -= log_own[component]
        total -= z[place] ** 2 / 2
    return total


@_compiled
def _log_hyperprior(joint: Joint, position: Floats, gradient: Floats) -> float:
    """Of the log sds and the correlations' inverse tanhs, with their Jacobians. Fills their part of the gradient."""
    size = len(joint.components)
    count, total = (len(position) - size) // 2, 0.0
    for place in range(size, size + count):
        ratio = math.exp(2 * position[place]) / (joint.sd_freedom * joint.sd_scale**2)
        angle = position[place + count]
        total += position[place] - (joint.sd_freedom + 1) / 2 * math.log1p(ratio)
        total -= 2 * joint.lkj * math.log(math.cosh(angle))
        gradient[place] = 1 - (joint.sd_freedom + 1) * ratio / (1 + ratio)
        gradient[place + count] = -2 * joint.lkj * math.tanh(angle)
    return total


@_compiled
def _log_likelihood(joint: Joint, latents: Floats, log_shape: float, slopes: Floats) -> float:
    """Less the terms that are free of the predictor. Adds its derivative in each latent to `slopes`."""
    total, shape = 0.0, math.exp(log_shape)
    for row in range(len(joint.y)):
        predictor, y = 0.0, joint.y[row]
        for column in range(joint.places.shape[1]):
            predictor += joint.values[row, column] * latents[joint.places[row, column]]
        if joint.family == POISSON:
            mean = math.exp(predictor)
            total += y * predictor - mean
        else:
            # In its predictor, a negative binomial is y successes in y + shape trials at the log odds below.
            trials = joint.trials[row] if joint.family == BINOMIAL else y + shape
            log_odds = predictor if joint.family == BINOMIAL else predictor - log_shape
            small = math.exp(-abs(log_odds))
            total += y * log_odds - trials * (max(log_odds, 0.0) + math.log(1 + small))
            mean = trials * (1.0 if log_odds > 0 else small) / (1 + small)
        for column in range(joint.places.shape[1]):
            slopes[joint.places[row, column]] += joint.values[row, column] * (y - mean)
    return total


@_compiled
def log_density(joint: Joint, position: Floats, log_shape: float, gradient: Floats) -> float:
    """Of the position given the shape, up to a constant. Fills the gradient."""
    size = len(joint.components)
    own, shared = _loadings(joint, position)
    latents, slopes = latents_at(joint, position), np.zeros(size)
    total = _log_hyperprior(joint, position, gradient) + _log_likelihood(joint, latents, log_shape, slopes)
    for place in range(size):
        component, partner, slope = joint.components[place], joint.partners[place], slopes[place]
        total -= position[place] ** 2 / 2
        gradient[place] = slope * (joint.coefficient_sd if component < 0 else own[component]) - position[place]
        if component >= 0:
            gradient[size + component] += slope * latents[place]
        if partner >= 0:
            gradient[partner] += slope * shared[component]
            turn = own[component] * position[partner] - shared[component] * position[place]
            sech = own[component] / math.sqrt(own[component] ** 2 + shared[component] ** 2)
            gradient[size + len(own) + component] += slope * sech * turn
    return total


@_compiled
def _hamiltonian_step(
    joint: Joint, position: Floats, log_shape: float, steps: Floats, leaps: int, generator: np.random.Generator
) -> float:
    """Moves the position, or leaves it. Returns the rise in energy along the path."""
    size, share = len(position), _SHORTEST_STEP ** generator.random()
    trial, gradient, momentum = position.copy(), np.empty(size), np.empty(size)
    height = log_density(joint, trial, log_shape, gradient)
    rise = height
    for place in range(size):
        momentum[place] = generator.standard_normal()
        rise -= momentum[place] ** 2 / 2
    for _ in range(leaps):
        for place in range(size):
            momentum[place] += share * steps[place] * gradient[place] / 2
            trial[place] += share * steps[place] * momentum[place]
        height = log_density(joint, trial, log_shape, gradient)
        if not math.isfinite(height):
            return math.inf
        for place in range(size):
            momentum[place] += share * steps[place] * gradient[place] / 2
    rise -= height
    for place in range(size):
        rise += momentum[place] ** 2 / 2
    if math.log(generator.random()) < -rise:
        for place in range(size):
            position[place] = trial[place]
    return math.inf if math.isnan(rise) else rise


@_compiled
def _centred_step(joint: Joint, position: Floats, generator: np.random.Generator) -> None:
    size, latents = len(joint.components), latents_at(joint, position)
    unused = np.empty(len(position))
    height = _whiten(joint, position, latents, position) + _log_hyperprior(joint, position, unused)
    for _ in range(_METROPOLIS_STEPS):
        for place in range(size, len(position)):
            before = position[place]
            position[place] += generator.standard_normal() * (0.15 + 0.6 * generator.random())
            trial = _whiten(joint, position, latents, position) + _log_hyperprior(joint, position, unused)
            if math.log(generator.random()) < trial - height:
                height = trial
            else:
                position[place] = before
    _whiten(joint, position, latents, position)


@_compiled
def _invariant_step(joint: Joint, position: Floats, generator: np.random.Generator) -> None:
    """Along these directions z is standard normal. Gram and Schmidt's method makes them orthonormal in z."""
    directions = np.empty(joint.invariant.shape)
    for index in range(len(directions)):
        direction = directions[index]
        _whiten(joint, position, joint.invariant[index], direction)
        for earlier in range(index):
            _add(direction, -_dot(directions[earlier], direction), directions[earlier])
        length = math.sqrt(_dot(direction, direction))
        for place in range(len(direction)):
            direction[place] /= length
        _add(position, generator.standard_normal() - _dot(direction, position), direction)


@_compiled
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for place in range(len(one)):
        total += one[place] * other[place]
    return total


@_compiled
def _add(target: Floats, multiple: float, direction: Floats) -> None:
    for place in range(len(direction)):
        target[place] += multiple * direction[place]


@_compiled
def log_shape_density(joint: Joint, latents: Floats, log_shape: float) -> float:
    shape = math.exp(log_shape)
    total = _log_likelihood(joint, latents, log_shape, np.zeros(len(latents)))
    for y in joint.y:
        total += math.lgamma(y + shape) - math.lgamma(shape)
    return total - ((log_shape - SHAPE_PRIOR[0]) / SHAPE_PRIOR[1]) ** 2 / 2


@_compiled
def _shape_step(joint: Joint, position: Floats, log_shape: float, generator: np.random.Generator) -> float:
    latents = latents_at(joint, position)
    height = log_shape_density(joint, latents, log_shape)
    for _ in range(_METROPOLIS_STEPS):
        trial = log_shape + generator.standard_normal() * (0.3 + 2 * generator.random())
        trial_height = log_shape_density(joint, latents, trial)
        if math.log(generator.random()) < trial_height - height:
            log_shape, height = trial, trial_height
    return log_shape


@_compiled
def _advance(
    joint: Joint, state: Floats, scales: Floats, step: float, aim: float, length: int, generator: np.random.Generator
) -> tuple[Floats, float, int]:
    """A state is a position and then the log shape. Returns every state, the last step size and the divergences.

    The step size adapts towards an acceptance rate of `aim`, unless that is zero.
    """
    states, position, divergences = np.empty((length, len(state))), state[:-1], 0
    for iteration in range(length):
        leaps = 1 + int(min(_PATH / step, _MOST_LEAPS) * generator.random())
        rise = _hamiltonian_step(joint, position, state[-1], step * scales, leaps, generator)
        divergences += rise > _DIVERGENCE
        if aim > 0:
            step *= math.exp(2 * (math.exp(-max(rise, 0.0)) - aim) / (iteration + 5) ** 0.6)
        _centred_step(joint, position, generator)
        _invariant_step(joint, position, generator)
        if joint.family == NEGATIVE_BINOMIAL:
            state[-1] = _shape_step(joint, position, state[-1], generator)
        for place in range(len(state)):
            states[iteration, place] = state[place]
    return states, step, divergences


class Draws(NamedTuple):
    """Of one chain, with a row for each iteration."""

    coefficients: Floats
    sds: Floats
    correlations: Floats
    shape: Floats
    divergences: int


def sample(joint: Joint, length: int, acceptance: float, generator: np.random.Generator) -> Draws:
    """One chain from a random start, after a warm-up that aims at this acceptance rate."""
    size, count = len(joint.components), joint.components.max() + 1
    state = generator.uniform(-1, 1, size + 2 * count + 1)
    state[:size] *= 0.1
    scales, step = np.ones(len(state) - 1), 0.02
    for window, iterations in enumerate(_WARM_UP, 1):
        states, step, _ = _advance(joint, state, scales, step, acceptance, iterations, generator)
        if window < len(_WARM_UP):
            scales = states[iterations // 3 :, :-1].std(axis=0) + _LEAST_SCALE
    states, _, divergences = _advance(joint, state, scales, step, 0.0, length, generator)
    return Draws(
        coefficients=joint.coefficient_sd * states[:, :size][:, joint.components < 0],
        sds=np.exp(states[:, size : size + count]),
        correlations=np.tanh(states[:, size + count : -1]),
        shape=np.exp(states[:, -1]),
        divergences=divergences,
    )
