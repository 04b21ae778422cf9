"""A run's results as the Python API returns them, with all that can be asked of a finished fit.

It is apart from `api`, so that opening a folder does not import the samplers.
"""

from os import PathLike
from typing import Any

import pandas as pd

from bpm_cli.results import results as stored
from bpm_cli.results.results import Data


class Results(stored.Results):
    def _repr_html_(self) -> str:
        from bpm_cli.results.pages import overview

        return overview(self)

    def predict(self, frame: Data = None, *, ahead: int | None = None, quiet: bool = False) -> pd.DataFrame:
        """The rows of a DataFrame or file, or else the fitted ones, with their predictions, as `bpm predict` gives.

        Notes and warnings go to standard error unless `quiet`, and are in the frame's `attrs` either way.
        """
        from bpm_cli.workflow.predict import predict

        return predict(self, frame, ahead).frame(quiet)

    def to_arviz(self, *, log_likelihood: bool = True, integrated: bool = False) -> Any:
        """What `bpm export` writes: the joint draws with each group's effects, and each row's log likelihood.

        It is an `InferenceData` if the installed ArviZ has that class, and otherwise an xarray `DataTree`.
        """
        from bpm_cli.workflow.export import for_arviz, joint_draws

        return for_arviz(joint_draws(self, log_likelihood, integrated))


def load(folder: str | PathLike[str], data: Data = None) -> Results:
    """Open a results folder. Predictions and comparisons need the `data` of the fit only if those have moved."""
    return Results(**vars(stored.load(folder, data)))
