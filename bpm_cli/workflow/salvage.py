"""Keeping the draws of a run that failed, in a form that its user can open or resume."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, RunError
from bpm_cli.execution.folder import explained, file_stem, open_folder
from bpm_cli.execution.runner import Runner
from bpm_cli.results import netcdf
from bpm_cli.results.sample import Sample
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
