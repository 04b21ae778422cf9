"""`bpm simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from bpm_cli.cli import options


def simulate(
    config: options.ConfigFile,
    file: Annotated[Path, Argument(metavar="FILE", help="The CSV file to write.")],
    settings: options.Settings = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write data simulated from a config's model: on its own rows if it has any, or as its data.simulate says."""
    from bpm_cli.results.csv_files import to_csv
    from bpm_cli.spec.overrides import parse_overrides
    from bpm_cli.workflow import simulate as workflow
    from bpm_cli.workflow.post_fit import say
    from bpm_cli.workflow.starters import write_new

    simulated = workflow.simulate(config, parse_overrides(settings or []), file)
    write_new({file: to_csv(simulated.frame).encode("utf-8")}, overwrite)
    for note in simulated.notes:
        say(f"Note: {note}")
    values = ", ".join(f"{name} = {value:g}" for name, value in simulated.truth.items())
    print(f"Wrote {len(simulated.frame):,} simulated rows to {file}, from {values}.")
