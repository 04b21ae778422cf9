"""What a run tells its user while it works. This one says nothing; the terminal's overrides it."""

from bpm_cli.results.results import Results


class Reporter:
    def note(self, text: str) -> None:
        """Something that the user should know, on standard error."""

    def stage(self, text: str | None) -> None:
        """What is being done now, for as long as it lasts; None when it is over."""

    def progress(self, method: str, chain: int, done: int, total: int) -> None: ...

    def tables(self, results: Results) -> None:
        """The run is over, and its files are written."""
