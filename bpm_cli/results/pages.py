"""Self-contained HTML pages. Every value is escaped."""

import base64
from typing import Any

import jinja2

from bpm_cli.results import plots, svg
from bpm_cli.results.formatting import is_numeric, readable
from bpm_cli.results.overview import IACT_NOTE, Overview
from bpm_cli.results.results import Results
from bpm_cli.results.stored_sections import drawn_sections
from bpm_cli.spec.yaml_text import dump_yaml


def render(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("bpm_cli.results")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.globals.update(
        svg=svg.figure,
        readable=readable,
        is_numeric=is_numeric,
        base64=lambda png: base64.b64encode(png).decode(),
        spaced=lambda name: name.replace("_", " "),
    )
    return environment.get_template(template).render(**values)


def run_page(results: Results) -> str:
    return render(
        "run.html",
        title=results.config["name"],
        results=results,
        overview=Overview.of(results),
        iact_notes=[note for note in results.record["notes"] if note.startswith(IACT_NOTE)],
        config=dump_yaml(results.config),
        sections=[(each, plots.section_figure(each), plots.facet_count(each)) for each in drawn_sections(results)],
        chain_figures=[(method, plots.chain_figure(results, method)) for method in results.methods],
        most_plotted=plots.MOST_PLOTTED,
    )


def as_html(overview: Overview) -> str:
    """The top of the page without its frame, for a notebook or another page."""
    return render("overview.html", overview=overview).strip()
