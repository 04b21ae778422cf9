"""A small problem for each estimator, with its integral reached by a route that shares none of the estimator's code."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import log_expit, logsumexp

from bpm_cli import CustomModel, PanelModel, SimulatorModel, StateSpaceModel
from bpm_cli.workflow.prepare import prepare
from tests.models import noisy, test_abc, test_compartments_filter, test_subsampling

DRAWS = 200_000


@dataclass(frozen=True)
class Integral:
    log_value: float
    error: float = 0.0
    """Relative, where the integral is itself a Monte Carlo average."""
    moments: np.ndarray | None = None
    """The posterior means of the last latent variable and of its square."""
    moment_errors: np.ndarray | float = 0.0

    @classmethod
    def averaged(cls, log_likelihoods, last_latents=None):
        """From draws of the latent variables from their prior."""
        log_value = logsumexp(log_likelihoods) - np.log(len(log_likelihoods))
        weights = np.exp(log_likelihoods - log_value)
        if last_latents is None:
            return cls(log_value, stats.sem(weights))
        powers = np.array([last_latents, last_latents**2])
        moments = (weights * powers).mean(axis=1)
        return cls(log_value, stats.sem(weights), moments, stats.sem(weights * (powers - moments[:, None]), axis=1))


@dataclass(frozen=True)
class Problem:
    model: object
    """Fitted some way from theta, since no estimate may rely on its density."""
    theta: np.ndarray
    integral: Callable[[], Integral]
    sample_size: int = 1
    """The model's N for one sample."""


def normals(*shape):
    return np.random.default_rng(7).standard_normal((DRAWS, *shape))


def fitted_nearby(model, values):
    theta = np.array([values[name] for name in model.space.names])
    return model.centred_at(0.8 * theta), theta


ROWS = pd.DataFrame(
    {
        "g": np.repeat(np.arange(4), 3),
        "top": np.repeat(np.arange(2), 6),
        "x": np.tile([-1.0, 0.0, 1.0], 4),
        "count": [1, 0, 2, 0, 0, 0, 3, 2, 4, 0, 1, 1],
        "hit": [0, 0, 0, 1, 1, 1, 0, 0, 0, 0, 1, 1],
        "level": [0.3, -0.4, 1.1, 0.9, 0.2, 1.5, -0.8, 0.1, 0.4, 0.6, 1.2, 0.7],
    }
)
FAMILIES = {
    "poisson": ("count", lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    "negative_binomial": ("count", lambda y, eta: stats.nbinom.logpmf(y, 2, 2 / (2 + np.exp(eta)))),
    "bernoulli": ("hit", lambda y, eta: log_expit((2 * y - 1) * eta)),
    "gaussian": ("level", lambda y, eta: stats.norm.logpdf(y, eta, 1.2)),
}


def regression(family, parts, sd=0.8, slope_prior=None, **keys):
    """The last part is that of g. Coefficients that the model does not sample are integrated over their prior."""
    response, log_density = FAMILIES[family]
    section = {"kind": "panel", "formula": f"{response} ~ x + {parts}", "family": family, **keys}
    priors = {"coefficients": "normal(0, 1)", "x": slope_prior or "normal(0, 1)"}
    model = prepare({"model": section, "priors": priors}, ROWS).model
    values = {"Intercept": -0.2, "x": 0.4, "shape": 2.0, "sigma": 1.2, "sd_top__Intercept": 0.6}
    values |= {"sd_g__Intercept": sd, "sd_g__x": 0.7 * sd, "cor_g__Intercept__x": 0.3}

    def integral():
        z, sampled = normals(12), {name: values[name] for name in model.space.names}
        slope = np.random.default_rng(8).standard_t(3, (DRAWS, 1)) * 3 if slope_prior else z[:, 1:2]
        intercepts, slopes = sd * z[:, 2:6], 0.7 * sd * (0.3 * z[:, 2:6] + np.sqrt(1 - 0.3**2) * z[:, 6:10])
        eta = sampled.get("Intercept", z[:, :1]) + sampled.get("x", slope) * ROWS.x.to_numpy() + intercepts[:, ROWS.g]
        if "top" in parts:
            eta += 0.6 * z[:, 10:][:, ROWS.top]
        if "x" in parts:
            eta += slopes[:, ROWS.g] * ROWS.x.to_numpy()
        last = slopes if "x" in parts else intercepts
        return Integral.averaged(log_density(ROWS[response].to_numpy(), eta).sum(axis=1), last[:, -1])

    return Problem(*fitted_nearby(model, values), integral)


def related(family, as_tree=False, smooth=False):
    """The four groups are two pairs of sisters, and with `smooth` curves take the place of their effects."""
    response, log_density = FAMILIES[family]
    matrix = np.kron(np.eye(2), [[1, 0.6], [0.6, 1]])
    given = "((0:2,1:2):3,(2:2,3:2):3);" if as_tree else pd.DataFrame(matrix)
    formula = f"{response} ~ 1 + (1 | gr(g, cov = A))"
    if smooth:
        formula = f"{response} ~ 1 + (1 | top) + s(x, k = 3) + s(g, k = 4)"
    config = {"model": {"kind": "panel", "formula": formula, "family": family}, "priors": {"Intercept": "normal(0, 1)"}}
    model = prepare(config, ROWS, data2={"A": given}).model
    values = dict.fromkeys(model.space.names, 0.8) | {"Intercept": -0.2, "sigma": 1.2}

    def integral():
        z = normals(9)
        eta = values["Intercept"] if "Intercept" in model.space.names else z[:, :1]
        if smooth:  # Each basis has a straight column first.
            width = 2.5 * model.mixed.likelihood.unit
            effects = z[:, 1:6] * [width, 0.8, width, 0.8, 0.8]
            columns = np.hstack([part.random for part in model.design.parts[1:]])
            eta = eta + effects @ columns.T + 0.8 * z[:, 6:8][:, ROWS.top]
        else:
            effects = 0.8 * z[:, 1:5] @ np.linalg.cholesky(matrix).T
            eta = eta + effects[:, ROWS.g]
        last = effects[:, -1]
        if as_tree:  # The last level is the second pair's ancestor.
            last = (effects[:, 2] + effects[:, 3]) * np.sqrt(0.6) / 1.6 + 0.8 * np.sqrt(1 - 1.2 / 1.6) * z[:, 8]
        return Integral.averaged(log_density(ROWS[response].to_numpy(), eta).sum(axis=1), last)

    return Problem(*fitted_nearby(model, values), integral)


def linked(family, term):
    """The four groups are a path on a map, or series of three steps."""
    response, log_density = FAMILIES[family]
    section = {"kind": "panel", "formula": f"{response} ~ 1 + {term}", "family": family}
    config = {"model": section, "priors": {"Intercept": "normal(0, 1)"}}
    model = prepare(config, ROWS, data2={"W": "0,1\n1,2\n2,3\n"}).model
    values = {"Intercept": -0.2, "sdcar": 0.8, "rhocar": 0.7, "ar[1]": 0.6, "sderr": 0.5, "sigma": 1.2}

    def integral():
        z = normals(13)
        if "car" in term:
            walk = np.column_stack([np.zeros(DRAWS), z[:, 1:4]]).cumsum(axis=1)
            field = walk - walk.mean(axis=1, keepdims=True)
            parts = [0.8 * field]
            if "bym2" in term:  # The field's variances are 7/8 at the ends, and 3/8 between.
                parts = [0.8 * np.sqrt(0.7 / np.sqrt(21 / 64)) * field, 0.8 * np.sqrt(0.3) * z[:, 4:8]]
            effects, last = sum(parts)[:, ROWS.g], parts[-1][:, -1]
        else:
            covariance = 0.6 ** np.abs(np.subtract.outer(range(3), range(3))) * 0.25 / (1 - 0.36)
            effects = z[:, 1:] @ np.kron(np.eye(4), np.linalg.cholesky(covariance)).T
            last = effects[:, -1]
        eta = effects + (values["Intercept"] if "Intercept" in model.space.names else z[:, :1])
        return Integral.averaged(log_density(ROWS[response].to_numpy(), eta).sum(axis=1), last)

    return Problem(*fitted_nearby(model, values), integral)


def correlated(parts, se=False, slope_prior="normal(0, 1)"):
    """The rows of each g are an AR(1) along x, or with `se` independent, with standard errors of their own."""
    frame = ROWS.assign(s=0.8 + 0.2 * ROWS["count"])
    formula = f"level | se(s) ~ x + {parts}" if se else f"level ~ x + ar(time = x, gr = g) + {parts}"
    priors = {"Intercept": "normal(0, 1)", "x": slope_prior}
    model = prepare({"model": {"kind": "panel", "formula": formula}, "priors": priors}, frame).model
    levels = ROWS["hit" if "hit" in parts else "g"].to_numpy()

    def integral():
        z, x = normals(6), ROWS.x.to_numpy()
        slope = np.random.default_rng(8).standard_t(3, (DRAWS, 1)) * 3 if "student" in slope_prior else z[:, 1:2]
        effects = 0.8 * z[:, 2 : 3 + levels.max()]
        within = np.kron(np.eye(4), 1.2**2 / (1 - 0.5**2) * 0.5 ** np.abs(x[:3, None] - x[:3]))
        noise = stats.multivariate_normal(cov=np.diag(frame.s**2) if se else within)
        residuals = ROWS.level.to_numpy() - z[:, :1] - slope * x - effects[:, levels]
        return Integral.averaged(noise.logpdf(residuals), effects[:, -1])

    values = {"sd_g__Intercept": 0.8, "sd_hit__Intercept": 0.8, "ar[1]": 0.5, "sigma": 1.2}
    return Problem(*fitted_nearby(model, values), integral)


def choice(random="+ (0 + x | g)", **keys):
    """Each of four people chooses twice between an alternative with x = 1 and one with x = 0."""
    first = np.array([[1, 1], [0, 1], [0, 0], [1, 1]])
    frame = pd.DataFrame({"g": np.arange(16) // 4, "task": np.arange(16) // 2, "x": 1 - np.arange(16) % 2})
    frame["y"] = np.column_stack([first.ravel(), 1 - first.ravel()]).ravel()
    section = {"kind": "panel", "family": "choice", "formula": f"y ~ x {random}", "situation": "task", **keys}

    def integral():
        effects = 1.5 * normals(4) * bool(random)
        return Integral.averaged(
            log_expit((2 * first - 1) * (0.4 + effects[..., None])).sum(axis=(1, 2)), effects[:, -1]
        )

    model = prepare({"model": section}, frame).model
    return Problem(*fitted_nearby(model, {"x": 0.4, "sd_g__x": 1.5}), integral)


def squared(p, data):
    return -0.5 * (data.level + 1 - p.a**2) ** 2


def two_modes():
    definition = PanelModel(parameters={"a": "normal(0, 2)"}, group="g", varying=["a"], log_density=squared)

    def integral():
        effects = 1.1 * normals(4)
        rows = -0.5 * (ROWS.level.to_numpy() + 1 - (0.2 + effects[:, ROWS.g]) ** 2) ** 2
        return Integral.averaged(rows.sum(axis=1), effects[:, -1])

    model = prepare({"model": definition}, ROWS).model
    return Problem(*fitted_nearby(model, {"a": 0.2, "sd_g__a": 1.1}), integral)


def series(family="poisson", sigma=0.6, sample_size=1, **keys):
    response, log_density = FAMILIES[family]
    rows = ROWS[:7]
    model = prepare(
        {"model": {"kind": "state_space", "formula": f"{response} ~ 1", "family": family, **keys}}, rows
    ).model

    def integral():
        lags = np.abs(np.subtract.outer(np.arange(7), np.arange(7)))
        states = normals(7) @ np.linalg.cholesky(sigma**2 / (1 - 0.5**2) * 0.5**lags).T
        return Integral.averaged(log_density(rows[response].to_numpy(), states - 0.2).sum(axis=1), states[:, -1])

    return Problem(*fitted_nearby(model, {"Intercept": -0.2, "phi": 0.5, "sigma": sigma}), integral, sample_size)


def compartments():
    theta = test_compartments_filter.THETA

    def integral():
        return Integral(np.log(test_compartments_filter.forward(theta)[0]))

    return Problem(test_compartments_filter.build(), np.array(theta), integral, 6)


def dynamics(case):
    model = case.model()
    theta = case.theta(model)
    return Problem(model.centred_at(0.8 * theta), theta, lambda: Integral.averaged(*case.paths()), 4)


def diffusion():
    """Three Euler steps of an Ornstein-Uhlenbeck process are an AR(1)."""
    rates, section = np.array([0.05, 0.062, 0.041, 0.047]), {"kind": "diffusion", "process": "ou", "delta": 0.3, "M": 3}
    decay = 1 - 1.5 * 0.1
    sd = 0.03 * np.sqrt(0.1 * (1 - decay**6) / (1 - decay**2))
    exact = stats.norm.logpdf(rates[1:], 0.06 + (rates[:-1] - 0.06) * decay**3, sd).sum()
    model = prepare({"model": section}, pd.DataFrame({"rate": rates})).model
    return Problem(model, np.array([0.06, 1.5, 0.03]), lambda: Integral(exact))


def subsampling(estimator, sample_size):
    config = test_subsampling.config("m1", {"T": 400}, control_variates="data", estimator=estimator)
    model = prepare(config).model
    theta = test_subsampling.off_centre(model, 1)
    return Problem(model, theta, lambda: Integral(test_subsampling.twin(model, theta)[0]), sample_size)


def stable():
    overrides = {"data.simulate.n": 20, "model.epsilon": 30, "methods": [{"N": 1}]}
    model, theta = prepare(test_abc.PAPER, overrides=overrides).model, np.array([1.7, 0.9, 10, 10])

    def integral():
        simulated = test_abc.summaries(test_abc.textbook(theta, np.random.default_rng(7).random((2, 20_000, 20))), 10)
        return Integral.averaged(stats.norm.logpdf(model.observed, simulated, np.sqrt(30)).sum(axis=1))

    return Problem(model, theta, integral)


def toy():
    return Problem(prepare({"model": {"kind": "toy", "variance": 0.5}}).model, np.zeros(1), lambda: Integral(0.0))


def users(definition, covariance, sample_size=1):
    """A user's estimator of a normal likelihood of three rows, about mu = 0.3."""
    y = ROWS.level[:3]
    exact = stats.multivariate_normal(np.full(3, 0.3), covariance).logpdf(y)
    model = prepare({"model": definition}, y.to_frame("y")).model
    return Problem(model, np.array([0.3]), lambda: Integral(exact), sample_size)


MU = {"mu": "normal(0, 1)"}
WEIGHTS = CustomModel(
    parameters=MU, log_estimate=lambda theta, u, data: stats.norm._logpdf(data.y[:, None] - theta[0] - u)
)
WALK = StateSpaceModel(
    parameters=MU,
    initial=lambda theta, u, data: theta[0] + u,
    transition=lambda theta, x, u, t, data: x + u,
    observation=lambda theta, x, t, data: stats.norm._logpdf(data.y[t] - x),
)
SIMULATOR = SimulatorModel(
    parameters=MU, simulator=lambda theta, u, data: theta[0] + u, summaries=lambda y: y, observed="y", epsilon=1.0
)


def decay(varying):
    """A drug that is given at -2 and decays at a rate that may vary by group."""
    rows = pd.concat([pd.DataFrame({"g": range(4), "x": -2.0, "dose": 2.0}), ROWS])
    keys = {"kind": "dynamics", "time": "x", "group": "g", "varying": varying, "doses": {"amount": "dose", "into": "z"}}
    keys |= {"states": {"z": {"drift": "-exp(log_k) * z"}}, "observe": {"level": "normal(z, 0.7)"}}
    model = prepare({"model": keys, "priors": {"log_k": "normal(0, 1)"}}, rows).model

    def integral():
        effects = 0.8 * normals(4) if varying else np.zeros((2, 4))
        means = 2 * np.exp(-np.exp(effects[:, ROWS.g] - 0.5) * (ROWS.x.to_numpy() + 2))
        log_likelihoods = stats.norm.logpdf(ROWS.level.to_numpy(), means, 0.7).sum(axis=1)
        return Integral.averaged(log_likelihoods, effects[:, -1] if varying else None)

    return Problem(*fitted_nearby(model, {"log_k": -0.5, "sd_g__log_k": 0.8}), integral)


PROBLEMS = {
    "groups, from the prior": partial(regression, "poisson", "(1 | g)", importance="prior", sd=0.5),
    "groups, fused counts": partial(regression, "poisson", "(1 | g)", sd=0.2),
    "groups, fused trials": partial(regression, "bernoulli", "(1 | g)", sd=0.2),
    "groups, wide counts": partial(regression, "poisson", "(1 | g)", sd=2.0),
    "groups, wide trials": partial(regression, "bernoulli", "(1 | g)", sd=4.0),
    "groups, slopes": partial(regression, "negative_binomial", "(1 + x | g)", sd=0.15),
    "groups, wide slopes": partial(regression, "bernoulli", "(1 + x | g)", sd=4.0),
    "groups, exact": partial(regression, "gaussian", "(1 + x | g)"),
    "joint, nested": partial(regression, "poisson", "(1 | top) + (1 | g)", sd=0.2),
    "joint, wide and nested": partial(regression, "bernoulli", "(1 | top) + (1 | g)", sd=4.0),
    "joint, wide slopes": partial(regression, "bernoulli", "(1 | top) + (1 + x | g)", sd=4.0),
    "joint, exact": partial(regression, "gaussian", "(1 | top) + (1 + x | g)"),
    "joint, heavy prior": partial(regression, "gaussian", "(1 | top) + (1 | g)", slope_prior="student_t(3, 0, 3)"),
    "joint, smooths": partial(related, "bernoulli", smooth=True),
    "joint, exact smooths": partial(related, "gaussian", smooth=True),
    "joint, known covariance": partial(related, "poisson"),
    "joint, rotated covariance": partial(related, "gaussian"),
    "joint, tree": partial(related, "poisson", as_tree=True),
    "joint, BYM2": partial(linked, "poisson", "car(W, gr = g, type = 'bym2')"),
    "joint, ICAR": partial(linked, "bernoulli", "car(W, gr = g, type = 'icar')"),
    "joint, exact ICAR": partial(linked, "gaussian", "car(W, gr = g, type = 'icar')"),
    "joint, autoregression": partial(linked, "poisson", "ar(time = x, gr = g)"),
    "joint, known errors": partial(correlated, "(1 | g)", se=True),
    "joint, AR(1) residuals": partial(correlated, "(1 | g)"),
    "joint, levels within series": partial(correlated, "(1 | hit)", slope_prior="student_t(3, 0, 3)"),
    "vector, from the prior": partial(choice, importance="prior"),
    "vector, choices": choice,
    "vector, two modes": two_modes,
    "choices without effects": partial(choice, random=""),
    "chain": series,
    "chain, wide": partial(series, "bernoulli", sigma=4.0),
    "chain, Laplace": partial(series, importance="laplace"),
    "series filter": partial(series, estimator="particle_filter", sample_size=6),
    "compartments filter": compartments,
    "an ODE": partial(decay, []),
    "an ODE in groups": partial(decay, ["log_k"]),
    "dynamics, a positive state": partial(dynamics, noisy.RICKER),
    "dynamics, varying parameters": partial(dynamics, noisy.SUBJECT),
    "dynamics, gamma noise": partial(dynamics, noisy.NOISY_OUTBREAK),
    "dynamics, a noisy ODE": partial(dynamics, noisy.DRIFTING_RATE),
    "diffusion bridge": diffusion,
    "subsampling, corrected": partial(subsampling, "corrected", 40),
    "subsampling, block Poisson": partial(subsampling, "block_poisson", 40),
    "stable ABC": stable,
    "toy": toy,
    "a user's weights": partial(users, WEIGHTS, 2 * np.eye(3)),
    "a user's filter": partial(users, WALK, np.minimum.outer(np.arange(3), np.arange(3)) + 1 + np.eye(3), 4),
    "a user's simulator": partial(users, SIMULATOR, 2 * np.eye(3)),
}
