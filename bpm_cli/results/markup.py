"""A run's overview as plain text, Markdown or LaTeX. A user's names and labels stay text in each."""

import re
from collections.abc import Callable
from typing import NamedTuple

from bpm_cli.results.formatting import is_numeric, printable, readable, table_text, width
from bpm_cli.results.overview import Overview, ShownTable

_MARKDOWN_SYNTAX = re.compile(
    r"""
    [\\`*|$#]
    | (?<=\])[(\[:]                          # What would make a link of the brackets before it.
    | (?<!\ )~ | ~(?!\ )                     # A formula's own, between spaces, means nothing.
    | (?<!\w)_+ | (?<!_)_+(?!\w)             # Nor does an underscore inside a word.
    """,
    re.VERBOSE,
)
_MARKDOWN_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_LATEX_SPELLINGS = str.maketrans(
    {
        **{letter: f"\\{letter}" for letter in "#$%&_{}"},
        **{letter: f"{{{letter}}}" for letter in "[]*"},  # At the start of a row they would be options of its `\\`.
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


class _Style(NamedTuple):
    """How one language writes each part."""

    heading: Callable[[str, list[str]], str]
    table: Callable[[ShownTable], str]
    paragraph: Callable[[str], str]


def as_text(overview: Overview, with_remarks: bool = True) -> str:
    return _written(overview, _Style(_text_heading, _text_table, printable), with_remarks)


def as_markdown(overview: Overview) -> str:
    return _written(overview, _Style(_markdown_heading, _markdown_table, _markdown), with_remarks=True)


def as_latex(overview: Overview) -> str:
    """Part of a document, which needs no package."""
    return _written(overview, _Style(_latex_heading, _latex_table, _latex_paragraph), with_remarks=True)


def _written(overview: Overview, style: _Style, with_remarks: bool) -> str:
    parts = [
        style.heading(overview.model, overview.stated),
        style.table(overview.estimates),
        style.paragraph(overview.convergence),
        *map(style.table, overview.tables),
        style.table(overview.priors),
    ]
    if overview.performance:
        parts.append(style.table(overview.performance))
    if overview.evidence:
        parts.append(style.paragraph(overview.evidence))
    if with_remarks:
        parts += map(style.paragraph, overview.remarks)
    return "\n\n".join(parts)


def _text_heading(model: str, stated: list[str]) -> str:
    return printable("\n  ".join([model, *stated]))


def _text_table(table: ShownTable) -> str:
    if list(table.rows.columns) == ["parameter", "prior"]:
        return _text_heading(table.title, [f"{name} ~ {prior}" for name, prior in table.rows.to_numpy()])
    return f"{printable(table.title)}\n{table_text(table.rows)}"


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def _markdown(text: str) -> str:
    def escaped(found: re.Match[str]) -> str:
        return "".join(f"\\{letter}" for letter in found[0])

    return _MARKDOWN_SYNTAX.sub(escaped, _one_line(text)).translate(_MARKDOWN_ENTITIES)


def _markdown_heading(model: str, stated: list[str]) -> str:
    items = "\n".join(f"- {_markdown(line)}" for line in stated)
    return f"{_markdown(model)}\n\n{items}".rstrip()


def _markdown_table(table: ShownTable) -> str:
    rows = [[_markdown(cell) for cell in row] for row in [table.rows.columns, *readable(table.rows).to_numpy()]]
    widths = [max(3, *map(width, column)) for column in zip(*rows, strict=True)]
    columns = list(zip(widths, is_numeric(table.rows), strict=True))

    def padded(cell: str, most: int, numeric: bool) -> str:
        spaces = " " * (most - width(cell))
        return spaces + cell if numeric else cell + spaces

    cells = [[padded(cell, *column) for cell, column in zip(row, columns, strict=True)] for row in rows]
    cells.insert(1, ["-" * (most - 1) + (":" if numeric else "-") for most, numeric in columns])
    lines = "\n".join(f"| {' | '.join(row)} |" for row in cells)
    return f"**{_markdown(table.title)}**\n\n{lines}\n\n{_markdown(table.caption)}".rstrip()


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", _one_line(text).translate(_LATEX_SPELLINGS))


def _latex_paragraph(text: str) -> str:
    return rf"\noindent {_latex(text)}"


def _latex_heading(model: str, stated: list[str]) -> str:
    return r"\noindent " + " \\\\\n".join(map(_latex, [model, *stated]))


def _latex_table(table: ShownTable) -> str:
    numeric = is_numeric(table.rows)
    header = " & ".join(map(_latex, table.rows.columns))
    rows = [
        " & ".join(
            re.sub("^-", "$-$", cell) if right else _latex(cell) for cell, right in zip(row, numeric, strict=True)
        )
        for row in readable(table.rows).to_numpy()
    ]
    caption = f"{table.title}. {table.caption}" if table.caption else table.title
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{_latex(caption)}}}",
        rf"\begin{{tabular}}{{{''.join('r' if right else 'l' for right in numeric)}}}",
        r"\hline",
        rf"{header} \\",
        r"\hline",
        *(rf"{row} \\" for row in rows),
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines)
