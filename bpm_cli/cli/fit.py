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
    family: Annotated[str, Option(metavar="F", help='As in R: poisson, nbinom2, "binomial(probit)", ...')] = "gaussian",
    trials: Annotated[str | None, Option(metavar="COLUMN", help="For binomial: the number of trials.")] = None,
    weights: Annotated[str | None, Option(metavar="COLUMN", help="Multiplies a row's log density.")] = None,
    offset: Annotated[str | None, Option(metavar="EXPR", help='Added to the predictor, such as "log(years)".')] = None,
    zi: Annotated[str | None, Option(metavar="TERMS", help='For the chance of a structural zero: "~ 1".')] = None,
    dispersion: Annotated[str | None, Option(metavar="TERMS", help="For the log of sigma, shape or phi.")] = None,
    levels: Annotated[str | None, Option(metavar="A,B,C", help="For cumulative: the labels, lowest first.")] = None,
    situation: Annotated[
        str | None, Option(metavar="COLUMN", help="For choice: which rows are alternatives to each other.")
    ] = None,
    negative: Annotated[list[str] | None, Option(metavar="TERM", help="For choice: its taste is -exp(z).")] = None,
    positive: Annotated[list[str] | None, Option(metavar="TERM", help="For choice: its taste is exp(z).")] = None,
    price: Annotated[str | None, Option(metavar="TERM", help="For choice: report willingness to pay in it.")] = None,
    *,
    shared: options.RunOptions,
) -> None:
    """Fit a mixed model to a data file, with nothing to tune."""
    model: dict[str, object] = {"kind": "panel", "formula": formula, "family": family, "trials": trials}
    model |= {"weights": weights, "offset": offset, "zi": zi, "dispersion": dispersion, "levels": levels}
    model |= {"situation": situation, "negative": negative, "positive": positive, "price": price}
    model = {key: value for key, value in model.items() if value is not None}
    config = {"name": "stdin" if str(file) == "-" else file.stem[:100], "model": model}
    run_and_print(config, file, shared)
