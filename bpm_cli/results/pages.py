"""Self-contained HTML pages. Every value is escaped."""

import base64
from typing import Any

import jinja2

from bpm_cli.posterior.sections import ReportSection
from bpm_cli.results import plots, svg
from bpm_cli.results.formatting import is_numeric, readable, shown_summary, stated_model
from bpm_cli.results.results import Results
from bpm_cli.results.sample import Sample
from bpm_cli.spec.priors import parse_prior
from bpm_cli.spec.yaml_text import dump_yaml


def render(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("bpm_cli.results")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.globals.update(
        svg=svg.figure,
        readable=readable,
        is_numeric=is_numeric,
        shown_summary=shown_summary,
        stated_model=stated_model,
        parse_prior=parse_prior,
        base64=lambda png: base64.b64encode(png).decode(),
        spaced=lambda name: name.replace("_", " "),
    )
    return environment.get_template(template).render(**values)


def run_page(results: Results, samples: list[Sample], sections: list[ReportSection]) -> str:
    return render(
        "run.html",
        title=results.config["name"],
        results=results,
        config=dump_yaml(results.config),
        sections=[
            (each, plots.section_figure(each), plots.facet_count(each)) for each in sections if each.plot != "table"
        ],
        chain_figures=[(sample.plan.name, plots.chain_figure(sample)) for sample in samples],
        most_plotted=plots.MOST_PLOTTED,
    )


def overview(results: Results) -> str:
    """The top of the page without its frame, for a notebook."""
    return render("overview.html", results=results)
