"""IPM, CPM and BPM on a nonlinear mixed-effects SDE of 50 and of 500 subjects, with the twisted and bootstrap filters.

The data are simulated: logistic growth with a rate and a limit for each subject, seen 5 times over 10 Euler steps. Each
sampler runs at several N with each filter, and its best is reported: the worst parameter's ESS per second of sampling.
The bootstrap filter is our own with its twist taken away. Both filters' chains take the proposal that was tuned with
the twisted one. A chain that accepts under 2% of its proposals has no ESS to speak of, and is left out.
With `--trial` the chains are short, and a number of subjects may be given to try that alone.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from benchmarks.harness import Row, record
from bpm_cli.models.dynamics.model import CompartmentModel
from bpm_cli.models.dynamics.process import Population
from bpm_cli.workflow.prepare import prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.run import Destination, Workers, run_prepared

TRIAL = "--trial" in sys.argv
_LEAST_ACCEPTANCE = 0.02
_TWISTED_PARTICLES = (8,) if TRIAL else (8, 16, 32)
_BOOTSTRAP_PARTICLES = {
    "ipm": (256,) if TRIAL else (256, 1024, 4096),
    "cpm": (32,) if TRIAL else (16, 32, 64, 128),
    "bpm": (32,) if TRIAL else (16, 32, 64, 128),
}


class Bootstrap(CompartmentModel):
    def _population(self, samples: int) -> Population:
        return Population(self.assembled, samples)


def config(subjects: int) -> dict[str, Any]:
    model = {
        "kind": "dynamics",
        "time": "time",
        "group": "id",
        "start": 0,
        "step": 1,
        "varying": ["log_r", "limit"],
        "states": {"x": {"initial": "normal(0, 0.1)", "drift": "exp(log_r) * (1 - exp(x - limit))", "noise": "tau"}},
        "observe": {"size": "log_normal(x, sigma)"},
    }
    truth = {"log_r": -0.7, "limit": 2.5, "tau": 0.1, "sigma": 0.15, "sd_id__log_r": 0.25, "sd_id__limit": 0.3}
    priors = {
        "log_r": "normal(0, 1)",
        "limit": "normal(2, 2)",
        "tau": "log_normal(-2, 1)",
        "sigma": "log_normal(-2, 1)",
    }
    simulation = {"T": 5, "every": 2, "groups": subjects, "parameters": truth}
    mcmc = {"chains": 1, "iterations": 800 if TRIAL else 10_000, "burn_in": 200 if TRIAL else 1000}
    return {"model": model, "priors": priors, "data": {"simulate": simulation}, "mcmc": mcmc}


def speeds(subjects: int) -> pd.DataFrame:
    """By filter and sampler, the best ESS a second."""
    tried = [("twisted", sampler, size) for sampler in _BOOTSTRAP_PARTICLES for size in _TWISTED_PARTICLES]
    tried += [("bootstrap", sampler, size) for sampler, sizes in _BOOTSTRAP_PARTICLES.items() for size in sizes]
    table = pd.DataFrame(tried, ["{}-{}-{}".format(*each) for each in tried], ["filter", "sampler", "N"])
    methods = [{"name": row.Index, "sampler": row.sampler, "N": row.N} for row in table.itertuples()]
    prepared = prepare(config(subjects) | {"methods": methods})
    model = prepared.model
    assert isinstance(model, CompartmentModel)
    variants = dict.fromkeys(
        table.index[table["filter"] == "bootstrap"], Bootstrap(model.space, model.system, model.data)
    )
    results = run_prepared(
        replace(prepared, variants={**variants}), Destination(brief=True), Workers(1, None), Reporter()
    )
    table = table.join(results.performance.set_index("method")[["G", "acceptance", "cpu_seconds"]])
    table["speed"] = results.summary.groupby("method").ess_bulk.min() / table.cpu_seconds
    table.loc[table.acceptance < _LEAST_ACCEPTANCE, "speed"] = 0.0
    print(table, file=sys.stderr)
    return table.sort_values("speed").groupby(["filter", "sampler"]).last()


def measure() -> Iterator[Row]:
    sizes = [size for size in (50, 500) if TRIAL and str(size) in sys.argv]
    for subjects in sizes or (50, 500):
        best = speeds(subjects)
        ours = best.speed["twisted", "bpm"]
        for (kind, sampler), row in best.drop(("twisted", "bpm")).iterrows():  # type: ignore[misc]
            peer = f"{kind} {sampler.upper()} at N = {row.N}"  # type: ignore[has-type]
            if row.speed > 0:
                yield Row(f"An SDE of {subjects} subjects, twisted BPM", "ESS a second", ours, peer, row.speed)


if __name__ == "__main__":
    record(measure())
