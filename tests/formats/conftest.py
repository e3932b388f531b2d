import pytest

from metrology.formats.datafile import DataFile
from metrology.formats.reader import read_table


@pytest.fixture
def saved(tmp_path):
    """Saves text or bytes, and gives the file."""

    def save(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return DataFile(path, name, **options)

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: read_table(saved(content, **options))
