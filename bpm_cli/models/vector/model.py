"""A model whose likelihood is a product over groups of an integral over that group's vector of effects."""

from typing import Self

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.integrate.vector.density import Density
from bpm_cli.integrate.vector.fit import basis_for, fit_density
from bpm_cli.integrate.vector.target import Groups
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Preferences, Separable
from bpm_cli.models.vector.estimator import VectorEstimator
from bpm_cli.models.vector.population import Population
from bpm_cli.models.vector.search import guide
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Labelled
from bpm_cli.posterior.sections import ReportSection, describe
from bpm_cli.randomness.layout import Layout

_CALL_WORK = 12_000.0
"""The nanoseconds of the Python between the kernels of one estimate."""
_MANY_GROUPS = 100
"""With fewer, the sds have long tails. With more the posterior is near normal, and precise weights are dear."""


class VectorModel(Model):
    groups: Groups
    population: Population
    group_name: str
    group_labels: list[str]
    fitted: bool = True
    """Whether `centred_at` fits a density. Until it has, the effects are drawn from their prior."""
    density: Density | None = None

    unit = "group"
    separable = Separable(ragged=True, padded=True)
    reports_evidence = True

    def set_groups(self, groups: Groups, population: Population, name: str, labels: list[str]) -> None:
        self.groups, self.population, self.group_name, self.group_labels = groups, population, name, labels
        self.preferences = Preferences(skewed=groups.count < _MANY_GROUPS)
        self.latent_size = groups.count * len(population.names)

    def layout(self, request: Request) -> Layout:
        width = len(self.population.names)
        return Layout.even(self.groups.count, request.samples, width=width, averaging="within_units")

    def estimator(self, layout: Layout) -> Estimator:
        return VectorEstimator(layout, self.groups, self.population, self.density)

    def _points(self, layout: Layout) -> int:
        """How many vectors of effects one estimate evaluates for each group."""
        return layout.most_samples * (2 * len(self.density.sites) if self.density else 1 + self.fitted)

    def work(self, layout: Layout) -> float:
        size, count, points = layout.width, layout.unit_count, self._points(layout)
        components = len(self.density.sites) if self.density else 1
        each = 4 + 0.3 * size * (size + 2) * (1 + components * (components > 1))
        shared = len(self.population.shared)
        frames = components * count * (0.06 * size**2 * (size + 12) + 0.3 * size * shared)
        frames += components * count * 0.1 * size * (size + 1) * (1.5 * size + shared)
        return _CALL_WORK + self.groups.work(points) + points * count * each + frames * self.fitted

    def renewal_work(self, layout: Layout) -> float:
        size = layout.width
        mapping = 0.3 * len(basis_for(size, layout.unit_count).terms) + 7 * size
        return self.fitted * self._points(layout) / 2 * layout.unit_count * mapping

    def scratch_bytes(self, layout: Layout) -> float:
        return 8.0 * self._points(layout) * layout.unit_count * (3 * layout.width + 5)

    def unit_name(self, index: int) -> str:
        return f"{self.group_name} {self.group_labels[index]}"

    def guide(self) -> Guide:
        return guide(self.groups, self.population)

    def centred_at(self, theta: Floats) -> Self:
        if not self.fitted:
            return self
        centred = object.__new__(type(self))  # `copy` would pickle a user's code, and so compile it again.
        vars(centred).update(vars(self), density=fit_density(self.groups, self.population.at(theta)))
        return centred

    def reported(self, thetas: Floats) -> Floats:
        return self.population.reported(thetas)

    def effects(self, theta: Floats, latent: Floats) -> Floats:
        """One joint draw's effects, means included, shaped (effects, groups)."""
        return latent.reshape(-1, self.groups.count) + self.population.at(theta).mean[:, np.newaxis]

    def labelled_effects(self, latents: Floats) -> dict[str, Labelled]:
        name, effects = self.group_name, self.population.names
        draws = latents.reshape(len(latents), len(effects), self.groups.count).swapaxes(1, 2)
        return {f"r_{name}": Labelled(draws, {name: self.group_labels, f"{name}__effect": effects})}

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        names, labels = self.population.names, self.group_labels
        columns = {"group": labels * len(names), "effect": np.repeat(names, len(labels))}
        table = pd.DataFrame({**columns, **describe(posterior.latents)})
        caption = f"Each group's departure from the mean: median and 90% interval of {len(posterior.latents):,} draws."
        return [
            ReportSection(
                "effects", f"Effects of {self.group_name}", caption, table, "forest", "group", "effect", "effect"
            )
        ]
