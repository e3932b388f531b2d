import math

import GTC
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from metrology import InputError, solve
from metrology.uncertainty import Input, Uncertain
from metrology.uncertainty.decisions import Limits, decide
from metrology.uncertainty.joint import join_inputs
from metrology.uncertainty.model import parse_model
from metrology.uncertainty.propagation import propagate
from metrology.uncertainty.rounding import format_pair
from tests.support import write_session


@pytest.fixture
def budget(tmp_path):
    def solved(model, inputs, extra=None, **settings):
        keys = {"settings": {"model": model, **settings}, "inputs": inputs, **(extra or {})}
        return solve(write_session(tmp_path, procedure="budget", **keys))

    return solved


estimates = st.tuples(st.floats(0.5, 3), st.floats(0.001, 0.1), st.integers(2, 50))


@given(a=estimates, b=estimates, c=estimates)
def test_linear_propagation_agrees_with_gtc(a, b, c):
    stated = {n: Input(x, u, dof=dof) for n, (x, u, dof) in zip("abc", (a, b, c), strict=True)}
    model = parse_model(["y = a**2 * sin(b) / sqrt(c) + log(a*c) - exp(-b)"], stated)
    y = propagate(model, join_inputs(stated), rng=None, method="linear").outputs["y"]
    a, b, c = (GTC.ureal(*each) for each in (a, b, c))
    oracle = a**2 * GTC.sin(b) / GTC.sqrt(c) + GTC.log(a * c) - GTC.exp(-b)
    assert [y.value, y.u, y.dof] == pytest.approx([oracle.x, oracle.u, oracle.df])


def test_a_band_integral_averages_noise_and_keeps_the_shared_part():
    spectrum = Uncertain.independent(np.ones(2048), 0.01, "Noise") * Uncertain.shared(
        1, 0.02, "Lamp"
    )
    assert spectrum.mean().u == pytest.approx(math.hypot(0.01 / math.sqrt(2048), 0.02))
    assert (spectrum[0] / spectrum[1]).u == pytest.approx(0.01 * math.sqrt(2))


def test_interpolation_does_not_invent_independent_points():
    coarse = Uncertain.independent([1.0, 3.0], 0.1, "Noise")
    fine = coarse.interpolate([0, 1], np.linspace(0, 1, 101))
    assert fine.mean().u == pytest.approx(0.1 / math.sqrt(2))
    assert (fine[0] - coarse[0]).u == 0


def test_a_square_at_zero_keeps_its_value_and_gets_monte_carlo(budget):
    result = budget("y = x**2", {"x": {"value": 0, "u": 1}})
    y = result.quantities["y"]
    assert (y.value, y.u) == (0, pytest.approx(math.sqrt(2), rel=0.01))
    assert y.interval == pytest.approx((0, 4), abs=0.03)
    assert (y.U, y.k) == pytest.approx((y.interval[1], y.U / y.u))
    assert math.hypot(*(row.contribution for row in y.budget)) == pytest.approx(y.u)
    assert "Monte Carlo" in result.warnings[0]


def test_monte_carlo_is_still_widened_by_student(budget):
    y = budget("y = x", {"x": {"readings": [1, 2, 3]}}, method="monte-carlo").quantities["y"]
    expected = stats.t.ppf(stats.norm.cdf(2), 2) / math.sqrt(3)
    assert pytest.approx(expected, rel=0.01) == y.U


def test_correlated_rectangular_inputs_keep_their_correlation(budget):
    flat = {"value": 0, "half_width": math.sqrt(3), "distribution": "rectangular"}
    settings = {"correlations": [["a", "b", 0.9]], "method": "monte-carlo"}
    y = budget("y = a - b", {"a": flat, "b": flat}, **settings).quantities["y"]
    assert y.u == pytest.approx(math.sqrt(0.2), rel=0.005)


def test_ordinary_names_and_a_caret(budget):
    inputs = {name: {"value": 2, "u": 0.001} for name in ("lambda", "E", "I", "gamma", "µ")}
    result = budget(["a = lambda * E^2 + I", "b = a / gamma - µ * 1e0"], inputs)
    assert [quantity.value for quantity in result.quantities.values()] == [10, 3]


def test_further_components_and_limits(budget):
    extra = {
        "budget": [
            {"quantity": "y", "name": "Relative", "u": 4, "unit": "%"},
            {"quantity": "y", "name": "Other unit", "U": 2400, "k": 2, "unit": "mV"},
        ],
        "limits": [{"quantity": "y", "upper": 11.3, "rule": "conditional"}],
    }
    y = budget("y = x", {"x": {"value": 10, "u": 0.3}}, extra, unit="V").quantities["y"]
    assert (y.u, y.verdict) == (pytest.approx(1.3), "conditional-pass")
    assert y.conformity == pytest.approx(stats.norm.cdf(1))


@pytest.mark.parametrize(
    "model",
    [
        *("y = __import__('os')", "y = x.real", "y = x if x else 1", "y = [x]", "y = x % 2"),
        *("y = open(x)", "y = x == 1", "y = 2 x", "y = ", "y = 1/(x-1)", "y = 9**9**9**9"),
        *("y = sqrt(-x)", "y = (-x)**0.5", "y = sin(x, x)", "y = z", "x = 1", "y = x // 2"),
        "y = " + "(" * 500 + "x" + ")" * 500,
        "y = " + "x+" * 20_000 + "x",
    ],
    ids=lambda model: model[:24],
)
def test_a_model_that_is_not_arithmetic_is_refused(budget, model):
    with pytest.raises(InputError, match="model"):
        budget(model, {"x": {"value": 1, "u": 0.1}})


@given(st.lists(st.sampled_from([*"xy()+-*/^,.1e= _", "sqrt", "**", "1e400", "0x1"]), max_size=12))
def test_any_text_gives_a_model_or_our_error(pieces):
    try:
        model = parse_model(["".join(pieces)], ["x"])
        found = propagate(model, join_inputs({"x": Input(2, 0.1)}), rng=None, method="linear")
    except InputError as error:
        assert error.field.startswith("settings.")
    else:
        assert all(np.isfinite(output.value) for output in found.outputs.values())


def test_impossible_correlations_are_refused(budget):
    inputs = {name: {"value": 1, "u": 0.1} for name in "abc"}
    pairs = [["a", "b", 0.9], ["b", "c", 0.9], ["a", "c", -0.9]]
    with pytest.raises(InputError, match="positive semi-definite"):
        budget("y = a + b + c", inputs, correlations=pairs)


@pytest.mark.parametrize(
    ("value", "expanded", "printed"),
    [
        (10000.025, 0.0585, ("10000.025", "0.059")),
        (1.2345, 0.0996, ("1.23", "0.10")),
        (50000838.4, 92.5, ("50000838", "93")),
        (12345.0, 678.0, ("12350", "680")),
        (-0.004, 0.5, ("0.00", "0.50")),
        (-1.234e-9, 5.6e-11, ("−1.234 × 10⁻⁹", "0.056 × 10⁻⁹")),
    ],
)
def test_rounding(value, expanded, printed):
    assert format_pair(value, expanded) == printed


@pytest.mark.parametrize(
    ("rule", "verdicts"),
    [
        ("simple", ["pass", "pass", "pass", "fail", "fail"]),
        ("guard-band", ["pass", "fail", "fail", "fail", "fail"]),
        ("method-6", ["pass", "pass", "fail", "fail", "fail"]),
        ("conditional", ["pass", *["conditional-pass"] * 2, "conditional-fail", "fail"]),
    ],
)
def test_decision_rules(rule, verdicts):
    values = [0.5, 0.8, 1.0, 1.0001, 1.6]
    for sign in (1, -1):
        judged = [decide(Limits(-1, 1, rule), value=sign * x, u=0.25, expanded=0.5) for x in values]
        assert [decision.verdict for decision in judged] == verdicts
