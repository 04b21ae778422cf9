"""Responses that a family cannot have produced, or that say nothing."""

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design
from bpm_cli.models.panel.families import Family


def check_response(family: Family, design: Design, trials: Floats, trials_name: str | None, table: Table) -> None:
    y, name = design.response, design.response_name

    def refuse(bad: Flags, column: str | None, values: Floats, rule: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise InputError(f"{table.where(int(design.rows[row]))}: {column} is {values[row]:g}, but {rule}")

    if family == "bernoulli":
        refuse((y != 0) & (y != 1), name, y, "bernoulli needs 0 or 1. Recode it, or use binomial with trials.")
    elif family != "gaussian":
        refuse((y < 0) | (y % 1 != 0), name, y, f"{family} needs a whole number from 0 up. Mend it, or use gaussian.")
    if family == "binomial":
        refuse((trials < 0) | (trials % 1 != 0), trials_name, trials, "trials must be a whole number from 0 up.")
        refuse(y > trials, name, y, f"that is more than its trials, {trials_name}. Mend the row.")
    constant = np.ptp(y) == 0 if family != "binomial" else not y.any() or (y == trials).all()
    if constant:
        value = f"{y[0]:g}" if np.ptp(y) == 0 else f"equal to {trials_name}"
        raise InputError(
            f"{table.source}: the response {name} has no variation: it is {value} in every row, so there is "
            "nothing to explain. Check that it is the right column."
        )
    if len(design.group_labels) < 2:
        raise InputError(
            f"{table.source}: {design.group_name} has one level, and a random effect needs at least two groups. "
            "Check that it is the right column."
        )
