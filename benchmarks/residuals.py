"""Known standard errors, `ar()` and `unstr()` against NUTS. Name cases or peers to run only those.

Ours is the default method to the config's target ESS, with its set-up counted and its compile cache warm. NUTS is the
better of nutpie and NumPyro on the marginal likelihood in closed form, for four chains of 400 warm-up and 1,000 kept
draws, with its compiling left out. Its means must agree with ours. Both figures are the worst parameter's bulk ESS for
a CPU second.
"""

import json
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.crossed import ONE_THREAD, PEERS, config_of, ours, warm
from benchmarks.harness import ROOT, Row, record, run_process
from bpm_cli.workflow.prepare import prepare

TITLES = {"bcg": "Meta-analysis", "ovary": "AR(1) residuals", "btheb": "Unstructured residuals"}


def save_design(name: str, config: dict, path: Path) -> None:
    design = prepare(config).model.mixed.design
    arrays = {"fixed": design.fixed, "y": design.response, "se": design.se, "series": design.series}
    for key, prior in (("coefficient_scale", "coefficients"), ("sd_scale", "sd")):
        if prior in config["priors"]:
            arrays[key] = float(re.findall(r"[\d.]+", config["priors"][prior])[-1])
    np.savez(path, name=name, **{key: value for key, value in arrays.items() if value is not None})


def compare(name: str, folder: Path) -> Row:
    config = config_of(name, folder)
    warm(config)
    results = ours(config, folder / "run", "--jobs", "1")[0]
    summary = results.summary
    save_design(name, config, folder / "design.npz")
    speeds = {}
    for peer in [peer for peer in PEERS if peer in sys.argv] or PEERS:
        command = ROOT / "benchmarks/peers/residuals_nuts.py", peer, folder / "design.npz", "4", "1000"
        found = json.loads(run_process(sys.executable, *command, environment=ONE_THREAD).output.split("\n")[-2])
        print(peer, f"{found['bulk']:.0f} effective draws in {found['seconds']:.2f} s", flush=True)
        assert (abs(summary["mean"] - found["means"]) < (0.1 + 4 / np.sqrt(found["bulk"])) * summary["sd"]).all(), peer
        speeds[peer] = found["bulk"] / found["seconds"]
    best = max(speeds, key=speeds.__getitem__)
    return Row(f"{TITLES[name]}, {name}", "ESS a second", results.performance["ess_per_second"][0], best, speeds[best])


def measure() -> Iterator[Row]:
    for name in [name for name in TITLES if name in sys.argv] or TITLES:
        with tempfile.TemporaryDirectory() as folder:
            yield compare(name, Path(folder))


if __name__ == "__main__":
    record(measure())
