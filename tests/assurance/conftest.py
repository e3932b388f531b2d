from types import SimpleNamespace

import pytest

from metrology import Lab
from tests.assurance.bench import Bench, days_ago


@pytest.fixture
def bench(lab, tmp_path):
    return Bench(lab, tmp_path)


@pytest.fixture(scope="session")
def clean_backup(tmp_path_factory, new_database):
    """REF (10 ± 0.01 V) gives A = 2·REF and B = REF, and they give D = A − B. T is apart."""
    folder = tmp_path_factory.mktemp("clean")
    url = new_database()
    with Lab.create(
        folder / "lab", name="Test Laboratory", address="Here", database_url=url
    ) as lab:
        bench = Bench(lab, folder)
        bench.assets("REF", "A", "B", "BATH", "T", "NEW", interval_months=12)
        bench.assets("D", owner="Example Optics", interval_months=12)
        root = {
            "number": "EXT-1",
            "tag": "REF",
            "value": 10.0,
            "U": 0.02,
            "accreditation": "Body 1",
        }
        bath = {"number": "EXT-2", "tag": "BATH", "quantity": "error", "unit": "°C", "U": 0.1}
        points = [bath | {"point": point, "value": 0.05} for point in (100, 300)]
        bench.imported([root, *points], date=days_ago(200))
        limits = [{"quantity": "value", "lower": 9.8, "upper": 10.2}]
        numbers = {
            "a": bench.issue(bench.budget("A", "2 * r", {"r": "REF"}, ago=100)),
            "b": bench.issue(bench.budget("B", "r", {"r": "REF"}, u=0.004, ago=90)),
            "t": bench.issue(bench.comparison("T", "BATH", [0.1, 0.2, 0.3], ago=80)),
            "d": bench.issue(
                bench.budget("D", "x - y", {"x": "A", "y": "B"}, ago=50, limits=limits)
            ),
        }
        lab.backup(folder / "clean.zip")
    return SimpleNamespace(zip=folder / "clean.zip", **numbers)


@pytest.fixture
def clean(clean_backup, restore_lab, tmp_path):
    """A copy of that lab, with the numbers of its certificates as `a`, `b`, `t` and `d`."""
    bench = Bench(restore_lab(clean_backup.zip), tmp_path)
    vars(bench).update(vars(clean_backup))
    return bench
