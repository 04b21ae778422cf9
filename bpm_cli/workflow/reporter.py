"""What a run tells its user while it works. This one says nothing; the terminal's overrides it."""

import pandas as pd

from bpm_cli.execution.runner import Outlook
from bpm_cli.results.results import Results


class Reporter:
    def note(self, text: str) -> None:
        """Something that the user should know, on standard error."""

    def stage(self, text: str | None) -> None:
        """What is being done now, for as long as it lasts; None when it is over."""

    def progress(self, method: str, chain: int, done: int, total: int) -> None: ...

    def outlook(self, outlook: Outlook) -> None: ...

    def interrupted(self, so_far: pd.DataFrame) -> None:
        """A summary of the draws that a stopped run has kept, which may have no rows."""

    def tables(self, results: Results) -> None:
        """The run is over, and its files are written."""
