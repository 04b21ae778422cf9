"""Ranking fits of one response by how well each predicts what it is not shown."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bpm_cli.errors import InputError
from bpm_cli.files.table import counted
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Pointwise
from bpm_cli.results.loo import LEAST_DRAWS, Loo
from bpm_cli.results.results import Results
from bpm_cli.workflow.fitted import doubts, fit_of
from bpm_cli.workflow.post_fit import Answer

_COLUMNS = ["model", "elpd_loo", "se", "elpd_diff", "se_diff", "log_marginal_likelihood"]
_DIAGNOSTICS = ["left_out", "pareto_k_max", "pareto_k_high"]


@dataclass(frozen=True, eq=False)
class _Entry:
    name: str
    results: Results
    model: Pointwise
    posterior: Posterior


def compare(fits: Mapping[str, Results]) -> Answer:
    entries = []
    for name, results in fits.items():
        if results.is_prior:
            raise InputError(
                f"{name} holds draws from the prior alone, which fit nothing. Fit it without --prior-only."
            )
        fit = fit_of(results)
        if fit is not None and isinstance(fit.model, Pointwise):
            entries.append(_Entry(name, results, fit.model, fit.posterior))
    warnings = [warning for name, results in fits.items() for warning in doubts(results, name)]
    if len(entries) < len(fits):
        return _by_evidence(fits, warnings)
    for entry in entries:
        _check(entries[0], entry)
    with threadpool_limits(1):
        loos = {entry.name: Loo.of(entry.model, entry.posterior) for entry in entries}
    entries.sort(key=lambda entry: -np.nan_to_num(loos[entry.name].total, nan=-np.inf))
    rows, what, best = [], entries[0].model.observation, loos[entries[0].name]
    for entry in entries:
        loo = loos[entry.name]
        high = np.flatnonzero(~(loo.pareto_k <= loo.limit))
        evidence = entry.results.record.get("log_marginal_likelihood", np.nan)
        difference = loo.total - best.total, loo.standard_error(loo.elpd - best.elpd)
        scores = loo.total, loo.standard_error(loo.elpd), *difference, evidence
        rows.append([entry.name, *scores, what, loo.pareto_k.max(), len(high)])
        if len(high):
            worst = entry.model.places()[high[np.argsort(-loo.pareto_k[high])[:5]]] + 1
            warnings.append(
                f"{entry.name}: Pareto k is above {loo.limit:.2g} for {counted(len(high), what)} of {len(loo.elpd):,} "
                f"(the worst: {', '.join(map(str, worst))}), so its elpd_loo is unreliable, and likely too high. The "
                "fit leans heavily on those: check them, or try a family with heavier tails."
            )
    notes = [
        f"One {what} is left out at a time. The rest of its group stays, so this ranks predictions for known groups.",
        "A difference under about twice its se_diff, or under 4, does not tell two fits apart.",
    ]
    if any((loo.copies > 1).any() for loo in loos.values()):
        notes.append(f"A {what} with a weight counts as that many, of which one is left out at a time.")
    return Answer(pd.DataFrame(rows, columns=_COLUMNS + _DIAGNOSTICS), notes, warnings + _unlike(entries))


def _check(first: _Entry, other: _Entry) -> None:
    if (draws := len(other.posterior.joint()[0])) < LEAST_DRAWS:
        raise InputError(f"{other.name} has only {draws} draws to compare by. Run it for longer.")
    ours, theirs, what = first.model.observed(), other.model.observed(), first.model.observation
    if len(ours) != len(theirs) or what != other.model.observation:
        raise InputError(
            f"{first.name} fits {counted(len(ours), what)} and {other.name} "
            f"{counted(len(theirs), other.model.observation)}, so they cannot be compared. Fit both to the same rows: "
            "a row is left out of a fit if it lacks any value that the formula uses."
        )
    differs = np.abs(ours - theirs) > 1e-6 * np.abs(ours)  # A user's own model has NaN for them all.
    only_one = np.setxor1d(first.model.places(), other.model.places())
    if len(only_one) and (differs.any() or _source(first.results) == _source(other.results)):
        raise InputError(
            f"{first.name} and {other.name} left out different rows for their missing values: data row "
            f"{only_one[0] + 1} is in only one of them. Remove the rows that lack a value that either formula uses, "
            "and fit both again."
        )
    if differs.any():
        row = int(differs.argmax())
        raise InputError(
            f"{first.name} and {other.name} do not fit the same response: at {what} {first.model.places()[row] + 1} "
            f"one has {ours[row]:g} and the other {theirs[row]:g}. Fit both to one response, in the same order of "
            "rows. In place of log(y), use family lognormal."
        )


def _unlike(entries: list[_Entry]) -> list[str]:
    """Warnings where the fits' densities are not on one footing."""
    first, found = entries[0], []
    for other in entries[1:]:
        pair, counts = f"{first.name} and {other.name}", {first.model.densities(), other.model.densities()}
        if None not in counts and len(counts) > 1:
            found.append(
                f"{pair} differ in which rows have a probability and which a density. Their difference then depends "
                "on the response's unit, and is a fair guide only for whole numbers that are well spread."
            )
        if not np.allclose(first.model.weights(), other.model.weights()):
            found.append(f"{pair} weight their rows differently, so their difference says little. Use one weighting.")
        is_unknown = np.isnan(first.model.observed()).any() or np.isnan(other.model.observed()).any()
        if is_unknown and first.results.record["data_checksum"] != other.results.record["data_checksum"]:
            found.append(f"{pair} were fitted to different data. Check that their response is the same.")
    return found


def _by_evidence(fits: Mapping[str, Results], warnings: list[str]) -> Answer:
    (first, ours), *_ = fits.items()
    for name, results in fits.items():
        if "log_marginal_likelihood" not in results.record:
            raise InputError(
                f"{name} cannot be ranked here. Leaving one out needs mixed or choice models throughout, and its run "
                "found no marginal likelihood to use instead."
            )
        if _response(results) != _response(ours):
            raise InputError(f"{first} and {name} do not fit the same response of the same data. Fit both to one.")
    evidence = [results.record["log_marginal_likelihood"] for results in fits.values()]
    table = pd.DataFrame({"model": list(fits), "log_marginal_likelihood": evidence}).reindex(columns=_COLUMNS)
    note = (
        "These fits are ranked by marginal likelihood, which depends on the priors. There is no elpd_loo, as not "
        "all of them have rows that can be left out one at a time."
    )
    return Answer(table.sort_values("log_marginal_likelihood", ascending=False, ignore_index=True), [note], warnings)


def _response(results: Results) -> tuple[object, ...]:
    """As far as a config tells it."""
    model = results.config["model"]
    named = [str(model.get(key, "")).partition("~")[0].strip() for key in ("formula", "column", "scale")]
    return *_source(results), *named, sorted(model.get("observe", ()))


def _source(results: Results) -> tuple[object, ...]:
    return results.record["data_checksum"], results.config.get("data", {}).get("rows")
