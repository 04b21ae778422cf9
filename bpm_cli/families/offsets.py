"""An offset that is not on the scale of the predictor, such as an exposure given without its log."""

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError
from bpm_cli.families.base import Family
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design

_ABSURD_RANGE = 50.0
"""No exposure is exp(50) times another."""
_WORSE = 2.0
"""How many times its log's deviance an offset must have. The terms and the groups add alike to both."""
_BEYOND_CHANCE = 20.0
"""The least gap between those deviances, in units of the better one's mean for a row."""


def check_offset(family: Family, design: Design, y: Floats, counted: Flags, table: Table) -> None:
    """Refuse an offset that only its log could make sense of, and point out one whose log fits far better."""
    offset, y = design.offset[counted], y[counted]
    if (
        family.link not in ("log", "cloglog")
        or family.thresholds
        or np.ptp(offset) == 0
        or min(offset.min(), y.min()) < 0
    ):
        return
    terms = [design.formula.variables[key] for key in design.formula.offsets]
    names = [
        term.name.removeprefix("offset(").removesuffix(")") if term.function == "offset" else term.name
        for term in terms
    ]
    if any("log(" in name for name in names) or not y[exposed := offset > 0].any():
        return
    trials = 0.0 if design.trials is None else np.log(np.maximum(design.trials[counted][exposed], 1))
    plain, logged = (_deviance(y[exposed], each + trials) for each in (offset[exposed], np.log(offset[exposed])))
    if plain < logged * (_WORSE + _BEYOND_CHANCE / exposed.sum()):
        return
    name = " + ".join(names)
    finding = (
        f"offset {name} runs from {offset.min():.4g} to {offset.max():.4g} and is added on the log scale, which "
        f"{design.response_name} does not bear out. If it is an exposure, write offset(log({name}))."
    )
    if np.ptp(offset) > _ABSURD_RANGE and table.conventions.checks_offsets:
        raise InputError(f"{table.source}: the {finding}")
    table.note(f"The {finding}")


def _deviance(y: Floats, log_exposures: Floats) -> float:
    """Poisson's, of a response that is one rate times the exposures."""
    log_shares, seen = log_exposures - np.logaddexp.reduce(log_exposures), y > 0
    return float(2 * y[seen] @ (np.log(y[seen] / y.sum()) - log_shares[seen]))
