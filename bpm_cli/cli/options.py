"""The options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="A YAML experiment; `bpm init` writes one.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The results folder. Default: results/<name>.")]
DataFile = Annotated[Path | None, Option("--data", metavar="FILE", help="Replaces the config's data source.")]
ResultsFolder = Annotated[Path, Argument(metavar="RESULTS", help="The results folder of a finished run.")]
FittedData = Annotated[Path | None, Option("--data", metavar="FILE", help="The data of the fit, if they have moved.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a config key, such as mcmc.iterations=2000. Repeatable."),
]
Jobs = Annotated[
    int | None, Option(metavar="N", help="Chains to run at once. Default: one for each core, unless the run is short.")
]
IgnoredJobs = Annotated[int | None, Option("--jobs", metavar="N", help="Accepted as for `run`; this uses one process.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run the chains on this Dask scheduler.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the folder's checkpoints.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier files instead of keeping them.")]
PriorOnly = Annotated[bool, Option("--prior-only", help="Draw from the priors alone, to see what they imply.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
AnswerFolder = Annotated[Path | None, Option("--out", metavar="DIR", help="Where to write. Default: RESULTS.")]
FileSettings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="How to read FILE, such as data.sheet=2.")
]
Effects = Annotated[
    str,
    Option(metavar="population|zero|fitted", help="Groups' effects: integrated out, at zero, or each group's own."),
]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Those of every command that runs chains."""

    out: Out = None
    settings: Settings = None
    prior_only: PriorOnly = False
    jobs: Jobs = None
    scheduler: Scheduler = None
    resume: Resume = False
    overwrite: Overwrite = False
    quiet: Quiet = False


def with_run_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `RunOptions` in place of the command's argument `shared`."""
    own, shared = inspect.signature(command).parameters, inspect.signature(RunOptions).parameters
    parameters = [*(each for each in own.values() if each.name != "shared"), *shared.values()]

    @functools.wraps(command)
    def spread(**values: Any) -> None:
        command(shared=RunOptions(**{name: values.pop(name) for name in shared}), **values)

    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread.__annotations__ = {each.name: each.annotation for each in parameters}
    return spread


def results_folder(out: Path | None, name: str) -> Path:
    from bpm_cli.execution.folder import file_stem

    return out or Path("results") / file_stem(name)
