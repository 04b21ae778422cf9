"""The draws of a finished run, from which everything after a fit is computed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.terms.base import JointDraws, Term

_MOST_JOINT_DRAWS = 2000


@dataclass(frozen=True)
class Posterior:
    """The pooled draws of the method that mixed best."""

    theta: Floats
    """Shape (draws, parameters), as the estimator takes them."""
    statistics: dict[str, Floats]
    """The estimator's statistics at each draw."""
    latent_theta: Floats
    latents: Floats
    """Exact joint draws of theta and the latent variables: a few hundred rows each, or none."""
    is_prior: bool = False
    """Whether the run left out the likelihood."""

    def some(self, count: int) -> Floats:
        """This many draws of theta, evenly spread over the chains."""
        return self.theta[np.linspace(0, len(self.theta) - 1, count).astype(int)]

    def joint(self) -> tuple[Floats, Floats]:
        """Draws of theta and of the latent variables, row by row. A model that has none gets some of theta's draws."""
        if len(self.latents):
            return self.latent_theta, self.latents
        theta = self.theta[:: -(-len(self.theta) // _MOST_JOINT_DRAWS)]
        return theta, np.empty((len(theta), 0))

    def draws_of(self, terms: Sequence[Term], count: int | None = None) -> JointDraws:
        """So many draws of theta and these terms' effects, evenly spread and with repeats if there are few.

        By default, each draw of `joint` once.
        """
        thetas, latents = self.joint() if terms or count is None else (self.theta, self.latents)
        if any(term.latent_span.stop > latents.shape[1] for term in terms):
            raise InputError("The run kept no draws of its effects. Run it for longer.")
        picks = np.arange(len(thetas)) if count is None else np.arange(count) * len(thetas) // count
        return JointDraws(thetas[picks], latents, picks)
