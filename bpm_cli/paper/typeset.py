"""Tables to paste into a paper. Each function takes rows of text, the headings first."""

import re

_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": "$<$",
    ">": "$>$",
    "[": "{[}",
    "±": r"$\pm$",
    "≥": r"$\geq$",
    "×": r"$\times$",
}
_NUMERIC = re.compile(r"(≥ )?-?[\d.,e+-]+( ± \S+)?|")
_MOST_UNSCALED_COLUMNS = 6


def numeric_columns(cells: list[list[str]]) -> list[bool]:
    return [all(map(_NUMERIC.fullmatch, column[1:])) for column in zip(*cells, strict=True)]


def latex(cells: list[list[str]], caption: str, label: str) -> str:
    def escaped(text: str) -> str:
        return "".join(_LATEX.get(letter, letter) for letter in " ".join(text.split()))

    heading, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in cells)
    alignment = "".join("r" if numeric else "l" for numeric in numeric_columns(cells))
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        heading,
        r"\hline",
        *rows,
        r"\hline",
        r"\end{tabular}",
    ]
    if len(alignment) > _MOST_UNSCALED_COLUMNS:
        lines = [r"\resizebox{\linewidth}{!}{% needs \usepackage{graphicx}", *lines, "}"]
    ending = [rf"\caption{{{escaped(caption)}}}", rf"\label{{tab:{label}}}", r"\end{table}"]
    return "\n".join([r"\begin{table}", r"\centering", *lines, *ending, ""])


def markdown(cells: list[list[str]], caption: str) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_|<>\[\]$&~])", r"\\\1", " ".join(text.split()))

    heading, *rows = ([escaped(cell) for cell in row] for row in cells)
    rule = ["---:" if numeric else "---" for numeric in numeric_columns(cells)]
    lines = [f"| {' | '.join(row)} |" for row in (heading, rule, *rows)]
    return "\n".join([*lines, "", escaped(caption), ""])
