"""A run's results as the Python API returns them, with all that can be asked of a finished fit.

It is apart from `api`, so that opening a folder does not import the samplers.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bpm_cli.errors import InputError
from bpm_cli.results import results as stored
from bpm_cli.results.results import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bpm_cli.posterior.margins import GridKind, Scale
    from bpm_cli.posterior.prediction import Effects


class Results(stored.Results):
    def __str__(self) -> str:
        return self.summary_text()

    def _repr_html_(self) -> str:
        return self.summary_text("html")

    def summary_text(self, format: str = "text") -> str:
        """What `bpm summary` prints, as `text`, `markdown`, `latex` or `html`."""
        from bpm_cli.workflow.present import summary_text

        return summary_text(self, format)

    def plot(
        self, *names: str, out: str | PathLike[str] | None = None, format: str | None = None, overwrite: bool = False
    ) -> dict[str, "Figure"]:
        """The named figures of the page, or all of them, as matplotlib figures by name.

        Given `out` or `format`, they are also written as by `bpm plot`: as `pdf`, `svg` or `png` files, in `figures`
        within `out` or else within the results folder.
        """
        from bpm_cli.workflow import present

        figures = present.figures(self, names)
        if out is not None or format is not None:
            if (folder := self.folder if out is None else Path(out)) is None:
                raise InputError("These results have no folder to write figures in. Give one as out.")
            present.write_figures(figures, folder, format or "pdf", overwrite)
        return figures

    def predict(
        self,
        frame: Data = None,
        *,
        ahead: int | None = None,
        effects: "Effects" = "fitted",
        draws: bool = False,
        quiet: bool = False,
    ) -> Any:
        """The rows of a DataFrame or file, or else the fitted ones, with their predictions, as `bpm predict` gives.

        With `draws` it is an xarray Dataset of the `expected` response and a `predicted` new one, by draw and row.
        Notes and warnings go to standard error unless `quiet`, and are in the result's `attrs` either way.
        """
        from bpm_cli.workflow.predict import Wanted, predict, predicted_draws

        if not draws:
            return predict(self, frame, Wanted(ahead, effects)).frame(quiet)
        dataset, answer = predicted_draws(self, frame, Wanted(ahead, effects))
        if not quiet:
            answer.remark()
        return dataset

    def means(
        self,
        frame: Data = None,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        within: str | Sequence[str] | None = None,
        contrast: str | None = None,
        ratio: bool = False,
        weights: str | None = None,
        grid: "GridKind" = "rows",
        effects: "Effects" = "population",
        scale: "Scale" = "response",
        draws: bool = False,
        quiet: bool = False,
    ) -> Any:
        """The expected response averaged over a DataFrame or file, or else the fitted rows, as `bpm means` gives.

        It is the table of means, or with `contrast` that of the contrasts. With `draws` it is an xarray DataArray of
        the same, with an axis for the draws and one for each column of labels.
        """
        from bpm_cli.posterior.margins import MeansQuestion
        from bpm_cli.workflow.means import chosen_values, column_names, means

        question = MeansQuestion(
            by=column_names("by", by),
            at=chosen_values(at),
            within=column_names("within", within),
            weights=weights,
            grid=grid,
            effects=effects,
            scale=scale,
            contrast=contrast,
        )
        estimated = means(self, frame, question, ratio)
        table = estimated.answer().frame(quiet)
        return estimated.array() if draws else table

    def hypothesis(self, *statements: str | Sequence[str], quiet: bool = False) -> pd.DataFrame:
        """A row for each statement about the parameters, such as `x + z > 0`, as `bpm hypothesis` gives."""
        from bpm_cli.workflow.hypothesis import hypothesis

        texts: list[Any] = []
        for each in statements:
            texts += each if isinstance(each, list | tuple) else [each]
        return hypothesis(self, texts).frame(quiet)

    def to_arviz(self, *, log_likelihood: bool = True, integrated: bool = False) -> Any:
        """What `bpm export` writes: the joint draws with each group's effects, and each row's log likelihood.

        It is an `InferenceData` if the installed ArviZ has that class, and otherwise an xarray `DataTree`.
        """
        from bpm_cli.workflow.export import for_arviz, joint_draws

        return for_arviz(joint_draws(self, log_likelihood, integrated))


def load(folder: str | PathLike[str], data: Data = None) -> Results:
    """Open a results folder. Predictions and comparisons need the `data` of the fit only if those have moved."""
    return Results(**vars(stored.load(folder, data)))
