"""The report's files. `report.json` holds each section as text, so one can be redone and the rest kept."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bpm_cli.errors import InputError
from bpm_cli.paper import typeset
from bpm_cli.paper.bench import STAND_IN
from bpm_cli.paper.section import Section
from bpm_cli.paper.verdicts import RULES
from bpm_cli.results.csv_files import to_csv
from bpm_cli.results.figures import COLOURS, to_png
from bpm_cli.results.pages import render
from bpm_cli.results.results import FORMAT_VERSION

RECORD = "report.json"
SHARED_FILES = ("verdicts.csv", "verdicts.md", "report.html", RECORD)
SMOKE = "Smoke run: the chains are far too short for these numbers to mean anything."
_STAND_IN = "Simulated stand-in data, not the paper's."
_KEY = (
    "± is a standard error over chains, and ≥ marks a lower bound from chains that did not converge. "
    "Columns by ESS take the IACT as kept draws over bulk ESS."
)


@dataclass(frozen=True)
class Part:
    """A section as it is stored."""

    record: dict[str, Any]
    files: dict[str, bytes]


def table_files(name: str) -> list[str]:
    return [f"table_{name}.{ending}" for ending in ("csv", "md", "tex")]


def part_of(name: str, section: Section, quick: bool) -> Part:
    cautions = [SMOKE] * quick + [_STAND_IN] * (section.data == STAND_IN)
    source = "" if section.data in (STAND_IN, "none") else f" Data: {section.data}."
    cells, caption = section.cells(), f"{section.caption}{source}"
    whole_caption = " ".join([f"{section.title}.", *cautions, caption, _KEY])
    texts = (
        to_csv(section.table.assign(data=section.data, smoke_run=quick)),
        typeset.markdown(cells, whole_caption),
        typeset.latex(cells, whole_caption, name),
    )
    files = {file: text.encode() for file, text in zip(table_files(name), texts, strict=True)}
    figures = {}
    for drawing in section.drawings:
        if cautions:
            drawing.figure.suptitle(" ".join(cautions), color=COLOURS[4], fontsize=9)
        file = f"figure_{drawing.name}.png"
        files[file], figures[file] = to_png(drawing.figure, dpi=150), drawing.caption
    first = section.runs[0].results.record
    record = {
        "title": section.title,
        "data": section.data,
        "cautions": cautions,
        "caption": caption,
        "cells": cells,
        "figures": figures,
        "verdicts": [asdict(verdict) for verdict in section.verdicts],
        "warnings": [
            f"{run.results.config['name']}: {warning}" for run in section.runs for warning in run.results.warnings
        ],
        **{key: first[key] for key in ("data_checksum", "versions", "machine")},
    }
    return Part(record, files)


def read_parts(folder: Path) -> tuple[bool | None, dict[str, Part]]:
    """Whether the folder's report, if it has one, is a smoke run; and its sections that lack no file."""
    if not (folder / RECORD).is_file():
        return None, {}
    try:
        stored, parts = json.loads((folder / RECORD).read_text("utf-8")), {}
        for name, record in stored["sections"].items():
            paths = [folder / Path(file).name for file in (*table_files(name), *record["figures"])]
            if all(path.is_file() for path in paths):
                parts[name] = Part(record, {path.name: path.read_bytes() for path in paths})
        return stored["smoke_run"], parts
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / RECORD} is damaged: {error}. Delete it, and run bpm report again.") from None


def verdict_table(parts: dict[str, Part]) -> pd.DataFrame:
    return pd.DataFrame(
        {"section": name, **verdict, "data": part.record["data"]}
        for name, part in parts.items()
        for verdict in part.record["verdicts"]
    )


def all_files(parts: dict[str, Part], missing: list[str], quick: bool) -> dict[str, bytes]:
    files = {file: content for part in parts.values() for file, content in part.files.items()}
    verdicts, sections = verdict_table(parts), {name: part.record for name, part in parts.items()}
    cells = [[column.capitalize() for column in verdicts.columns], *verdicts.to_numpy().tolist()]
    page = render(
        "paper.html",
        title=f"The Block Pseudo-Marginal Sampler, run again{' (smoke run)' * quick}",
        smoke=SMOKE * quick,
        stand_ins=[name for name, record in sections.items() if record["data"] == STAND_IN],
        sections=sections,
        missing=missing,
        counts=verdicts["verdict"].value_counts().to_dict(),
        files=files,
        rules=RULES,
        key=_KEY,
        numeric_columns=typeset.numeric_columns,
    )
    record = {"format_version": FORMAT_VERSION, "smoke_run": quick, "sections": sections}
    texts = (
        to_csv(verdicts.assign(smoke_run=quick)),
        typeset.markdown(cells, " ".join([SMOKE] * quick + list(RULES))),
        page,
        json.dumps(record, indent=1, ensure_ascii=False) + "\n",
    )
    return files | {file: text.encode() for file, text in zip(SHARED_FILES, texts, strict=True)}
