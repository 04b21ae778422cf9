"""`python -m benchmarks.page`: the chart and the table of docs/benchmarks.md, from the headline rows."""

import json
import re
import textwrap

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.harness import RESULTS, ROOT, Row
from bpm_cli.results.formatting import number

PAGE, CHART = ROOT / "docs/benchmarks.md", ROOT / "docs/benchmarks.png"


def headlines() -> list[tuple[str, str, Row]]:
    """Each with its script and its machine, from our greatest lead to our least."""
    stored = json.loads(RESULTS.read_text("utf-8"))
    rows = [(name, run["machine"], Row(**row)) for name, run in stored.items() for row in run["rows"]]
    return sorted((each for each in rows if each[2].headline), key=lambda each: -each[2].advantage)


def text() -> str:
    found = headlines()
    lines = ["| Work | `bpm` | Beside | Theirs | Times as good |", "| --- | ---: | --- | ---: | ---: |"]
    for name, _, row in found:
        work, ours = f"[{row.case}](../benchmarks/{name}.py)", f"{number(row.ours)} {row.unit}"
        lines.append(f"| {work} | {ours} | {row.peer} | {number(row.theirs)} | {number(row.advantage)} |")
    lines += ["", f"These were measured on {' and on '.join(sorted({machine for _, machine, _ in found}))}."]
    before, _, after = re.split(r"<!-- /?table -->", PAGE.read_text("utf-8"))
    return "\n".join([f"{before}<!-- table -->", *lines, f"<!-- /table -->{after}"])


def draw() -> None:
    rows = [row for *_, row in headlines()]
    figure = Figure(figsize=(9, 1 + 0.55 * len(rows)), layout="constrained")
    axes, gains = figure.subplots(), [row.advantage for row in rows]
    colours = ["#1f6fb2" if gain >= 1 else "#c8553d" for gain in gains]
    bars = axes.barh(range(len(rows)), [gain - 1 for gain in gains], 0.6, left=1, color=colours)
    axes.bar_label(bars, [f"{number(gain)}×" for gain in gains], padding=4)
    labels = ["\n".join(textwrap.shorten(line, 70) for line in (row.case, f"beside {row.peer}")) for row in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=9)
    axes.set(xscale="log", xlim=(min(*gains, 1) / 2.5, max(gains) * 3), xlabel="How many times as good bpm is")
    axes.xaxis.set(major_formatter="{x:,g}", minor_locator=NullLocator())
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(CHART, dpi=110)


def write() -> None:
    PAGE.write_text(text(), "utf-8")
    draw()


if __name__ == "__main__":
    write()
