"""What `budget` says of models and inputs that could mislead."""

import pytest

import metrology
from tests.support import write_session


def solved(folder, model, inputs, **settings):
    settings["model"] = model
    return metrology.solve(
        write_session(folder, procedure="budget", settings=settings, inputs=inputs)
    )


@pytest.mark.parametrize(
    ("model", "stated", "settings", "words"),
    [
        ("y = e * x", {"value": 1, "u": 0.1}, {}, "Euler's number"),
        ("y = 1 / x", {"value": 1, "u": 0.4}, {"trials": 100_000}, "long tails"),
        ("y = x", {"readings": [1, 2, 3]}, {"method": "monte-carlo", "trials": 5000}, "rely on U"),
    ],
)
def test_warnings(tmp_path, model, stated, settings, words):
    result = solved(tmp_path, model, {"x": stated}, **settings)
    assert any(words in warning for warning in result.warnings)


def test_a_bare_number_is_a_constant(tmp_path):
    inputs = {"e": 3, "x": {"value": 1, "u": 0.1}}
    result = solved(tmp_path, "y = e * x", inputs, method="monte-carlo", trials=100_000)
    assert result.quantities["y"].u == pytest.approx(0.3, rel=0.01)
    assert not result.warnings


def test_a_variance_that_underflows_does_not_crash(tmp_path):
    result = solved(tmp_path, "y = x", {"x": {"value": 1e-170, "u": 1e-171}})
    assert result.quantities["y"].value == 1e-170
