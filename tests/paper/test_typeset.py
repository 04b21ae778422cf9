import pandas as pd

from bpm_cli.paper import typeset
from bpm_cli.paper.published import beside
from bpm_cli.paper.section import Section

CELLS = [["Name", "IACT"], ["[a_b] & 5% | <i>\\x", "≥ 1,200 ± 30"], ["two\nlines", ""]]


def test_latex_takes_text_as_text():
    text = typeset.latex(CELLS, "N × $1 #2", "panel")
    assert r"{[}a\_b] \& 5\% \textbar{} $<$i$>$\textbackslash{}x & $\geq$ 1,200 $\pm$ 30 \\" in text
    assert r"\caption{N $\times$ \$1 \#2}" in text
    assert r"\begin{tabular}{lr}" in text
    assert text.isascii()


def test_markdown_takes_text_as_text():
    assert typeset.markdown(CELLS, "*c*").splitlines() == [
        "| Name | IACT |",
        "| --- | ---: |",
        r"| \[a\_b\] \& 5% \| \<i\>\\x | ≥ 1,200 ± 30 |",
        "| two lines |  |",
        "",
        r"\*c\*",
    ]


def test_cells_show_spread_bounds_and_the_papers_value():
    table = pd.DataFrame(
        {
            "method": ["A", "B"],
            "iact": [812.34, 12.34],
            "iact_se": [40.2, 0.56],
            "iact_is_lower_bound": [True, False],
        }
    )
    section = Section("", "", "", beside(table, {"B": {"iact": 12.005}}), {"method": "M", "iact": "IACT"}, [], [])
    assert section.cells() == [["M", "IACT", "Paper"], ["A", "≥ 812 ± 40", ""], ["B", "12.3 ± 0.6", "12.005"]]
