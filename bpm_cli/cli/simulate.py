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
    """Write data simulated from a config's model, as its data.simulate says."""
    from bpm_cli.results.csv_files import to_csv
    from bpm_cli.spec.overrides import parse_overrides
    from bpm_cli.workflow.prepare import read_config, simulate_data
    from bpm_cli.workflow.starters import write_new

    experiment, spec, source = read_config(config, overrides={"data.path": None, **parse_overrides(settings or [])})
    frame, truth, _ = simulate_data(experiment.data, spec, source, experiment.priors)
    write_new({file: to_csv(frame).encode("utf-8")}, overwrite)
    values = ", ".join(f"{name} = {value:g}" for name, value in truth.items())
    print(f"Wrote {len(frame):,} simulated rows to {file}, from {values}.")
