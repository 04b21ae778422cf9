"""What a kind of problem supplies, and what the judging of its fit receives and returns."""

import math
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model
from bpm_cli.randomness.seeds import generator_for

SEED_STRIDE = 10_000
"""A problem's number is its index plus this many times the sweep's seed."""
_USER_MODELS = Path(__file__).parent / "user_models"


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    draws: dict[str, Floats]
    """Of each parameter, shaped (chains, draws)."""
    samples: int
    """The N that tuning chose."""


@dataclass(frozen=True)
class Comparison:
    wrong: bool
    gap: float
    """The worst parameter's distance from the reference, in posterior sds."""
    gap_for: str
    rise: float = math.nan
    """By how much the log posterior at the end of a search from the truth exceeds the best that the fit found."""
    reference_ess: float = math.nan
    doubt: str = ""
    """Why the reference cannot be trusted, if it cannot."""


Judge = Callable[[Fit, np.random.Generator], Comparison]


@dataclass(frozen=True, eq=False)
class Problem:
    model: dict[str, Any]
    """The config's `model` section. A user's model names a file of `user_models`."""
    frame: pd.DataFrame
    judge: Judge
    traits: dict[str, Any]
    """What sets the problem apart, for the reader of its row."""
    priors: dict[str, str] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
    data2: dict[str, str] = field(default_factory=dict)
    """The text of each file that the formula names."""

    def config(self, seed: int) -> dict[str, Any]:
        """With a user's model as an object, so that it is compiled once in a process."""
        model = self.model
        if model["kind"] == "custom":
            module = import_module(f"{__package__}.{_USER_MODELS.name}.{Path(model['file']).stem}")
            model = getattr(module, model["name"])
        return {"model": model, "priors": self.priors, "seed": seed}

    def write(self, folder: Path, seed: int) -> None:
        """As a config and a data file, on which `bpm run` makes the same fit."""
        folder.mkdir(parents=True, exist_ok=True)
        config = {"model": self.model, "priors": self.priors, "data": {"path": "data.csv"}, "seed": seed}
        truth = "".join(f"# True {name}: {value:.6g}\n" for name, value in self.truth.items())
        (folder / "model.yaml").write_text(truth + yaml.safe_dump(config, sort_keys=False), "utf-8")
        self.frame.to_csv(folder / "data.csv", index=False)
        for name, text in self.data2.items():
            (folder / name).write_text(text, "utf-8")
        if self.model["kind"] == "custom":
            shutil.copy(_USER_MODELS / self.model["file"], folder)


@dataclass(frozen=True)
class Kind:
    name: str
    sweep: str
    """The sweep that it is counted in."""
    count: int
    draw: Callable[[np.random.Generator], Problem]
    stream: str = ""
    """The name of its random numbers, if that is not its own name."""

    def generator(self, number: int) -> np.random.Generator:
        """It depends on no other kind, so adding one changes no problem."""
        return generator_for(number, self.stream or self.name)


def log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** generator.random())


def pick(generator: np.random.Generator, *options: Any) -> Any:
    return options[generator.integers(len(options))]
