"""The report as the terminal shows it."""

from bpm_cli.paper.files import Part, verdict_table
from bpm_cli.results.formatting import table_text
from bpm_cli.results.results import Results
from bpm_cli.workflow.reporter import Reporter


class ProgressOnly(Reporter):
    """Some of the paper's samplers are meant to fail, so the runs' own warnings are left to the page."""

    def __init__(self, terminal: Reporter) -> None:
        self._terminal = terminal

    def note(self, text: str) -> None:
        self._terminal.note(text)

    def stage(self, text: str | None) -> None:
        self._terminal.stage(text)

    def progress(self, method: str, chain: int, done: int, total: int) -> None:
        self._terminal.progress(method, chain, done, total)

    def tables(self, results: Results) -> None:
        self._terminal.stage(None)


def report_text(parts: dict[str, Part]) -> str:
    pieces = []
    for part in parts.values():
        # Not every console can encode these signs.
        rows = [[cell.replace("±", "+-").replace("≥", ">=") for cell in row] for row in part.record["cells"]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        pieces.append("\n".join([part.record["title"], *part.record["cautions"], *lines]))
    verdicts = verdict_table(parts)[["section", "verdict", "claim"]]
    return "\n\n".join([*pieces, table_text(verdicts)])
