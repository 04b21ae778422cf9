"""Posteriors that are far from normal, or whose estimate is noisy in a tail. Name rows to run only those.

Ours is the whole `bpm run` command with default settings, one job and warm caches, in CPU seconds. It must converge.
Beside it are the same for the skin trial, and an R script with `lmer`. That script is stopped once it has taken as long
as our command, if it has not finished, and its row then says so.

The ESS is the worst parameter's bulk ESS. Ours is divided by the CPU time of set-up and sampling. NUTS is one short
chain on the same posterior, with its warm-up counted and its compiling not. It is given our posterior's mean and
covariance to start from, and its coefficients' means must agree with ours. It is NumPyro's, or on the series the better
of that and nutpie's. `--all-peers` adds nutpie, which takes a minute to compile, to the other rows. NUTS is not run on
eight effects a person, which would take many minutes.

The Swiss logit with four lognormal tastes takes minutes too, and runs only when it is named.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bpm_cli
from benchmarks.crossed import ONE_THREAD, PEERS, ours
from benchmarks.harness import ROOT, SHARED, Row, Usage, record, run_process
from benchmarks.textbook import compiled_files
from bpm_cli.workflow.prepare import prepare


@dataclass(frozen=True)
class Problem:
    title: str
    config: dict[str, Any]
    kind: str
    """As the peer knows it."""
    peers: tuple[str, ...] = ("numpyro",)
    draws: int = 2000
    has_lmer: bool = False
    """Such data also measure every effect well, so NUTS takes the effects as they are, not as standard normals."""


def panel(file: str, formula: str, family: str, **keys: Any) -> dict[str, Any]:
    model = {"kind": "panel", "formula": formula, "family": family, **keys}
    return {"model": model, "data": {"path": str(SHARED / "data" / file)}}


def case(name: str) -> dict[str, Any]:
    folder = SHARED / "cases/hard" / name
    return json.loads((folder / "case.yaml").read_text("utf-8")) | {"data": {"path": str(folder / "data.csv")}}


def lexical(effects: str) -> dict[str, Any]:
    formula = f"log_rt ~ task * stimulus * density * frequency + ({effects} | id) + (task | item)"
    return panel("lexical.csv", formula, "gaussian")


def problems() -> dict[str, Problem]:
    salamanders = panel("salamanders.csv", "count ~ spp + mined + (1 | site)", "nbinom2", zi="~ spp + mined")
    visits = panel("btheb.csv", "bdi ~ bdi.pre + drug + active * visit + (0 + visit | id)", "gaussian")
    tastes = ["tt", "tc", "hw", "ch"]
    terms = " + ".join(["0", *tastes])
    routes = panel("swiss_route_long.csv", f"chosen ~ {terms} + ({terms} | ID)", "choice", situation="situation")
    routes["model"]["negative"] = tastes
    three, eight = lexical("stimulus + frequency"), lexical("stimulus * density * frequency")
    return {
        "series": Problem("A persistent binary series", case("binary-series-slow"), "series", PEERS, 4000),
        "logit": Problem("A mixed logit of three choices a person", case("mixed-logit-few-choices-slow"), "choice"),
        "zinb": Problem("Zero-inflated salamanders", salamanders, "zinb"),
        "visits": Problem("An effect for each of four visits", visits, "gaussian", draws=1000),
        "lexical3": Problem("Lexical decisions, 3 effects a person", three, "gaussian", draws=400, has_lmer=True),
        "lexical8": Problem("Lexical decisions, 8 effects a person", eight, "gaussian", (), has_lmer=True),
        "swiss": Problem("Swiss routes, four lognormal tastes", routes, "choice", ()),
    }


def warm_run(config: dict[str, Any], folder: Path) -> tuple[bpm_cli.Results, Usage]:
    """A run that had to compile is made again."""
    for _ in range(2):
        before = compiled_files()
        found = ours(config, folder / "out", "--jobs", "1", "--overwrite")
        if compiled_files() <= before:
            break
    return found


def choice_arrays(frame: pd.DataFrame) -> dict[str, Any]:
    """Every person has as many situations, each with as many alternatives."""
    shape = frame["person"].nunique(), frame.groupby("person")["task"].nunique().iloc[0], -1, 3
    chosen, rest = (frame.loc[frame["y"] == y, ["price", "time", "brand"]].to_numpy().reshape(shape) for y in (1, 0))
    return {"y": frame["y"], "gaps": (rest - chosen).T, "parts": [[3, 3, shape[0], 0]], "unit": 1.0}


def regression_arrays(mixed: Any, centred: bool) -> dict[str, Any]:
    design, names = mixed.design, mixed.space.names
    arrays = {"y": design.response.astype(float), "fixed": design.fixed, "unit": 0.1 * design.response.std()}
    arrays["parts"] = [[term.first, term.size, term.level_count, centred] for term in mixed.terms]
    arrays["dispersion"] = names.index(mixed.likelihood.family.dispersion)
    for index, part in enumerate(design.parts):
        arrays |= {f"group{index}": part.group, f"loadings{index}": mixed.loadings(index)}
    if design.zi is not None:
        arrays |= {"zi": design.zi.values, "zi_places": [names.index(f"zi_{name}") for name in design.zi.names]}
    return arrays


def nuts(problem: Problem, results: bpm_cli.Results, folder: Path) -> tuple[str, float]:
    model: Any = prepare(problem.config).model
    space, frame = model.reported_space, pd.read_csv(problem.config["data"]["path"])
    if problem.kind == "series":
        arrays = {"y": frame["y"].to_numpy(float)}
    elif problem.kind == "choice":
        arrays = choice_arrays(frame)
    else:
        arrays = regression_arrays(model.mixed, problem.has_lmer)
    kept = results.draws()
    draws = np.column_stack([kept[name].to_numpy().ravel() for name in space.names])
    is_coefficient = np.isinf(space.low)
    draws[:, space.low == 0] = np.log(draws[:, space.low == 0])
    draws[:, space.low == -1] = np.arctanh(draws[:, space.low == -1])
    # Reported sds and correlations are not quite theta's, so only the coefficients' correlations are passed on.
    covariance = np.cov(draws.T) * (np.outer(is_coefficient, is_coefficient) | np.eye(len(space), dtype=bool))
    arrays |= {"kind": problem.kind, "rows": space.rows, "centring": space.centring}
    np.savez(path := folder / "model.npz", centre=draws.mean(axis=0), axes=np.linalg.cholesky(covariance), **arrays)
    speeds = {}
    for name in PEERS if "--all-peers" in sys.argv else problem.peers:
        command = sys.executable, ROOT / "benchmarks/peers/hard_nuts.py", name, path, str(problem.draws)
        found = json.loads(run_process(*command, environment=ONE_THREAD).output.splitlines()[-1])
        errors = (np.abs(draws.mean(axis=0) - found["means"]) / draws.std(axis=0))[is_coefficient]
        print(
            f"{name}: ESS {found['bulk']:.0f} in {found['seconds']:.1f} s, {errors.max():.2f} sds off", file=sys.stderr
        )
        assert errors.max() < 0.15 + 4 / found["bulk"] ** 0.5, name
        speeds[f"NUTS ({name})"] = found["bulk"] / found["seconds"]
    return max(speeds.items(), key=lambda pair: pair[1])


def lmer(config: dict[str, Any], most_seconds: float) -> tuple[str, float]:
    limit = int(most_seconds) + 1
    script = "Rscript", ROOT / "benchmarks/peers/lmer.R", config["data"]["path"], config["model"]["formula"]
    usage = run_process("sh", "-c", f'ulimit -t {limit}; "$@"; [ $? -gt 128 ] && echo stopped; true', "sh", *script)
    if usage.output.rstrip().endswith("stopped"):
        return "an R script with lmer, stopped unfinished", usage.cpu_seconds
    assert "Fixed effects" in usage.output
    return "an R script with lmer", usage.cpu_seconds


def measure() -> Iterator[Row]:
    known = problems()
    names = [name for name in known if name in sys.argv] or [name for name in known if name != "swiss"]
    skin = panel("skin.csv", "Y ~ Age + Skin + Gender + Exposure + (1 | ID)", "poisson")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        skin_seconds = warm_run(skin, folder)[1].cpu_seconds
        for problem in map(known.__getitem__, names):
            results, usage = warm_run(problem.config, folder)
            peer = lmer(problem.config, usage.cpu_seconds) if problem.has_lmer else ("the skin fit", skin_seconds)
            yield Row(problem.title, "s", usage.cpu_seconds, *peer)
            if problem.peers:
                speed = float(results.performance["ess_per_second"][0])
                yield Row(problem.title, "ESS a second", speed, *nuts(problem, results, folder))


if __name__ == "__main__":
    record(measure())
