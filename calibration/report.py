"""What in the stored rows fails the calibration, and the summary that docs/calibration.md shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import pandas as pd

import bpm_cli
from calibration import chart, store
from calibration.case import ROOT
from calibration.cases import CASES
from calibration.outcomes import is_broken, is_rejected, threshold
from calibration.sweeps import verdicts
from calibration.sweeps.fitting import COLUMNS
from calibration.sweeps.kinds import KINDS, SWEEPS

PAGE = ROOT / "docs" / "calibration.md"
BEGIN = "<!-- calibration: begin -->"
END = "<!-- calibration: end -->"


@dataclass(frozen=True, eq=False)
class Stored:
    """The rows of today's cases and kinds. A case whose methods have changed has none."""

    samplers: pd.DataFrame
    sweeps: dict[str, pd.DataFrame]

    @classmethod
    def read(cls, folder: Path) -> Self:
        samplers = store.read(folder, store.SAMPLERS, ["case", "method", "replications", "cpu_seconds"])
        whole = [
            name
            for name, case in CASES.items()
            if samplers["method"][samplers["case"] == name].tolist() == [method.label for method in case.methods]
        ]
        tables = {sweep: store.read(folder, sweep, list(COLUMNS)) for sweep in SWEEPS}
        sweeps = {sweep: rows[rows["kind"].isin(SWEEPS[sweep])] for sweep, rows in tables.items()}
        return cls(samplers[samplers["case"].isin(whole)], sweeps)

    @property
    def parts(self) -> dict[str, pd.DataFrame]:
        return {**self.sweeps, store.SAMPLERS: self.samplers}

    def missing(self, part: str) -> int:
        if part == store.SAMPLERS:
            return sum(len(case.methods) for case in CASES.values()) - len(self.samplers)
        rows = self.sweeps[part]
        counts = {name: KINDS[name].count for name in SWEEPS[part]}
        return sum(counts.values()) - int((rows["problem"] < rows["kind"].map(counts)).sum())

    def stale(self, part: str, digest: str) -> int:
        return int((self.parts[part]["digest"] != digest).sum())


def faults(stored: Stored) -> list[str]:
    found = [fault for sweep, rows in stored.sweeps.items() if len(rows) for fault in verdicts.faults(sweep, rows)]
    outcomes = stored.samplers
    if len(outcomes):
        broken = is_broken(outcomes)
        found += [
            f"{row.case}: {row.method} {'is broken, yet passed' if row.broken else 'is not calibrated'} "
            f"(p = {row.rank_p:.2g} for its ranks, {row.balance_p:.2g} for its balance)."
            for row in outcomes.assign(broken=broken)[broken != is_rejected(outcomes)].itertuples()
        ]
    return found


def gaps(stored: Stored) -> list[str]:
    """The parts that are no evidence about today's code, or only some."""
    found = []
    for part in stored.parts:
        missing, stale = stored.missing(part), stored.stale(part, store.code_digest())
        if missing or stale:
            found.append(
                f"{part}: {missing} rows are missing and {stale} stale. Run: python -m calibration --only {part}"
            )
    return found


def sweep_table(stored: Stored) -> str:
    """How many fits of each kind had each verdict. Of the verdicts that fail no sweep, only those given are shown."""
    tables = [rows for rows in stored.sweeps.values() if len(rows)]
    given = {verdict for rows in tables for verdict in rows["verdict"]}
    shown = [each for each in verdicts.VERDICTS if each in given or each in verdicts.FATAL]
    lines = [
        [
            f"`{sweep}`",
            f"`{kind}`",
            len(rows),
            *((rows["verdict"] == verdict).sum() for verdict in shown),
            f"{rows['fit_seconds'].median():.1f}",
        ]
        for sweep, table in stored.sweeps.items()
        for kind, rows in table.groupby("kind")
    ]
    return _table(["Sweep", "Kind", "Fits", *(each.capitalize() for each in shown), "Median CPU seconds"], lines)


def summary(stored: Stored, digest: str) -> str:
    """`digest` is that of the code which the page describes."""
    totals = [
        f"{(rows['verdict'] == verdicts.RIGHT).sum()} of {len(rows)} in `{sweep}`"
        for sweep, rows in stored.sweeps.items()
        if len(rows)
    ]
    paragraphs = [_provenance(stored, digest)]
    if totals:
        paragraphs += [f"**The fits that are right and converged are {', '.join(totals)}.**", sweep_table(stored)]
    if len(stored.samplers):
        paragraphs += _sampler_paragraphs(stored.samplers)
    return "\n\n".join(paragraphs)


def _provenance(stored: Stored, digest: str) -> str:
    lines = [
        [
            f"`{part}`",
            len(rows),
            stored.missing(part),
            stored.stale(part, digest),
            ", ".join(sorted(set(rows["version"]))),
            f"{rows['cpu_seconds'].sum() / 60:.0f}",
        ]
        for part, rows in stored.parts.items()
    ]
    text = f"This summary was written for version {bpm_cli.__version__}, when the code had the digest `{digest}`."
    if any(stored.stale(part, digest) or stored.missing(part) for part in stored.parts):
        text += " **Some rows are missing, or are stale because other code made them.** `make calibrate` renews them."
    else:
        text += " That code made every row."
    return f"{text}\n\n{_table(['Part', 'Rows', 'Missing', 'Stale', 'Made by version', 'CPU minutes'], lines)}"


def _sampler_paragraphs(outcomes: pd.DataFrame) -> list[str]:
    broken, rejected = is_broken(outcomes), is_rejected(outcomes)
    mistakes = [
        [row.method, f"{row.noise:.1f}", *(f"{max(p, 1e-99):.1g}" for p in (row.rank_p, row.balance_p))]
        for row in outcomes[broken].itertuples()
    ]
    return [
        f"**{(~broken & ~rejected).sum()} of {(~broken).sum()} samplers pass**, in {outcomes['case'].nunique()} "
        f"cases of at least {outcomes['replications'].min()} simulated data sets each. A sampler fails if any of "
        f"its tests gives a p-value below {threshold(outcomes):.0e}.",
        f"**{(broken & rejected).sum()} of {broken.sum()} samplers that were broken on purpose are rejected.**",
        _table(["Mistake", "Noise", "p for the ranks", "p for the balance"], mistakes),
    ]


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def write_page(stored: Stored) -> None:
    before, rest = PAGE.read_text("utf-8").split(BEGIN)
    after = rest.split(END)[1]
    PAGE.write_text(f"{before}{BEGIN}\n{summary(stored, store.code_digest())}\n{END}{after}", encoding="utf-8")
    chart.draw(stored.samplers, stored.sweeps, PAGE.with_suffix(".png"))
