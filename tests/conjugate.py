"""A model with a noisy estimator and a posterior known by quadrature, for testing samplers and tuning.

y_i ~ N(b_i, 1) with b_i ~ N(mu, sd^2), estimated by drawing b_i from its prior.
"""

import numpy as np
from scipy import stats

from bpm_cli.models.base import Estimator, Model, ModelSpec, WeightedEstimator
from bpm_cli.models.capabilities import Guide, IntegratedParameters, Separable
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.spec.parameter import Parameter

Y = np.array([0.3, -0.9, 1.9, 2.6, 0.8, -1.4, 1.1, 3.4, 0.1, 1.5])


class NormalEstimator(WeightedEstimator):
    def __init__(self, layout):
        super().__init__(layout)
        self.y = np.repeat(Y, layout.counts)

    def log_weights(self, theta, u):
        return -0.5 * (self.y - theta[0] - theta[1] * u[0]) ** 2 - 0.5 * np.log(2 * np.pi)


class NormalModel(Model):
    description = "Normal means"
    separable = Separable(ragged=True)

    def __init__(self):
        self.space = ParameterSpace(
            [Parameter("mu", "normal(0, 2)", start=0.5), Parameter("sd", "half_normal(1)", low=0, start=1.0)]
        )

    def layout(self, request):
        return Layout.even(len(Y), request.samples, averaging="within_units")

    def estimator(self, layout):
        return NormalEstimator(layout)

    def guide(self):
        return Guide(lambda theta: log_likelihood(*theta))


def log_likelihood(mu, sd):
    return sum(stats.norm.logpdf(y, mu, np.sqrt(1 + sd**2)) for y in Y)


def exact_moments():
    """The posterior means of mu, sd, mu^2 and sd^2."""
    mu, sd = np.meshgrid(np.linspace(-5, 6, 401), (np.arange(600) + 0.5) / 100)
    density = np.exp(log_likelihood(mu, sd) - mu**2 / 8 - sd**2 / 2)
    return [np.average(value, weights=density) for value in (mu, sd, mu**2, sd**2)]


class IntegratingEstimator(Estimator):
    """Draws mu from N(1, 1), which is not its prior, by the first number."""

    def __call__(self, theta, u):
        mu, effects = 1 + u[0, 0], u[0, 1:].reshape(len(Y), -1)
        self.statistics = (mu, theta[0])
        weights = np.exp(-0.5 * (Y[:, np.newaxis] - mu - theta[0] * effects) ** 2) / np.sqrt(2 * np.pi)
        with np.errstate(divide="ignore"):
            return np.log(weights.mean(axis=1)).sum() - mu**2 / 8 - np.log(2) + u[0, 0] ** 2 / 2

    def latent(self, theta, u, generator):
        return np.array([1 + u[0, 0], theta[0], u[0, 0]])


class IntegratingModel(Model):
    """The same posterior, from a chain that moves sd alone."""

    description = "Normal means, with mu integrated"
    latent_size = 1
    reports_evidence = True

    def __init__(self):
        self.integrated_parameters = IntegratedParameters(NormalModel().space)
        self.space = ParameterSpace(self.integrated_parameters.space.parameters[1:])

    def layout(self, request):
        return Layout(np.array([1] + [request.samples] * len(Y)), request.samples, renewed=1)

    def estimator(self, layout):
        return IntegratingEstimator(layout)


def exact_evidence():
    mu, sd = np.meshgrid(np.linspace(-5, 6, 401), (np.arange(600) + 0.5) / 100)
    density = np.exp(log_likelihood(mu, sd)) * stats.norm.pdf(mu, 0, 2) * stats.halfnorm.pdf(sd)
    return np.log(density.sum() * 11 / 400 / 100)


class Given(ModelSpec):
    """Runs a model object as it is."""

    kind: str = "toy"
    _model: Model

    @classmethod
    def of(cls, model):
        spec = cls()
        spec._model = model
        return spec

    def build(self, inputs):
        return self._model
