import pytest

from bpm_cli.spec.data import DataSpec
from bpm_cli.tables.reader import read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """The table in a file of this text or these bytes."""

    def read(content, **options):
        path = tmp_path_factory.mktemp("table") / "d.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, DataSpec(**options))

    return read
