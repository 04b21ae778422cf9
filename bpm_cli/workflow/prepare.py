"""From a config, in any of its forms, to a validated experiment and its model. Nothing is written."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.files.attachments import Attachments
from bpm_cli.files.intake import is_stream
from bpm_cli.files.reader import read_table
from bpm_cli.files.reading import noted
from bpm_cli.files.table import Table
from bpm_cli.models.base import Inputs, Model, ModelSpec
from bpm_cli.models.prior import PriorModel
from bpm_cli.models.registry import model_spec
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.sampler import MEMORY_LIMIT
from bpm_cli.spec.data import DataSpec
from bpm_cli.spec.experiment import Experiment, Method
from bpm_cli.spec.overrides import apply_overrides
from bpm_cli.spec.priors import Prior
from bpm_cli.spec.validation import validate
from bpm_cli.spec.yaml_text import read_yaml
from bpm_cli.tuning.limits import check_method, gigabytes
from bpm_cli.workflow.origin import Origin

Config: TypeAlias = str | PathLike[str] | Mapping[str, Any] | Any
"""A YAML file, the same as a dict, or a model object. In a dict, `model` may be an object too."""
Data: TypeAlias = str | PathLike[str] | pd.DataFrame | None
Data2: TypeAlias = Mapping[str, Any] | None
"""What stands behind the names in a formula that are no columns: DataFrames or paths."""


@dataclass(frozen=True)
class Prepared:
    experiment: Experiment
    """With the model's defaults and priors filled in, and its files made absolute."""
    model: Model
    truth: dict[str, float]
    """The parameters behind simulated data."""
    checksums: dict[str, str]
    """Of the data and of the model's files."""
    notes: list[str]
    variants: dict[str, Model] = field(default_factory=dict)
    """By label, the model of each method that has an estimator of its own, or that samples the prior."""
    stated: list[str] = field(default_factory=list)
    """The keys of `model` and `priors` that the config gave."""
    origin: Origin = field(default_factory=Origin)
    table: Table | None = None
    """Kept only if it came through a pipe, and so must be saved with the results."""
    frame: pd.DataFrame | None = None
    """The data, if they were given as a DataFrame."""
    attachments: Attachments = field(default_factory=Attachments)

    def model_of(self, method: Method) -> Model:
        return self.variants.get(method.label, self.model)


def read_config(
    config: Config, data: Data = None, overrides: Mapping[str, Any] | None = None
) -> tuple[Experiment, ModelSpec, str]:
    """The experiment, its model section, and the config's name in messages."""
    source, folder, defaults = "config", Path.cwd(), {}
    if isinstance(config, str | PathLike):
        path = Path(config)
        source, folder, defaults, config = (str(path), path.absolute().parent, {"name": path.stem}, read_yaml(path))
    elif not isinstance(config, Mapping):
        config = {"model": config}
    model: Any = config.get("model")
    given = model.as_spec() if hasattr(model, "as_spec") else model if isinstance(model, ModelSpec) else None
    if given is not None:
        config = {**config, "model": given.model_dump(mode="json")}
    values = {**defaults, **apply_overrides(config, overrides or {})}
    if data is not None and isinstance(section := values.get("data") or {}, dict):
        values["data"] = {key: value for key, value in section.items() if key not in ("path", "simulate")}
        if not isinstance(data, pd.DataFrame):
            values["data"]["path"] = str(data if is_stream(Path(data)) else Path(data).absolute())
    experiment = validate(Experiment, values, source)
    if experiment.prior_only:
        mcmc = experiment.mcmc.model_copy(update={"proposal": "auto", "restarts": None})
        experiment = experiment.model_copy(update={"methods": [Method()], "baseline": None, "mcmc": mcmc})
    elif experiment.prior_only is not None:
        experiment = experiment.model_copy(update={"prior_only": None})
    if given is None or experiment.model != config["model"]:
        if hasattr(model, "as_spec"):
            raise InputError("overrides cannot change a model that is given as an object. Change the object.")
        given = model_spec(experiment.model, source)
    if experiment.data.path is not None:
        located = experiment.data.model_copy(update={"path": str(locate(experiment.data.path, folder))})
        experiment = experiment.model_copy(update={"data": located})
    return experiment, given.located(folder), source


def locate(text: str, folder: Path) -> Path:
    """A path in a config, which is relative to the config and may have been typed on Windows."""
    if is_stream(Path(text)):
        return Path(text)
    path = folder / Path(text).expanduser()
    return (path if path.exists() else folder / Path(text.replace("\\", "/")).expanduser()).resolve()


def simulate_data(
    section: DataSpec, spec: ModelSpec, source: str, priors: Mapping[str, Prior] | None = None
) -> tuple[pd.DataFrame, dict[str, float], DataSpec]:
    settings = validate(spec.simulation, section.simulate or {}, source, under=["data", "simulate"])
    settings = spec.simulation_under(settings, priors or {})
    simulated = spec.simulate(settings, generator_for(settings.seed, "simulate"))
    return (simulated.frame, simulated.truth, section.model_copy(update={"simulate": settings.model_dump(mode="json")}))


@dataclass(frozen=True)
class Loaded:
    """An experiment's data."""

    table: Table | None
    section: DataSpec
    """With a simulation's defaults filled in."""
    truth: dict[str, float] = field(default_factory=dict)
    is_simulated: bool = False


def load_data(
    experiment: Experiment, spec: ModelSpec, source: str, data: Data, conventions: Conventions = CURRENT
) -> Loaded:
    section = experiment.data
    if isinstance(data, pd.DataFrame):
        return Loaded(Table.from_frame(data, "the data frame", section, conventions), section)
    if section.path is not None:
        return Loaded(read_table(Path(section.path), section, conventions), section)
    if section.simulate is None:
        return Loaded(None, section)
    frame, truth, section = simulate_data(section, spec, source, experiment.priors)
    return Loaded(Table.from_frame(frame, "the simulated data", section, conventions), section, truth, True)


def attachments_of(experiment: Experiment, source: str, data2: Data2) -> Attachments:
    """Data that are in no file have the config's folder for theirs. A results folder's config has copies beside it."""
    if not isinstance(data2, Mapping | None):
        raise InputError('data2 must be a dict, as in data2={"A": frame}, whose keys the formula names.')
    beside = None if source == "config" else Path(source).absolute().parent
    path = experiment.data.path
    folder = beside if path is None or is_stream(Path(path)) else Path(path).parent
    return Attachments([] if folder is None else [folder], data2 or {}, beside)


@contextmanager
def naming_config(source: str, table: Table | None) -> Iterator[None]:
    """Begin a refusal with the config's name, unless it begins with that of the data."""
    try:
        yield
    except InputError as error:
        names_data = table is not None and str(error).startswith(table.source)
        refusal = str(error) if names_data or source == "config" else f"{source}: {error}"
        raise InputError(refusal if table is None else noted(refusal, table.notes)) from None


def prepare(
    config: Config,
    data: Data = None,
    overrides: Mapping[str, Any] | None = None,
    origin: Origin | None = None,
    data2: Data2 = None,
) -> Prepared:
    """`origin` is that of the stored run, if any, which is to be resumed or predicted from."""
    return prepare_read(*read_config(config, data, overrides), data, origin, data2)


def prepare_read(
    experiment: Experiment, spec: ModelSpec, source: str, data: Data, origin: Origin | None, data2: Data2 = None
) -> Prepared:
    origin = origin or Origin()
    stated = [f"model.{key}" for key in sorted(spec.model_fields_set)] + [f"priors.{key}" for key in experiment.priors]
    spec, conventions = origin.inherited_by(spec), origin.conventions
    loaded = load_data(experiment, spec, source, data, conventions)
    table = loaded.table
    attachments = attachments_of(experiment, source, data2)
    notes = ["The data are simulated."] if loaded.is_simulated else []
    with naming_config(source, table):
        is_free = all(method.N == "auto" for method in experiment.methods)
        inputs = Inputs(
            table, experiment.priors, experiment.seed, conventions, is_free, loaded.is_simulated, attachments
        )
        model, inputs = _build(spec, inputs, origin)
        variants = _variants(experiment, spec, inputs, model)
        for method in experiment.methods:
            check_method(variants.get(method.label, model), method)
        _check_mcmc(experiment, model)
    filled = {
        "model": {**spec.model_dump(mode="json", exclude_none=True), **model.chosen},
        "data": loaded.section,
        "priors": model.reported_space.priors,
        "baseline": experiment.baseline or experiment.methods[-1].label,
    }
    checksums = {f"model.{key}": hashlib.sha256(path.read_bytes()).hexdigest() for key, path in spec.files().items()}
    checksums |= {f"'{name}'": each.checksum for name, each in attachments.opened.items()}
    if table is not None:
        checksums["data"] = table.checksum
        notes += table.notes
    notes += [note for each in (model, *variants.values()) for note in each.notes]
    if experiment.prior_only:
        notes = [note for note in notes if "posterior" not in note]
    if origin.priors and inputs.priors != Origin().priors_for(model.reported_space, experiment.priors):
        notes.append("The run keeps the priors that it began with, which are no longer the defaults.")
    experiment = experiment.model_copy(update=filled)
    piped = table if table is not None and table.piped else None
    given = data.copy(deep=False) if isinstance(data, pd.DataFrame) else None  # Its owner may add columns later.
    notes = list(dict.fromkeys(notes))
    return Prepared(
        experiment, model, loaded.truth, checksums, notes, variants, stated, origin, piped, given, attachments
    )


def _build(spec: ModelSpec, inputs: Inputs, origin: Origin) -> tuple[Model, Inputs]:
    """A parameter's class is known only from a model, so a stored run's is first built on the run's own priors."""
    if not origin.priors:
        return spec.build(inputs), inputs
    try:
        model = spec.build(replace(inputs, priors=origin.priors))
    except InputError:  # The config has changed, which resuming will name.
        return spec.build(inputs), inputs
    inputs = replace(inputs, priors=origin.priors_for(model.reported_space, inputs.priors))
    return model if inputs.priors == origin.priors else spec.build(inputs), inputs


def spec_of(method: Method, spec: ModelSpec) -> ModelSpec:
    """The model section with a method's own choice of estimator."""
    if not method.model_keys:
        return spec
    for key in method.model_keys.keys() - type(spec).model_fields.keys():
        raise InputError(f"method {method.label}: a {spec.kind} model has no choice of {key}. Remove that key.")
    given = spec.model_dump(mode="json", exclude_unset=True) | method.model_keys
    checked = validate(type(spec), given, f"method {method.label}")
    return spec.model_copy(update={key: getattr(checked, key) for key in method.model_keys})


def _variants(experiment: Experiment, spec: ModelSpec, inputs: Inputs, model: Model) -> dict[str, Model]:
    if experiment.prior_only:
        return {experiment.methods[0].label: PriorModel(model, experiment.seed, experiment.mcmc.chains)}
    section, variants = spec.model_dump(mode="json", exclude_none=True), {}
    built = {repr(section): model}
    for method in (method for method in experiment.methods if method.model_keys):
        own = spec_of(method, spec)
        if (name := repr(own.model_dump(mode="json", exclude_none=True))) not in built:
            built[name] = own.build(inputs)
        variants[method.label] = built[name]
    return variants


def _check_mcmc(experiment: Experiment, model: Model) -> None:
    mcmc = experiment.mcmc
    if model.reported_space.fixed.all():
        raise InputError(
            "priors: every parameter is constant, so there is nothing to sample. Give one of them a prior, or get "
            "the likelihood at these values with bpm loglik."
        )
    for method in experiment.methods:
        if (method.proposal or mcmc.proposal) == "prior" and (improper := model.space.improper()):
            key = f"method {method.label}: proposal" if method.proposal else "mcmc.proposal"
            raise InputError(f"{key}: prior needs proper priors, and that of {improper[0]} is not.")
    draws = ((mcmc.iterations or mcmc.max_iterations) - (mcmc.burn_in or 0)) // mcmc.thin * mcmc.chains
    # The diagnostics hold each kept value about three times.
    memory = 24.0 * draws * (len(model.reported_space) + 3) * len(experiment.methods)
    if memory > 2 * MEMORY_LIMIT:
        raise InputError(
            f"mcmc: {draws:,} kept draws for each method would need about {gigabytes(memory)}; the limit is "
            f"{gigabytes(2 * MEMORY_LIMIT)}. Raise mcmc.thin, or lower mcmc.iterations or mcmc.chains."
        )
