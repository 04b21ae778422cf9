"""A model that leaves its likelihood to an `Integrator`."""

from collections.abc import Sequence
from typing import Self

from bpm_cli.arrays import Floats
from bpm_cli.integrate.integrator import Integrator
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation


class IntegratedModel(Model):
    integrator: Integrator

    def layout(self, request: Request) -> Layout:
        return self.integrator.layout(request.samples)

    def estimator(self, layout: Layout) -> Estimator:
        return self.integrator.estimator(layout)

    def work(self, layout: Layout) -> float:
        return self.integrator.work(layout)

    def renewal_work(self, layout: Layout) -> float:
        return self.integrator.renewal_work(layout)

    def scratch_bytes(self, layout: Layout) -> float:
        return self.integrator.scratch_bytes(layout)

    def surrogate(self) -> Approximation | None:
        return self.integrator.surrogate()

    def centred_at(self, theta: Floats, outlying: Sequence[Floats] = ()) -> Self:
        centred = object.__new__(type(self))  # `copy` would pickle a user's code, and so compile it again.
        vars(centred).update(vars(self), integrator=self.integrator.fitted_at(theta, outlying))
        return centred
