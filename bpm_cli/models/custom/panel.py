"""A nonlinear mixed model, from the log density of a row."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.cells import Text, natural_key
from bpm_cli.models.base import Model
from bpm_cli.models.custom.calls import call
from bpm_cli.models.custom.data import as_data, field_name
from bpm_cli.models.custom.definition import Definition, Setting, UserModel, before_sampling
from bpm_cli.models.custom.rows import UserRows
from bpm_cli.models.vector.model import VectorModel
from bpm_cli.models.vector.population import Population
from bpm_cli.models.vector.varying import Varying
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Labelled, Pointwise
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.covariance import factor_of
from bpm_cli.terms.groups import MOST_EFFECTS

_MOST_VALUES = 20_000_000
"""The log densities that are held at once for a comparison."""


@dataclass(frozen=True, kw_only=True, eq=False)
class PanelModel(Definition):
    """A model in which some parameters vary by group, each normally about its own value."""

    log_density: Callable[[Any, Any], ArrayLike]
    """(p, data) to each row's log density. A varying parameter of `p` has the shape (samples, rows), and so has the
    result. The others are numbers."""
    group: str
    """The column that says which group a row belongs to."""
    varying: Sequence[str]
    """The parameters that differ between groups. The sd of `x` is `sd_<group>__x`, of the prior class `sd`."""
    correlated: bool = False
    """Whether they are correlated. The correlations are `cor_<group>__x__y`, of the prior class `cor`."""
    simulate: Callable[[Any, int, np.random.Generator], Any] | None = None
    """(p, size, generator) to a data frame or a dict of columns. A varying parameter has a value for each group."""
    dimension: None = field(default=None, init=False, repr=False)
    uniform: bool = field(default=False, init=False, repr=False)

    _signatures: ClassVar[dict[str, str]] = {"log_density": "p, data"}

    def __post_init__(self) -> None:
        self._check_flag("correlated")
        if not isinstance(self.group, str) or not self.group.strip() or not self.group.isprintable():
            raise self._refuse("group", "the name of a column", self.group)
        names, varying = [each.name for each in super()._declared()], self.varying
        if (
            not isinstance(varying, list | tuple)
            or not 1 <= len(set(map(str, varying))) == len(varying) <= MOST_EFFECTS
        ):
            raise self._refuse(
                "varying", f"a list of 1 to {MOST_EFFECTS} different names, such as {names[:1]}", varying
            )
        for name in varying:
            if name not in names:
                raise InputError(
                    f"PanelModel: varying names '{name}', which is no parameter. {suggestion(str(name), names)}"
                )
        as_data(dict.fromkeys(names))
        super().__post_init__()

    @property
    def _spread(self) -> Varying:
        return Varying(self.group, self.varying, self.correlated)

    def _declared(self) -> list[Parameter]:
        return super()._declared() + self._spread.parameters()

    def _space(self, priors: Any = None) -> ParameterSpace:
        return self._spread.space(super()._declared(), priors)

    @property
    def _population(self) -> Population:
        return self._spread.population(list(self.parameters))

    def _simulated_columns(self, theta: Floats, size: int, generator: np.random.Generator) -> Any:
        if self.simulate is None:
            return super()._simulated_columns(theta, size, generator)
        values, count = dict(zip(self.parameters, theta.tolist(), strict=False)), len(self.varying)
        effects = factor_of(theta[len(values) :], count) @ generator.standard_normal((count, size))
        values |= {name: values[name] + effect for name, effect in zip(self.varying, effects, strict=True)}
        return call("simulate", self.simulate, as_data(values), size, generator)

    def _build(self, setting: Setting) -> Model:
        return UserPanel(self, setting)


class UserPanel(UserModel, VectorModel, Pointwise):
    def __init__(self, definition: PanelModel, setting: Setting) -> None:
        labels, population = _read_groups(definition.group, setting), definition._population
        summary = f"a mixed model of {len(labels.codes):,} rows in {len(labels.levels):,} groups by {definition.group}"
        super().__init__(definition, setting, summary)
        self.rows = UserRows(definition.log_density, setting.data, labels.codes, self.space, population)
        self.set_groups(self.rows, population, definition.group, labels.levels)
        self.audit(0, thorough=False)

    guide = VectorModel.guide

    def audit(self, seed: int, *, thorough: bool) -> list[str]:
        with before_sampling(self.space, self.start):
            return self.rows.audit(self.population.at(self.start), generator_for(seed, "audit"), thorough)

    def observed(self) -> Floats:
        return np.full(len(self.rows.owners), np.nan)

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        return self.labelled_effects(latents)

    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        thetas, latents = posterior.joint()
        count = len(self.rows.owners)
        for rows in np.array_split(np.arange(count), -(-count * len(thetas) // _MOST_VALUES)):
            draws = (
                self.rows.of_rows(self.population.at(theta).shared, self.effects(theta, latent)[np.newaxis])[0, rows]
                for theta, latent in zip(thetas, latents, strict=True)
            )
            yield rows, np.array(list(draws))


def _read_groups(name: str, setting: Setting) -> Text:
    fields = getattr(setting.data, "_fields", None)
    if fields is None:
        raise InputError("A PanelModel needs data with columns: a file, or from prepare a data frame or a dict.")
    if field_name(name) not in fields:
        raise InputError(f"PanelModel: group is '{name}', but the data have no such column. {suggestion(name, fields)}")
    values = np.asarray(getattr(setting.data, field_name(name))).ravel()
    labels = Text.of_numbers(values) if values.dtype.kind == "f" else Text.of(map(str, values)).cleaned(["NaT"])
    if (missing := np.flatnonzero(labels.codes < 0)).size:
        raise InputError(f"The group '{name}' is missing in data row {missing[0] + 1}. Fill it in, or drop the row.")
    if len(labels.levels) < 2:
        raise InputError(f"'{name}' has one level, and a mixed model needs at least two groups. Check the column.")
    return labels.ordered(sorted(labels.levels, key=natural_key))
