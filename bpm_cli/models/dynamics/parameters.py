"""The parameters of a dynamics model: those that its expressions read, and then the spread of the varying ones."""

from collections.abc import Mapping

from bpm_cli.models.dynamics.system import System
from bpm_cli.models.vector.population import Population
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior


def own_parameters(priors: Mapping[str, Prior]) -> list[Parameter]:
    """A prior on 0 to 1 makes its parameter a share, which no wider prior could suit."""
    return [
        Parameter(name, prior, 0.0, 1.0) if prior.support == (0, 1) else Parameter(name, prior)
        for name, prior in priors.items()
    ]


def population_of(system: System) -> Population:
    """Where the means and the covariance of the varying parameters are in theta."""
    return system.spread.population(list(system.prior_keys))


def parameter_space(system: System, priors: Mapping[str, Prior]) -> ParameterSpace:
    """Its names are `system.parameters`."""
    own = own_parameters({name: priors[key] for name, key in system.prior_keys.items()})
    if not system.varying:
        return ParameterSpace(own)
    of_spread = {key: prior for key, prior in priors.items() if system.is_spread(key)}
    return system.spread.space(own, of_spread)
