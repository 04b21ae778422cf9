"""What the post-fit commands give on a results folder, as plain values that one release can keep for the next."""

import contextlib

import bpm_cli


def answers(folder):
    """By command. One that refuses the run's kind is left out."""
    results = bpm_cli.load(folder)
    found = {}
    with contextlib.suppress(bpm_cli.InputError):
        found["predict"] = _columns(results.predict(quiet=True))
    with contextlib.suppress(bpm_cli.InputError):
        found["forecast"] = _columns(results.predict(ahead=2, quiet=True))
    with contextlib.suppress(bpm_cli.InputError):
        found["compare"] = _columns(bpm_cli.compare({"run": results}, quiet=True))
    with contextlib.suppress(bpm_cli.InputError):
        found["export"] = _means(results.to_arviz())
    return found


def _columns(frame):
    return {name: (cells if cells.dtype.kind in "if" else cells.astype(str)).tolist() for name, cells in frame.items()}


def _means(exported):
    return {
        f"{group}/{name}": values.mean(["chain", "draw"]).to_numpy().ravel().tolist()
        for group in ("posterior", "log_likelihood")
        for name, values in exported[group].data_vars.items()
    }
