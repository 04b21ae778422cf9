"""A fit's joint draws, with its effects and the likelihood of each observation, as ArviZ takes them."""

from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.memory import memory_limit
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
    groups, observed, axis = {"posterior": posterior}, model.observed(), model.observation
    if log_likelihood:
        if (size := 8 * len(thetas) * len(observed)) > memory_limit() / 4:
            raise InputError(
                f"The log likelihood of each {axis} at each draw would take {size / 1e9:.3g} GB, over a quarter of the "
                "memory. Leave it out with --no-log-likelihood. bpm compare needs no such room."
            )
        densities = np.empty((len(thetas), len(observed)))
        for indices, values in model.log_likelihoods(fit.posterior, integrated):
            densities[:, indices] = values
        places = {axis: model.places() + 1}
        groups["log_likelihood"] = xr.Dataset(
            {"y": (("chain", "draw", axis), by_chain(densities))}, coordinates | places
        )
        groups["observed_data"] = xr.Dataset({"y": (axis, observed)}, places)
    return groups


def for_arviz(groups: dict[str, Any]) -> Any:
    if find_spec("arviz"):
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
