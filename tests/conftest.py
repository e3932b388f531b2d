import os
from pathlib import Path

import pytest
from hypothesis import settings

for variable in ("METROLOGY_LAB", "METROLOGY_DATABASE_URL"):
    os.environ.pop(variable, None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """Other people's files, kept outside the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside reference data are absent")
    return folder


@pytest.fixture
def make_lab(tmp_path):
    """Makes empty labs, and closes them after the test."""
    from metrology import Lab

    labs = []

    def make(folder="lab", name="Test Laboratory"):
        labs.append(Lab.create(tmp_path / folder, name=name, address="1 Test Road"))
        return labs[-1]

    yield make
    for each in labs:
        each.close()


@pytest.fixture
def lab(make_lab):
    return make_lab()
