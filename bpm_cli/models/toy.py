"""The paper's toy example: a standard normal posterior, seen through a log-normal error of known variance."""

import math

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.errors import InputError
from bpm_cli.models.base import Estimator, Inputs, Model, ModelSpec, Request
from bpm_cli.models.capabilities import Guide, Preferences, Separable
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.spec.fields import Positive
from bpm_cli.spec.parameter import Parameter

_DEFAULT_TERMS = 100


class ToySpec(ModelSpec):
    """The likelihood is 1, and its estimate is log-normal."""

    variance: Positive = 234.0
    """The variance of the log estimate at N = 1, over all blocks. N divides it."""

    def build(self, inputs: Inputs) -> Model:
        if inputs.data is not None:
            raise InputError("The toy model takes no data. Remove the data section or --data.")
        space = ParameterSpace([Parameter("theta", "normal(0, 1)", start=0.0)], inputs.priors)
        if space.improper():
            raise InputError("priors: the toy model's posterior is its prior, so that must be proper.")
        return ToyModel(space, self.variance)


class ToyModel(Model):
    unit = "term"
    separable = Separable()
    preferences = Preferences(samples=1, proposal="prior")

    def __init__(self, space: ParameterSpace, variance: float) -> None:
        self.space, self.variance = space, variance
        self.description = f"Toy model whose log estimate has variance {variance:g}"

    def layout(self, request: Request) -> Layout:
        return Layout.even(request.blocks or _DEFAULT_TERMS, 1, samples=request.samples)

    def estimator(self, layout: Layout) -> Estimator:
        return ToyEstimator(layout, self.variance / layout.samples / layout.unit_count)

    def work(self, layout: Layout) -> float:
        return 100.0 * layout.samples

    def guide(self) -> Guide:
        return Guide(lambda theta: 0.0)


class ToyEstimator(Estimator):
    def __init__(self, layout: Layout, term_variance: float) -> None:
        super().__init__(layout)
        self.term_variance = term_variance

    def __call__(self, theta: Floats, u: Floats) -> float:
        return _total_error(u, self.term_variance)

    def unit_estimates(self, theta: Floats, u: Floats) -> Floats:
        return math.sqrt(self.term_variance) * u[0] - self.term_variance / 2


@summing_kernel
def _total_error(u: Floats, term_variance: float) -> float:
    total = 0.0
    for term in range(u.shape[1]):
        total += u[0, term]
    return math.sqrt(term_variance) * total - u.shape[1] * term_variance / 2
