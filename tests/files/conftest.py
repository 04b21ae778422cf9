import pytest

from bpm_cli.files import reader


@pytest.fixture(params=["small", "tall", "tall, a line at a time"])
def either_reader(request, monkeypatch):
    monkeypatch.setattr(reader, "TALL_BYTES", 2**40 if request.param == "small" else 0)
    if request.param == "tall, a line at a time":
        monkeypatch.setattr("bpm_cli.files.tall._BLOCK", 1)
