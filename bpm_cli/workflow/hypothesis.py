"""The posterior probability of statements about a finished run's parameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bpm_cli.errors import InputError
from bpm_cli.posterior.hypotheses import judge
from bpm_cli.results.estimates import COLUMNS, estimate_columns, probability
from bpm_cli.results.netcdf import variable_name
from bpm_cli.results.results import Results
from bpm_cli.workflow.fitted import doubts
from bpm_cli.workflow.post_fit import Answer, negative_signs, unsteady_means


def hypothesis(results: Results, statements: Sequence[str]) -> Answer:
    """It reads the stored draws alone, so it needs neither the data nor a user's own code."""
    if not statements or not all(isinstance(each, str) for each in statements):
        raise InputError('Give each hypothesis as text, such as "x + z > 0".')
    stored = results.draws()
    names = results.summary["parameter"].unique()
    draws = {name: stored[variable_name(name)].to_numpy().ravel() for name in names}
    statistics = results.sample_stats()
    signs = negative_signs(statistics["sign"].to_numpy().ravel() if "sign" in statistics else None)
    rows, notes = [], []
    for text in statements:
        difference, holds = judge(text, draws)
        row: dict[str, object] = {"hypothesis": text, **dict.fromkeys([*COLUMNS, "probability"], np.nan)}
        if difference is not None:
            row |= estimate_columns(difference[:, np.newaxis], signs).iloc[0].to_dict()
        if holds is None:
            notes.append("An equation has no probability, since no draw meets it exactly. See its interval.")
        else:
            row["probability"] = float(probability(holds, signs))
        rows.append(row)
    table = pd.DataFrame(rows)
    return Answer(table, list(dict.fromkeys(notes)) + unsteady_means(table), doubts(results))
