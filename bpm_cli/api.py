"""The Python API: the commands as functions."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bpm_cli.api_results import Results, load
from bpm_cli.errors import InputError
from bpm_cli.execution.runner import Workers
from bpm_cli.workflow.check import check_config
from bpm_cli.workflow.prepare import Config, Data, Data2, prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.run import Destination, run_prepared
from bpm_cli.workflow.terminal import terminal
from bpm_cli.workflow.tune import Tuned, tune_prepared


def run(
    config: Config,
    data: Data = None,
    *,
    out: str | PathLike[str] | None = None,
    data2: Data2 = None,
    overrides: Mapping[str, Any] | None = None,
    prior_only: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> Results:
    """Run every method of an experiment, as `bpm run` does.

    `config` is a YAML file, the same as a dict, or a model object. `data`, a file or a DataFrame, replaces the
    config's. `data2` has a DataFrame or a path for each name in the formula that stands for a matrix, a tree or
    neighbours. `overrides` maps dotted keys to values, as `--set` does. Without `out` nothing is left on disk.
    With `prior_only` the draws are the prior's.
    Warnings go to standard error unless `quiet`, and are in the results either way.
    """
    if prior_only:
        overrides = {**(overrides or {}), "prior_only": True}
    destination = Destination(None if out is None else Path(out), resume, overwrite)
    with terminal(quiet, tables=False) as shown:
        reporter = Reporter() if quiet else shown
        prepared = prepare(config, data, overrides, destination.origin(), data2)
        return Results(**vars(run_prepared(prepared, destination, Workers(jobs, scheduler), reporter)))


def fit(
    formula: str,
    data: Data,
    family: str = "gaussian",
    *,
    priors: Mapping[str, str] | None = None,
    seed: int | None = None,
    out: str | PathLike[str] | None = None,
    data2: Data2 = None,
    overrides: Mapping[str, Any] | None = None,
    prior_only: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Results:
    """Fit a mixed model to a DataFrame or a file, as `bpm fit` does.

    `options` are that command's, such as `zi="~ 1"` or `weights="size"`. The other arguments are those of `run`.
    """
    if not isinstance(formula, str):
        raise InputError('The formula comes first, as in bpm_cli.fit("y ~ x + (1 | group)", frame).')
    model = {"kind": "panel", "formula": formula, "family": family, **options}
    config: dict[str, Any] = {"model": {key: value for key, value in model.items() if value is not None}}
    config["name"] = Path(data).stem[:100] if isinstance(data, str | PathLike) else "fit"
    config |= {key: value for key, value in {"priors": priors, "seed": seed}.items() if value is not None}
    how: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "resume": resume, "overwrite": overwrite}
    return run(config, data, out=out, data2=data2, overrides=overrides, prior_only=prior_only, quiet=quiet, **how)


def compare(*fits: Any, data: Data = None, quiet: bool = False) -> pd.DataFrame:
    """Rank fits of one response, best first, as `bpm compare` does.

    Each is a `Results` or a results folder. They may also come as one list, or as a dict that names them. `data` are
    those of the folders' fits, if they have moved. Notes and warnings go to standard error unless `quiet`, and are in
    the frame's `attrs` either way.
    """
    from bpm_cli.workflow import compare as workflow

    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    named: dict[str, Results] = {}
    for name, each in given.items() if isinstance(given, Mapping) else ((None, each) for each in given):
        if not isinstance(each, Results | str | PathLike):
            raise InputError(f"compare takes Results or results folders, not a {type(each).__name__}.")
        results = each if isinstance(each, Results) else load(each, data)
        if name is None:
            name = each if each is not results else results.folder or results.config["model"].get("formula", "fit")
        named[f"{name} ({len(named) + 1})" if str(name) in named else str(name)] = results
    if not named:
        raise InputError("compare needs the fits to rank: Results, or results folders.")
    return workflow.compare(named).frame(quiet)


def tune(
    config: Config,
    data: Data = None,
    *,
    out: str | PathLike[str] | None = None,
    data2: Data2 = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Tuned:
    """Tune every method without running it, as `bpm tune-n` does. The arguments are those of `run`."""
    with terminal(quiet) as shown:
        path = None if out is None else Path(out)
        return tune_prepared(
            prepare(config, data, overrides, data2=data2), path, overwrite, Reporter() if quiet else shown
        )


def check(
    config: Config, data: Data = None, *, data2: Data2 = None, overrides: Mapping[str, Any] | None = None
) -> list[str]:
    """Validate an experiment and return lines that say what would run, as `bpm check` does."""
    return check_config(config, data, overrides, data2)


def loglik(
    config: Config,
    data: Data = None,
    *,
    at: Mapping[str, float] | None = None,
    data2: Data2 = None,
    overrides: Mapping[str, Any] | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """The log likelihood at stated parameters, with its standard error, as the one row that `bpm loglik` writes.

    `at` has a value for every parameter that the config does not hold constant. Notes and warnings go to standard
    error unless `quiet`, and are in the frame's `attrs` either way.
    """
    from bpm_cli.workflow.loglik import log_likelihood

    return log_likelihood(config, data, overrides, {} if at is None else at, data2).frame(quiet)
