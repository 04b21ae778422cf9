"""Where the report's experiments run: each is a shipped config with overrides, in a folder of its own.

A finished run is reused if its config and data are unchanged, and an unfinished one is resumed.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from bpm_cli.errors import InputError
from bpm_cli.execution.folder import open_folder
from bpm_cli.execution.runner import Workers
from bpm_cli.models.base import Request
from bpm_cli.results.results import Results, load
from bpm_cli.shipped import CONFIGS
from bpm_cli.workflow.origin import Origin
from bpm_cli.workflow.prepare import Prepared, prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.resume import restore
from bpm_cli.workflow.run import Destination, run_prepared
from bpm_cli.workflow.setup import origin_of

REAL_DATA = {"panel": "skin.csv", "panel_adaptive": "skin.csv", "diffusion": "fedfunds.csv"}
"""The file that the paper's data are in, by shipped config."""
STAND_IN = "simulated stand-in"
_QUICK_CHAINS = 2


@dataclass(frozen=True)
class Run:
    prepared: Prepared
    results: Results

    @property
    def factors(self) -> int:
        """How many factors of the likelihood have N samples each."""
        model = self.prepared.model
        layout = model.layout(Request(model.preferences.least_samples))
        return layout.unit_count if layout.averaging == "within_units" else 1

    @property
    def kept(self) -> int:
        """The draws of one chain."""
        mcmc = self.results.config["mcmc"]
        return mcmc["iterations"] - mcmc["burn_in"]

    @property
    def lengths(self) -> str:
        mcmc = self.results.config["mcmc"]
        return f"{mcmc['chains']} chains of {mcmc['iterations']:,} iterations ({mcmc['burn_in']:,} burn-in)"


@dataclass(frozen=True)
class Bench:
    folder: Path
    quick: bool
    data_folder: Path | None
    overwrite: bool
    workers: Workers
    reporter: Reporter
    announce: Callable[[str], None]

    def data_label(self, config: str) -> str:
        if config not in REAL_DATA:
            return "simulated"
        return STAND_IN if self.data_folder is None else REAL_DATA[config]

    def prepare(
        self, config: str, overrides: Mapping[str, Any] | None = None, origin: Origin | None = None
    ) -> Prepared:
        data = None
        if self.data_folder is not None and config in REAL_DATA and "data" not in (overrides or {}):
            data = self.data_folder / REAL_DATA[config]
            if not data.is_file():
                raise InputError(
                    f"--data-dir: there is no {data}. Put it there, or leave out --data-dir to use simulated stand-ins."
                )
        return prepare(CONFIGS / f"{config}.yaml", data, overrides, origin)

    def run(self, name: str, config: str, overrides: Mapping[str, Any], quick_iterations: int) -> Run:
        settings = {"name": name, **overrides}
        if self.quick:
            settings["mcmc.iterations"], settings["mcmc.burn_in"] = quick_iterations, quick_iterations // 5
            settings["mcmc.chains"] = _QUICK_CHAINS
        path = self.folder / name
        begun = None if self.overwrite else self._begun(config, settings, path)
        prepared, resume = begun or self.prepare(config, settings), begun is not None
        if resume and (path / "run.json").is_file():
            results, experiment = load(path), prepared.experiment
            stored = results.config["mcmc"]["iterations"], results.config["baseline"]
            if stored == (experiment.mcmc.iterations, experiment.baseline):
                self.announce(f"Reusing {name}")
                return Run(prepared, results)
            prepared, resume = self.prepare(config, settings), False
        self.announce(f"{'Resuming' if resume else 'Running'} {name}")
        try:
            run_prepared(prepared, Destination(path, resume, self.overwrite, brief=True), self.workers, self.reporter)
        except InputError:
            if not resume:
                raise
            self.reporter.note(f"The checkpoints of {name} cannot be used, so it starts again.")
            prepared = self.prepare(config, settings)
            run_prepared(prepared, Destination(path, brief=True), self.workers, self.reporter)
        # From the files, so that a report is the same whether its runs were made now or earlier.
        return Run(prepared, load(path))

    def _begun(self, config: str, settings: Mapping[str, Any], path: Path) -> Prepared | None:
        """The folder's run, finished or not, if it is of this config on these data."""
        with suppress(InputError):
            if origin := origin_of(path):
                prepared = self.prepare(config, settings, origin)
                return restore(path, prepared, {}, self.reporter) and prepared
        return None

    def measure(
        self, name: str, prepared: Prepared, settings: object, compute: Callable[[], pd.DataFrame]
    ) -> pd.DataFrame:
        """A measurement that is not a chain, kept until the config, the data or its own settings change."""
        config = prepared.experiment.model_dump(mode="json", exclude={"data": {"path"}})
        key = hashlib.sha256(json.dumps([config, prepared.checksums, settings]).encode()).hexdigest()
        with open_folder(self.folder / "measurements", "report") as folder:
            path = folder.path / f"{name}-{key[:16]}.csv"
            if self.overwrite or not path.is_file():
                self.announce(f"Measuring {name}")
                with threadpool_limits(1):
                    folder.write(path.name, compute().to_csv(index=False))
            return pd.read_csv(path)
