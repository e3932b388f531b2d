"""Photon transfer: gain from the rise of variance with signal, and EMVA 1288's figures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from metrology.solvers.sensor.fitting import fit_linear, powers
from metrology.solvers.sensor.levels import Level, shot_variances_of, signals_of
from metrology.solvers.sensor.linearity import Nonlinearity, Series, linearised
from metrology.solvers.sensor.model import linearising_slope
from metrology.uncertainty import Uncertain

_EMVA_FIT_RANGE = 0.7
_EMVA_LINEARITY_RANGE = (0.05, 0.95)
_AFFORDABLE_U = 0.004
_SCATTER = "Scatter of the variances"


@dataclass(frozen=True, eq=False)
class Transfer:
    """`gain` is in DN per electron, and `responsivity` in DN per photon."""

    gain: Uncertain
    responsivity: Uncertain | None


def emva_transfer(levels: Sequence[Level], saturation_net_dn: float) -> Transfer | None:
    """Unweighted lines through the origin, up to 70 % of saturation, on the counts as read."""
    noisy = [level for level in levels if level.shot is not None]
    used = [level for level in noisy if level.net <= _EMVA_FIT_RANGE * saturation_net_dn]
    if not used:
        return None
    net = np.array([level.net for level in used])
    gain = fit_linear(powers(net, 1), shot_variances_of(used), _SCATTER, weighted=False).parameters[
        0
    ]
    counted = [level for level in used if level.recording.photons]
    responsivity = None
    if counted:
        photons = np.array([level.dose for level in counted])
        signals = signals_of(counted)
        fit = fit_linear(powers(photons, 1), signals, "Scatter of the levels", weighted=False)
        responsivity = fit.parameters[0]
    return _if_resolved(gain, responsivity)


def small_signal_transfer(
    levels: Sequence[Level], nonlinearity: Nonlinearity | None
) -> Transfer | None:
    """The slope at zero signal, where r_NL is 1: the gain of the corrected counts.

    A compression of 3 % lowers the plain slope by 5 %, so signal and variance are linearised
    first. What curvature is left is fitted wherever the data show it or can afford it.
    """
    used = [level for level in levels if level.shot is not None]
    if not used:
        return None
    curve = nonlinearity.coefficients if nonlinearity else Uncertain.exact(np.zeros(2))
    net = np.array([level.net for level in used])
    linear = np.array([linearised(level, curve.value) for level in used])
    scale = linearising_slope(net, curve.value) ** 2
    # To first order, ln(variance/signal) moves by −3s·δa − 5s²·δb.
    moved = curve.transform(np.column_stack([-3 * net, -5 * net**2]), np.ones(net.size))
    own = shot_variances_of(used) * (scale / linear)
    ratios = Uncertain.linear(own.value, (1, own), (np.median(own.value), moved))
    gain = fit_linear(powers(linear, 0), ratios, _SCATTER).parameters[0]
    if len(used) >= 3 and net.max() > 2 * net.min():
        line = fit_linear(powers(linear, 0, 1), ratios, _SCATTER).parameters
        intercept, curvature = line[0], line[1]
        if intercept.u < _AFFORDABLE_U * intercept.value or abs(curvature.value) > 3 * curvature.u:
            gain = intercept
    return _if_resolved(gain, _small_signal_responsivity(levels, nonlinearity))


def emva_linearity_error(series: Series, saturation_net_dn: float) -> tuple[float, float] | None:
    """The least and greatest relative deviation from a line, from 5 to 95 % of saturation."""
    low, high = (share * saturation_net_dn for share in _EMVA_LINEARITY_RANGE)
    within = ([level for level in own if low <= level.net <= high] for own in series)
    used: list[Level] = max(within, key=len, default=[])
    if len({level.dose for level in used}) < 3:
        return None
    doses, net = np.array([(level.dose, level.net) for level in used]).T
    line = np.polyval(np.polyfit(doses, net, 1, w=1 / net), doses)
    return float(np.min(net / line - 1)), float(np.max(net / line - 1))


def _small_signal_responsivity(
    levels: Sequence[Level], nonlinearity: Nonlinearity | None
) -> Uncertain | None:
    fitted = nonlinearity.levels if nonlinearity else ()
    counted = [level for level in fitted if level.recording.photons]
    if not (nonlinearity and counted):
        counted = [level for level in levels if level.recording.photons]
        return signals_of(counted)[-1] / counted[-1].dose if counted else None
    return nonlinearity.rates[list(fitted).index(counted[0])]


def _if_resolved(gain: Uncertain, responsivity: Uncertain | None) -> Transfer | None:
    return Transfer(gain, responsivity) if gain.value > 3 * gain.u else None
