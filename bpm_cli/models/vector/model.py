"""A model whose likelihood is a product over groups of an integral over that group's vector of effects."""

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.integrate.vector.approximation import pooled
from bpm_cli.integrate.vector.integrator import VectorIntegrator
from bpm_cli.integrate.vector.target import Groups
from bpm_cli.models.capabilities import Guide, Separable
from bpm_cli.models.integrated import IntegratedModel
from bpm_cli.models.vector.population import Population
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Labelled
from bpm_cli.sections import ReportSection, describe


class VectorModel(IntegratedModel):
    integrator: VectorIntegrator
    groups: Groups
    population: Population
    group_name: str
    group_labels: list[str]

    unit = "group"
    separable = Separable(ragged=True, padded=True)
    reports_evidence = True

    def set_groups(
        self, groups: Groups, population: Population, name: str, labels: list[str], fitted: bool = True
    ) -> None:
        self.groups, self.population, self.group_name, self.group_labels = groups, population, name, labels
        self.integrator = VectorIntegrator(groups, population, fitted)
        self.latent_size = groups.count * len(population.names)

    def unit_name(self, index: int) -> str:
        return f"{self.group_name} {self.group_labels[index]}"

    def guide(self) -> Guide:
        coarse = (pooled(self.groups, self.population),)
        return Guide.of(self.integrator.approximation(), coarse=coarse, unimodal=self.groups.log_concave)

    def reported(self, thetas: Floats) -> Floats:
        return self.population.reported(thetas)

    def effects(self, theta: Floats, latent: Floats) -> Floats:
        """One joint draw's effects, means included, shaped (effects, groups)."""
        return latent.reshape(-1, self.groups.count) + self.population.at(theta).mean[:, np.newaxis]

    def labelled_effects(self, latents: Floats) -> dict[str, Labelled]:
        name, effects = self.group_name, self.population.names
        draws = latents.reshape(len(latents), len(effects), self.groups.count).swapaxes(1, 2)
        return {f"r_{name}": Labelled(draws, {name: self.group_labels, f"{name}__effect": effects})}

    def prior_latents(self, thetas: Floats, generator: np.random.Generator) -> Floats:
        normals = generator.standard_normal((len(thetas), len(self.population.names), self.groups.count))
        factors = np.array([self.population.at(theta).factor for theta in thetas])
        return (factors @ normals).reshape(len(thetas), -1)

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
