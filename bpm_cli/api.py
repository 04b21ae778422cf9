"""The Python API: the commands as functions."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from bpm_cli.errors import InputError
from bpm_cli.execution.runner import Workers
from bpm_cli.results.results import Results
from bpm_cli.workflow.check import check_config
from bpm_cli.workflow.prepare import Config, Data, prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.run import Destination, run_prepared
from bpm_cli.workflow.terminal import terminal
from bpm_cli.workflow.tune import Tuned, tune_prepared


def run(
    config: Config,
    data: Data = None,
    *,
    out: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> Results:
    """Run every method of an experiment, as `bpm run` does.

    `config` is a YAML file, the same as a dict, or a model object. `data`, a file or a DataFrame, replaces the
    config's. `overrides` maps dotted keys to values, as `--set` does. Without `out` nothing is left on disk.
    Warnings go to standard error unless `quiet`, and are in the results either way.
    """
    destination = Destination(None if out is None else Path(out), resume, overwrite)
    with terminal(quiet, tables=False) as shown:
        reporter = Reporter() if quiet else shown
        prepared = prepare(config, data, overrides, destination.origin())
        return run_prepared(prepared, destination, Workers(jobs, scheduler), reporter)


def fit(
    formula: str,
    data: Data,
    family: str = "gaussian",
    *,
    priors: Mapping[str, str] | None = None,
    seed: int | None = None,
    out: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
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
    return run(config, data, out=out, overrides=overrides, quiet=quiet, **how)


def tune(
    config: Config,
    data: Data = None,
    *,
    out: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Tuned:
    """Tune every method without running it, as `bpm tune-n` does. The arguments are those of `run`."""
    with terminal(quiet) as shown:
        path = None if out is None else Path(out)
        return tune_prepared(prepare(config, data, overrides), path, overwrite, Reporter() if quiet else shown)


def check(config: Config, data: Data = None, *, overrides: Mapping[str, Any] | None = None) -> list[str]:
    """Validate an experiment and return lines that say what would run, as `bpm check` does."""
    return check_config(config, data, overrides)
