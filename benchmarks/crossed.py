"""Nested and crossed factors, and many coefficients, against NUTS and lme4. Name cases or peers to run only those.

Ours is the default method to the config's target ESS, with its set-up counted and its compile cache warm. NUTS is
the best of nutpie and NumPyro, each with every part non-centred and with the well-measured parts centred, at 400
warm-up and 750 kept draws a chain. Its means must agree with ours. Both figures are the worst parameter's bulk ESS
for a CPU second. The lme4 rows are the wall times of whole commands, ours with its page.
"""

import json
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bpm_cli
from benchmarks.harness import ROOT, SHARED, Row, Usage, record, run_process
from bpm_cli.workflow.prepare import prepare

BPM = (sys.executable, "-m", "bpm_cli")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
PRIORS = {"coefficients": "normal(0, 10)", "sd": "half_normal(2.5)"}
REAL = ("verbagg", "penicillin", "sleep_uncorrelated", "ticks_nested", "insteval")
PEERS = ("nutpie", "numpyro")
LEAST_ESS = 20
"""A setting of NUTS that gets fewer effective draws has not mixed, and is not its best."""
R_FAMILIES = {"verbagg": ", family = binomial", "insteval": ""}


def three_levels(generator: np.random.Generator) -> tuple[str, str, pd.DataFrame]:
    """2,400 births to 1,600 mothers in 160 places, with a mothers' sd of 2.5."""
    mother = np.r_[np.arange(1600), generator.choice(1600, 800, replace=False)]
    place, x = generator.integers(160, size=1600)[mother], generator.normal(size=2400)
    z = generator.normal(size=1600)[mother]
    eta = -0.3 + 0.8 * x + 0.5 * z + generator.normal(0, 2.5, 1600)[mother] + generator.normal(0, 1.1, 160)[place]
    frame = pd.DataFrame({"y": 1 * (generator.logistic(size=2400) < eta), "x": x, "z": z, "a": place, "b": mother})
    return "y ~ x + z + (1 | a) + (1 | b)", "bernoulli", frame


def many_coefficients(generator: np.random.Generator) -> tuple[str, str, pd.DataFrame]:
    """200 coefficients, and 500 groups of 20 rows."""
    group, x = np.arange(10_000) // 20, generator.normal(size=(10_000, 199))
    eta = x @ generator.normal(0, 0.1, 199) + generator.normal(size=500)[group]
    frame = pd.DataFrame(x.round(4)).add_prefix("x")
    formula = f"y ~ {' + '.join(frame.columns)} + (1 | g)"
    return formula, "bernoulli", frame.assign(y=1 * (generator.logistic(size=10_000) < eta), g=group)


def five_effects(generator: np.random.Generator) -> tuple[str, str, pd.DataFrame]:
    """Five correlated effects in each of 200 groups of 20 rows."""
    group, x = np.arange(4000) // 20, generator.normal(size=(4000, 4))
    effects = generator.multivariate_normal([1, 0.2, 0.2, -0.2, 0], 0.07 * np.eye(5) + 0.03, 200)[group]
    frame = pd.DataFrame(x).add_prefix("x")
    terms, eta = " + ".join(frame.columns), effects[:, 0] + (effects[:, 1:] * x).sum(axis=1)
    return f"y ~ {terms} + (1 + {terms} | g)", "poisson", frame.assign(y=generator.poisson(np.exp(eta)), g=group)


def ratings(rows: int, generator: np.random.Generator) -> pd.DataFrame:
    """Like insteval: students rate 25 each of its 1,128 lecturers, so that more rows bring more students."""
    student, lecturer, service = np.arange(rows) // 25, generator.integers(1128, size=rows), np.arange(rows) % 2
    effects = generator.normal(0, 0.33, rows)[student] + generator.normal(0, 0.5, 1128)[lecturer]
    y = generator.normal(3.3 - 0.1 * service + effects + generator.normal(0, 0.1, 14)[lecturer % 14], 1.18)
    return pd.DataFrame({"y": y.round(3), "service": service, "s": student, "d": lecturer, "dept": lecturer % 14})


SIMULATED = {each.__name__: each for each in (three_levels, many_coefficients, five_effects)}


def config_of(name: str, folder: Path) -> dict:
    if name in SIMULATED:
        formula, family, frame = SIMULATED[name](np.random.default_rng(1))
        frame.to_csv(folder / "data.csv", index=False)
        model = {"kind": "panel", "formula": formula, "family": family}
        return {"model": model, "data": {"path": str(folder / "data.csv")}, "priors": PRIORS}
    config = json.loads((SHARED / "reference" / f"{name}.json").read_text())["config"]
    return config | {"data": {"path": str(SHARED / "data" / Path(config["data"]["path"]).name)}}


def ours(config: dict, out: Path, *options: str) -> tuple[bpm_cli.Results, Usage]:
    out.with_suffix(".yaml").write_text(json.dumps(config))
    usage = run_process(*BPM, "run", out.with_suffix(".yaml"), "--out", out, "--quiet", *options)
    results = bpm_cli.load(out)
    assert results.performance["status"][0] == "converged", out.name
    return results, usage


def warm(config: dict) -> None:
    """Fill the compile cache on the first rows of the data."""
    short = {"mcmc.iterations": 200, "mcmc.burn_in": 100, "mcmc.target_ess": None}
    bpm_cli.run(config, pd.read_csv(config["data"]["path"]).head(3000), overrides=short, quiet=True)


def nuts_runs(config: dict, summary: pd.DataFrame, folder: Path) -> Iterator[tuple[float, str]]:
    design, means = prepare(config).model.mixed.design, summary.set_index("parameter")["mean"]
    scales = [float(re.findall(r"[\d.]+", config["priors"][key])[-1]) for key in ("coefficients", "sd")]
    arrays = {"fixed": design.fixed, "y": design.response, "family": config["model"]["family"]}
    arrays |= dict(zip(("coefficient_scale", "sd_scale"), scales, strict=True))
    row_information = {"gaussian": means.get("sigma", 1.0) ** -2, "poisson": np.median(design.response)}
    centred = []
    for index, part in enumerate(design.parts):
        arrays |= {f"group{index}": part.group, f"random{index}": part.random}
        information = row_information.get(arrays["family"], 0.15) * (part.random[:, 0] ** 2).sum()
        sd = means[f"sd_{part.group_name}__{part.random_names[0]}"]
        centred.append(bool(information / len(part.group_labels) * sd**2 > 1) and len(part.group_labels) > 15)
    shown, is_large = summary[~summary["parameter"].str.startswith("cor_")], design.fixed.size > 100_000
    for choice in [centred] if is_large or not any(centred) else [centred, [False] * len(centred)]:
        np.savez(folder / "design.npz", centred=choice, **arrays)
        for peer in [peer for peer in PEERS if peer in sys.argv] or PEERS:
            command = ROOT / "benchmarks/peers/crossed_nuts.py", peer, folder / "design.npz", "1" if is_large else "2"
            found = json.loads(
                run_process(sys.executable, *command, "750", environment=ONE_THREAD).output.split("\n")[-2]
            )
            print(peer, choice, f"{found['bulk']:.0f} effective draws in {found['seconds']:.2f} s", flush=True)
            if found["bulk"] < LEAST_ESS:
                continue
            allowed = (0.15 + 4 / np.sqrt(found["bulk"])) * shown["sd"]
            assert (abs(shown["mean"] - found["means"]) < allowed).all(), peer
            yield found["bulk"] / found["seconds"], peer


def compare(name: str, folder: Path) -> Iterator[Row]:
    warm(config := config_of(name, folder))
    results, usage = ours(config, folder / "run")
    (theirs, peer), speed = max(nuts_runs(config, results.summary, folder)), results.performance["ess_per_second"][0]
    title = "Crossed logit, verbagg" if name == "verbagg" else f"Several factors, {name.replace('_', ' ')}"
    yield Row(title, "ESS a second", speed, peer, theirs, headline=name == "verbagg")
    if name in R_FAMILIES and shutil.which("Rscript"):
        formula, path = config["model"]["formula"].replace("C(", "factor("), config["data"]["path"]
        frame = f"read.csv('{path}', stringsAsFactors = TRUE)"
        call = f"{'g' * bool(R_FAMILIES[name])}lmer({formula}, {frame}{R_FAMILIES[name]})"
        lme4 = run_process("Rscript", "-e", f"suppressMessages(library(lme4)); print(summary({call}))")
        default = ours(config | {"mcmc": {}}, folder / "default")[1] if config["mcmc"]["target_ess"] > 1000 else usage
        seconds, peer = default.wall_seconds, "lme4's point estimate"
        yield Row(f"Whole command, {name}", "s", seconds, peer, lme4.wall_seconds, headline=name == "insteval")
    if name == "insteval":
        yield Row("Largest process, insteval", "MB", usage.peak_megabytes, "2 GB", 2000)


def growth(folder: Path) -> Iterator[Row]:
    config, usages = config_of("insteval", folder), {}
    for rows in (73_420, 7_342, 734_200):
        ratings(rows, np.random.default_rng(1)).to_csv(path := folder / "ratings.csv", index=False)
        usages[rows] = usage = ours(config | {"data": {"path": str(path)}}, folder / str(rows))[1]
        for unit, field in (("s", "wall_seconds"), ("MB", "peak_megabytes")) if rows != 73_420 else ():
            case = f"Simulated ratings, {rows:,} rows"
            yield Row(case, unit, getattr(usage, field), "73,420 rows", getattr(usages[73_420], field))


def measure() -> Iterator[Row]:
    names = [*REAL, *SIMULATED, "growth"]
    for name in [name for name in names if name in sys.argv] or names:
        with tempfile.TemporaryDirectory() as folder:
            yield from growth(Path(folder)) if name == "growth" else compare(name, Path(folder))


if __name__ == "__main__":
    record(measure())
