"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="A YAML experiment; `bpm init` writes one.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The results folder. Default: results/<name>.")]
DataFile = Annotated[Path | None, Option("--data", metavar="FILE", help="Replaces the config's data source.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a config key, such as mcmc.iterations=2000. Repeatable."),
]
Jobs = Annotated[
    int | None, Option(metavar="N", help="Chains to run at once. Default: one for each core, unless the run is short.")
]
IgnoredJobs = Annotated[
    int | None, Option("--jobs", metavar="N", help="Accepted as for `run`; tuning uses one process.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run the chains on this Dask scheduler.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the folder's checkpoints.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier files instead of keeping them.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]


def results_folder(out: Path | None, name: str) -> Path:
    from bpm_cli.execution.folder import file_stem

    return out or Path("results") / file_stem(name)
