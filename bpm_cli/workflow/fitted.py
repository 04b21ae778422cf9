"""The `Fit` of a run, from memory or from its folder."""

import hashlib
import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bpm_cli.conventions import Conventions
from bpm_cli.errors import InputError
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.files.attachments import read_copies
from bpm_cli.files.frames import cell_text
from bpm_cli.files.reader import read_table
from bpm_cli.files.table import Table
from bpm_cli.models.registry import model_spec
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Pointwise, Predictive
from bpm_cli.results.fit import Fit
from bpm_cli.results.results import Results
from bpm_cli.results.sample import posterior_of, strided_latents
from bpm_cli.samplers.state import Schedule
from bpm_cli.spec.experiment import Experiment
from bpm_cli.workflow.prepare import Data, Prepared, prepare, simulate_data
from bpm_cli.workflow.setup import origin_of

FRAME_FILE = "checkpoints/data.arrow"
_MOST_COPIED_CELLS = 10**7
"""A larger DataFrame is not copied into the results folder, and has to be given again."""
_GIVE_DATA = "Give the data of the fit with --data FILE, or in Python with bpm_cli.load(folder, data=...)."


def has_post_fit_commands(prepared: Prepared) -> bool:
    """Whether anything can be asked of the model after its fit."""
    return isinstance(prepared.model, Predictive | Pointwise)


def fit_in_memory(prepared: Prepared, method: int, posterior: Posterior) -> Fit:
    experiment, conventions = prepared.experiment, prepared.origin.conventions
    table = table_reader(prepared)
    model = prepared.model if experiment.prior_only else prepared.model_of(experiment.methods[method])
    return Fit(model, posterior, experiment.mcmc.chains, experiment.seed, experiment.data, conventions, table)


def table_reader(prepared: Prepared) -> Callable[[], Table]:
    """Reads the run's own data again."""
    checksum = prepared.checksums.get("data")
    return partial(_own_table, prepared.experiment, prepared.frame, prepared.origin.conventions, checksum)


def _own_table(
    experiment: Experiment, frame: pd.DataFrame | None, conventions: Conventions, checksum: str | None
) -> Table:
    section = experiment.data
    if frame is not None:
        table = Table.from_frame(frame, "the data frame", section, conventions)
    elif section.path is not None:
        table = read_table(Path(section.path), section, conventions)
    else:
        frame = simulate_data(section, model_spec(experiment.model, "config"), "config", experiment.priors)[0]
        table = Table.from_frame(frame, "the simulated data", section, conventions)
    if table.checksum != checksum:
        raise InputError(f"{table.source} has changed since the fit. Give the rows to predict.")
    return table


def frame_copy(prepared: Prepared) -> bytes | None:
    """The DataFrame that was fitted, as a file, since the config has no path to name."""
    frame = prepared.frame
    if frame is None or not has_post_fit_commands(prepared) or frame.size > _MOST_COPIED_CELLS:
        return None
    import pyarrow as pa
    from pyarrow import feather

    frame, buffer = frame.rename(columns=str), io.BytesIO()
    for name in frame.columns[frame.dtypes == "object"].unique():  # They may mix words and numbers.
        frame[name] = frame[name].map(cell_text, na_action="ignore").astype(object)
    try:
        feather.write_feather(pa.Table.from_pandas(frame), buffer)
    except (pa.ArrowException, ValueError):
        return None
    return buffer.getvalue()


def fit_of(results: Results, candidate: Path | None = None) -> Fit | None:
    """None for a run in memory whose model offers nothing after its fit. `candidate` may be the run's own data."""
    if results._fit is not None or results.folder is None:
        return results._fit
    folder, config = results.folder, results.config
    if (origin := origin_of(folder)) is None:
        raise InputError(f"{folder} has lost its checkpoints, which hold the draws. Restore them, or fit again.")
    data = _find_data(results, candidate) if results._data is None else results._data
    prepared = prepare(folder / "config.yaml", data, origin=origin, data2=read_copies(folder))
    if prepared.checksums.get("data") != results.record["data_checksum"]:
        name = "The data frame" if isinstance(data, pd.DataFrame) else data or "What is simulated now"
        raise InputError(f"{name} is not what {folder} was fitted to: the checksums differ. {_GIVE_DATA}")
    method, mcmc = results.methods.index(results.record["best_method"]), config["mcmc"]
    model, draws = prepared.model_of(prepared.experiment.methods[method]), []
    for chain in range(mcmc["chains"]):
        (checkpoint := Checkpoint(method, chain)).load(folder)
        if checkpoint.done < mcmc["iterations"]:
            raise InputError(f"{folder} lacks the draws of chain {chain + 1}. Make them with bpm run --resume.")
        draws.append(checkpoint.draws())
    # An extension that was interrupted has left more draws than the results describe.
    schedule, size = Schedule(mcmc["iterations"], mcmc["burn_in"], mcmc["thin"]), len(model.space)
    kept = np.array([each.kept[: schedule.kept_by(schedule.iterations)] for each in draws])
    if draws[0].latents.shape[1] != 1 + size + model.integrated_size + model.latent_size:
        raise InputError(f"The draws in {folder} are not those of its config.yaml. Restore that file, or fit again.")
    statistics = {"log_likelihood_estimate": kept[..., size], "accepted": kept[..., size + 1]}
    if kept.shape[-1] > size + 2 + model.integrated_size:
        statistics = dict(results._groups(results.methods[method])["sample_stats"])
    posterior = posterior_of(model, kept, strided_latents(model, schedule, draws), statistics)
    return fit_in_memory(prepared, method, posterior)


def _find_data(results: Results, candidate: Path | None) -> Data:
    """Where the run's data are now. None if they are simulated, or if the model has none."""
    assert results.folder is not None
    folder, section, checksum = results.folder, results.config.get("data", {}), results.record["data_checksum"]
    if checksum is None or "simulate" in section:
        return None
    if "path" not in section:
        if not (folder / FRAME_FILE).is_file():
            raise InputError(f"{folder} was fitted to a data frame, of which it has no copy. {_GIVE_DATA}")
        try:
            return pd.read_feather(folder / FRAME_FILE)
        except (OSError, ValueError):
            raise InputError(f"{folder / FRAME_FILE} is damaged. {_GIVE_DATA}") from None
    for path in _places(section["path"], folder, candidate):
        try:
            if path.is_file():
                with path.open("rb") as file:
                    if hashlib.file_digest(file, "sha256").hexdigest() == checksum:
                        return path
        except OSError:
            continue
    fate = "has changed since" if Path(section["path"]).exists() else "is no longer there"
    raise InputError(f"{folder} was fitted to {section['path']}, which {fate}. {_GIVE_DATA}")


def _places(recorded: str, folder: Path, candidate: Path | None) -> Iterator[Path]:
    """Where a file may be if it has moved along with its results, perhaps from another system."""
    yield Path(recorded)
    parts = recorded.replace("\\", "/").split("/")
    for home in (folder, *folder.resolve().parents[:2], Path.cwd()):
        yield from (home.joinpath(*parts[-depth:]) for depth in (1, 2))
    if candidate is not None:
        yield candidate


def doubts(results: Results, name: str | None = None) -> list[str]:
    """A warning if the draws that are used are the prior's, or had not converged."""
    name = name or str(results.folder or "this fit")
    if results.is_prior:
        return [f"The draws of {name} are from the prior alone, so this is what the priors imply, and not the data."]
    status = results.performance.set_index("method")["status"][results.record["best_method"]]
    if status == "converged":
        return []
    return [f"The chains of {name} are marked '{status}', so what follows from them may be wrong."]
