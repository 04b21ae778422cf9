import pytest


@pytest.fixture
def no_page(monkeypatch):
    """Drawing the report takes longer than a small run, and these tests do not look at it."""
    monkeypatch.setattr("bpm_cli.results.pages.run_page", lambda *_: "")
