"""A finished run as text to paste, and as figures for a paper. Neither needs the data or the checkpoints."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from bpm_cli.errors import InputError, suggestion
from bpm_cli.execution.folder import file_stem
from bpm_cli.results.markup import as_latex, as_markdown, as_text
from bpm_cli.results.overview import Overview
from bpm_cli.results.pages import as_html
from bpm_cli.results.plots import drawings
from bpm_cli.results.results import Results
from bpm_cli.workflow.post_fit import FIGURE_FORMATS, check_choice, write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WRITERS: dict[str, Callable[[Overview], str]] = {
    "text": as_text,
    "markdown": as_markdown,
    "latex": as_latex,
    "html": as_html,
}
_DOTS_AN_INCH = 300
"""What journals ask of a bitmap."""


def summary_text(results: Results, format: str) -> str:
    check_choice("--format", format, list(_WRITERS))
    return _WRITERS[format](Overview.of(results))


def figures(results: Results, names: Collection[str] = ()) -> dict[str, "Figure"]:
    """Those that are named, or all."""
    from bpm_cli.results.figures import styled
    from bpm_cli.results.printed import printed_figure

    found = drawings(results)
    for name in names:
        if name not in found:
            raise InputError(f"The results have no figure '{name}'. {suggestion(name, found)}")
    with styled():
        return {name: printed_figure(found[name]) for name in names or found}


def write_figures(figures: Mapping[str, "Figure"], folder: Path, format: str, overwrite: bool) -> list[Path]:
    """Into the folder's `figures`. Each format is a command of its own, so that one does not displace another."""
    from bpm_cli.results.figures import styled, to_bytes

    check_choice("--format", format, FIGURE_FORMATS)
    with styled():
        files = {
            f"figures/{file_stem(name)}.{format}": to_bytes(figure, format, _DOTS_AN_INCH)
            for name, figure in figures.items()
        }
    return write_files(folder, f"plot {format}", files, overwrite)
