"""`bpm fit`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bpm_cli.cli import options
from bpm_cli.cli.run import run_and_print


@options.with_run_options
def fit(
    file: Annotated[Path, Argument(metavar="FILE", help="The data, one row for each observation.")],
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "y ~ x + (1 + x | group)".')],
    family: Annotated[str, Option(metavar="F", help="poisson, negative_binomial, bernoulli, binomial or gaussian.")],
    trials: Annotated[str | None, Option(metavar="COLUMN", help="For binomial: the number of trials.")] = None,
    *,
    shared: options.RunOptions,
) -> None:
    """Fit a mixed model to a data file, with nothing to tune."""
    model = {"kind": "panel", "formula": formula, "family": family, "trials": trials}
    config = {"name": "stdin" if str(file) == "-" else file.stem[:100], "model": model}
    run_and_print(config, file, shared)
