"""The draws of a run that failed or was stopped, in a form that its user can read, open or resume."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, RunError
from bpm_cli.execution.folder import explained, file_stem, open_folder
from bpm_cli.execution.runner import Runner
from bpm_cli.results import netcdf
from bpm_cli.results.sample import Sample
from bpm_cli.results.summary import summarise_draws
from bpm_cli.samplers.state import Schedule
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.setup import SETUP_FILE, Setup, setup_bytes


def salvage(prepared: Prepared, setup: Setup, schedule: Schedule, runner: Runner) -> str:
    """Keep what a failed run has drawn, and say where."""
    if not any(checkpoint.done for checkpoint in runner.checkpoints.values()):
        return ""
    try:
        with ExitStack() as stack:
            if runner.folder is None:
                with explained(Path(tempfile.gettempdir())):
                    path = Path(tempfile.mkdtemp(prefix="bpm-unfinished-"))
                runner.folder = stack.enter_context(open_folder(path, "run"))
                runner.folder.write(SETUP_FILE, setup_bytes(setup, prepared))
            runner.save()
            folder, places = runner.folder, []
            for index, plan in enumerate(runner.plans):
                if groups := _unfinished_draws(runner, index, prepared.experiment.mcmc.chains, schedule):
                    name = f"{file_stem(plan.name)}.unfinished.nc"
                    with explained(folder.path / name):
                        folder.write(name, netcdf.to_bytes(groups))
                    places.append(str(folder.path / name))
    except (RunError, InputError):
        return "\nThe latest draws could not be saved."
    draws = f"The draws so far are in {', '.join(places)}. " if places else ""
    return f"\n{draws}The chains are checkpointed in {folder.path}, for --resume."


def summary_so_far(runner: Runner, chains: int, schedule: Schedule) -> pd.DataFrame:
    """Of every kept draw. The chains differ in length, so they are pooled, and no diagnostic is given."""
    rows = []
    for index, plan in enumerate(runner.plans):
        groups = _unfinished_draws(runner, index, chains, schedule)
        for name, padded in groups.get("posterior", {}).items():
            is_kept = ~np.isnan(padded)
            signs = groups["sample_stats"].get("sign")
            figures = summarise_draws(padded[is_kept][None], None if signs is None else signs[is_kept][None])
            shown = {key: figures[key] for key in ("mean", "sd", "q2.5", "q50", "q97.5")}
            rows.append({"method": plan.name, "parameter": name, **shown, "draws": int(is_kept.sum())})
    return pd.DataFrame(rows)


def _unfinished_draws(runner: Runner, index: int, chains: int, schedule: Schedule) -> netcdf.Groups:
    """Shorter chains are padded with NaN, since cutting all to the shortest might leave nothing."""
    lengths = [schedule.kept_by(runner.checkpoints[index, chain].done) for chain in range(chains)]
    groups: dict[str, dict[str, Floats]] = {}
    for chain in np.flatnonzero(lengths).tolist():
        checkpoint = runner.checkpoints[index, chain]
        assert checkpoint.state is not None
        sample = Sample.join(runner.plans[index], schedule, [checkpoint.state], [checkpoint.draws()])
        for group, variables in (("posterior", sample.values), ("sample_stats", sample.statistics)):
            padded = groups.setdefault(group, {})
            for name, values in variables.items():
                if name not in padded:
                    padded[name] = np.full((chains, max(lengths)), np.nan)
                padded[name][chain, : lengths[chain]] = values[0]
    return groups
