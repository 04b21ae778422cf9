"""Designed experiments are full of rows that are the sums or means of others. They are read as they stand."""

import itertools

import numpy as np
import pandas as pd
import pytest

from bpm_cli.files.cells import Text, is_missing

LABELS = (
    *("A", "B", "A+B", "both", "control", "centre", "low", "high", "none", "N", "P", "K", "run 1", "run 2", "run 3"),
    *("Total", "Sum", "Mean", "average", "all", "overall", "max", "min", "Gesamt", "合计", "Zoë", "x, y", "no. 7"),
)


def words(generator, count):
    return generator.choice(LABELS, count, replace=False).tolist()


def measured(generator, means):
    """Additive in the design, so that only the noise tells a combination from a sum."""
    return (np.asarray(means, dtype=float) + generator.normal(0, 5, len(means))).round(3)


def factorial(generator):
    levels = [(low, low + 2 * generator.integers(1, 30)) for low in generator.integers(-20, 200, 3)]
    corners = list(itertools.product(*levels[: generator.integers(2, 4)])) * generator.integers(1, 3)
    centres = [np.mean(corners, axis=0)] * generator.integers(1, 4)
    corner, centre = words(generator, 2)
    frame = pd.DataFrame([*corners, *centres]).add_prefix("x")
    frame.insert(0, "label", [corner] * len(corners) + [centre] * len(centres))
    return frame.assign(y=measured(generator, frame.x0))[:: generator.choice([1, -1])]


def mixture(generator):
    blends = [each for each in itertools.product([0, 1], repeat=3) if any(each)]
    shares = np.array(blends) / np.sum(blends, axis=1, keepdims=True)
    frame = pd.DataFrame({"label": words(generator, 7), **dict(zip("abc", shares.round(3).T, strict=True))})
    return frame.assign(y=measured(generator, shares @ [10, 20, 30]))


def doses(generator):
    arms, rows = words(generator, 3), []
    for line in range(generator.integers(1, 12)):
        a, b = generator.uniform(1, 9, 2).round(1)
        rows += zip([f"L{line}"] * 3, arms, [a, 0, round(a, 1)], [0, b, b], strict=True)
    frame = pd.DataFrame(rows, columns=["line", "label", "a", "b"])
    return frame.assign(y=measured(generator, frame.a + frame.b))


def bundles(generator):
    plans, rows = words(generator, 3), []
    for person, task in itertools.product(range(generator.integers(2, 8)), (1, 2, 3)):
        prices, chosen = generator.integers(10, 50, 2), generator.permutation([1, 0, 0])
        rows += zip([f"P{person}"] * 3, [task] * 3, plans, [*prices, prices.sum()], chosen, strict=True)
    return pd.DataFrame(rows, columns=["person", "task", "label", "price", "y"])


def sparse_flags(generator):
    days, events = generator.integers(60, 200), generator.integers(2, 9)
    label = np.full(days, None)
    names = generator.choice(LABELS, events, replace=generator.random() < 0.5)
    label[[0, *generator.choice(np.arange(1, days), events - 1, replace=False)]] = names
    frame = pd.DataFrame({"day": np.arange(days), "label": label, "y": generator.poisson(20, days)})
    return frame[generator.permutation(frame.columns)]


@pytest.mark.parametrize("design", [factorial, mixture, doses, bundles, sparse_flags])
def test_a_designed_experiment_is_read_with_no_row_skipped_and_no_cell_changed(read, design):
    for seed in range(60):
        frame = design(np.random.default_rng(seed))
        table = read(frame.to_csv(index=False))
        assert len(table) == len(frame), (seed, table.notes)
        for name, column in frame.items():
            term = table.as_variable(name, table.cells([name])[0])
            assert list(is_missing(term)) == list(column.isna()), (seed, table.notes)
            if isinstance(term, Text):
                assert list(table.labels(name)) == [None if pd.isna(cell) else cell for cell in column], seed
            else:
                assert list(term) == list(column), seed
