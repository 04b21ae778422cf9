"""A fit's joint draws, with its effects and the likelihood of each observation, as ArviZ takes them."""

from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.memory import memory_limit
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Pointwise
from bpm_cli.results.netcdf import to_dataset, variable_name
from bpm_cli.results.results import Results
from bpm_cli.workflow.fitted import fit_of


def joint_draws(results: Results, log_likelihood: bool = True, integrated: bool = False) -> dict[str, xr.Dataset]:
    """ArviZ's groups by name."""
    fit = fit_of(results)
    if fit is None or not isinstance(model := fit.model, Pointwise):
        raise InputError(
            f"A {results.config['model']['kind']} model has no likelihood for each row to export. Its draws are in "
            "the results folder's .nc files, and in Results.draws()."
        )
    thetas, latents = fit.posterior.joint()
    each = len(thetas) // fit.chains

    def by_chain(values: Floats) -> Floats:
        return values[: fit.chains * each].reshape(fit.chains, each, *values.shape[1:])

    posterior = to_dataset(
        dict(zip(fit.model.reported_space.names, map(by_chain, fit.model.reported(thetas).T), strict=True))
    )
    coordinates, taken = dict(posterior.coords), {*posterior, *posterior.dims}
    for name, (values, labels) in model.latent_variables(latents).items():
        axes = {variable_name(f"{axis}_level" if axis in taken else axis): texts for axis, texts in labels.items()}
        name = variable_name(f"{name}_" if name in taken else name)
        posterior[name] = xr.DataArray(by_chain(values), coordinates | axes, ["chain", "draw", *axes])
    groups = {"posterior": posterior}
    if log_likelihood:
        densities, observations = _log_likelihoods(model, fit.posterior, integrated)
        axis = model.observation
        places = {axis: model.places()[observations] + 1}
        groups["log_likelihood"] = xr.Dataset(
            {"y": (("chain", "draw", axis), by_chain(densities))}, coordinates | places
        )
        groups["observed_data"] = xr.Dataset({"y": (axis, model.observed()[observations])}, places)
    return groups


def _log_likelihoods(model: Pointwise, posterior: Posterior, integrated: bool) -> tuple[Floats, Ints]:
    """Draws by columns, and each column's observation. Whole weights are written out, as in the long data."""
    copies, draws = model.copies(), len(posterior.joint()[0])
    are_counts = bool((model.weights() % 1 == 0).all())
    if (size := 8 * draws * (copies.sum() if are_counts else len(copies))) > memory_limit() / 4:
        raise InputError(
            f"The log likelihood of each {model.observation} at each draw would take {size / 1e9:.3g} GB, over a "
            "quarter of the memory. Leave it out with --no-log-likelihood. bpm compare needs no such room."
        )
    densities = np.empty((draws, len(copies)))
    for indices, values in model.log_likelihoods(posterior, integrated):
        densities[:, indices] = values
    if not are_counts or (copies == 1).all():
        densities *= copies
        return densities, np.arange(len(copies))
    observations = np.repeat(np.arange(len(copies)), copies.astype(np.int64))
    return densities[:, observations], observations


def for_arviz(groups: dict[str, Any]) -> Any:
    if find_spec("arviz"):
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
