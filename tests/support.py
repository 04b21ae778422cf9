"""What many tests share."""

import json
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


def shared_file(name):
    """A file of real data or reference values, which lie beside the checkout and may be absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent")
    return path


def reference(name):
    """A reference case, with its config's data path made absolute."""
    path = shared_file(f"reference/{name}.json")
    case = json.loads(path.read_text())
    case["config"]["data"]["path"] = str(shared_file(f"data/{Path(case['config']['data']['path']).name}"))
    return case


def standard_errors_from(values, expected, batches=20):
    """How many Monte Carlo standard errors the mean of (chains, draws) values lies from `expected`.

    The error comes from batch means, so it owes nothing to the project's own diagnostics.
    """
    values = np.atleast_2d(values)
    means = values[:, : values.shape[1] // batches * batches].reshape(len(values) * batches, -1).mean(axis=1)
    return abs(means.mean() - expected) / (means.std(ddof=1) / np.sqrt(len(means)))
