"""Run rules for a control chart, and the interval that keeps an item in tolerance."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from metrology.solvers.drift import YEAR_DAYS, Trend
from metrology.uncertainty import Array

# The Western Electric rules: so many of so many in a row, beyond so many σ, on one side.
RUN_RULES = {
    "beyond 3σ": (1, 1, 3),
    "2 of 3 beyond 2σ": (2, 3, 2),
    "4 of 5 beyond 1σ": (4, 5, 1),
    "8 in a row on one side": (8, 8, 0),
}
_COARSE_DAYS = 30


def run_signals(scores: Array) -> list[tuple[int, str]]:
    """The index at which each rule is broken, and the rule. NaN scores are passed over."""
    kept = np.flatnonzero(np.isfinite(scores))
    signals = []
    for rule, (least, window, sigmas) in RUN_RULES.items():
        if kept.size < window:
            continue
        for side in (1, -1):
            # The margin keeps the rounding errors of a perfect line from making a run.
            beyond = sliding_window_view(side * scores[kept] > sigmas + 1e-6, window)
            broken = (beyond.sum(axis=1) >= least) & beyond[:, -1]
            signals += [(int(index), rule) for index in kept[window - 1 :][broken]]
    return sorted(signals)


def days_in_tolerance(
    trend: Trend, *, lower: float, upper: float, target: float, longest_days: int
) -> int:
    """Days from the last calibration for which the chance of being in tolerance keeps to `target`.

    It is 0 when the chance is under the target from the start, and at most `longest_days`.
    """

    def holds(days: np.ndarray) -> np.ndarray:
        state = trend.true_value(trend.origin + days / YEAR_DAYS)
        return state.chance_within(lower, upper) >= target

    coarse = np.append(np.arange(0, longest_days, _COARSE_DAYS), longest_days)
    good = holds(coarse)
    if good.all():
        return longest_days
    failing = int(coarse[np.argmin(good)])
    daily = np.arange(max(failing - _COARSE_DAYS, 0), failing + 1)
    return max(int(daily[np.argmin(holds(daily))]) - 1, 0)
