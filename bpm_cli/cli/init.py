"""`bpm init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from bpm_cli.cli import options

_KINDS = (
    "panel, choice, compartments, drifting_rate, drug, state_space, diffusion, subsampling, abc, toy, custom, "
    "custom_panel, or another shipped config."
)


def init(
    kind: Annotated[str, Argument(metavar="KIND", help=_KINDS)],
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write KIND.yaml.")] = Path(),
    overwrite: options.Overwrite = False,
) -> None:
    """Write a commented, runnable config for a kind of model."""
    from bpm_cli.workflow.starters import write_starter

    paths = write_starter(kind, folder, overwrite)
    print(f"Wrote {' and '.join(map(str, paths))}. Run it with: bpm run {paths[0]}")
