"""How noisy a sweep is, from its scatter about the best fit of any response at all."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri, stdtrit

from metrology.solvers.blackbody_response.sweep import Sweep, indicators, without
from metrology.solvers.planck import Passband
from metrology.uncertainty import Array, Uncertain

WIDE_RANGE_UM = (0.3, 30.0)
_NODES = np.geomspace(*WIDE_RANGE_UM, 800)
# No radiometer is better than this share of its signal; computed data would claim to be.
_LEAST_NOISE = 3e-5
# Unequal weights must beat equal ones by this much in −2·ln(likelihood).
_PARSIMONY = 6.0
# How far the gain may differ between housing temperatures, as a standard uncertainty.
_GAIN_SPREAD = 0.02


@dataclass(frozen=True, eq=False)
class Noise:
    """`u` is each reading's own. `band` is a fit with no regularisation: spiky, but it has the
    right signals and slopes. `excess` is the scatter over the stated `u_signal`, if larger.
    """

    u: Array
    residuals: Array
    dof: int
    band: Passband
    leverage: Array
    excess: float = 1.0

    @property
    def scatter(self) -> float:
        """The residuals' standard deviation, in units of `u`."""
        return float(np.sqrt(np.sum((self.residuals / self.u) ** 2) / max(self.dof, 1)))


def estimate_noise(sweep: Sweep, known: Passband | None = None) -> Noise:
    """Stated noise is kept unless the scatter refutes it. Otherwise it is fitted as a constant
    part and a part proportional to the signal. With `known`, only its gain is free.
    """
    nodes = _NODES if known is None else known.wavelength_um
    shapes = None if known is None else known.weights
    kernel = sweep.kernel(nodes)
    if sweep.u_signal is not None:
        fit = _free_fit(sweep, kernel, nodes, shapes, sweep.u_signal)
        if fit.dof > 0 and fit.scatter**2 * fit.dof > chdtri(fit.dof, 0.01):
            return replace(fit, u=fit.u * fit.scatter, excess=fit.scatter)
        return fit

    fits = [_free_fit(sweep, kernel, nodes, shapes, u) for u in _noise_patterns(sweep)]
    scores = [_deviance(fit) + _PARSIMONY * bool(index) for index, fit in enumerate(fits)]
    best = fits[int(np.argmin(scores))]
    # A scatter known from few readings may be too small by chance.
    widening = float(stdtrit(max(best.dof, 1), 0.975)) / 1.96
    least = _LEAST_NOISE * np.abs(sweep.signal.value)
    return replace(best, u=np.maximum(best.u * best.scatter * widening, least))


def signal_errors(sweep: Sweep, noise: Noise) -> Uncertain:
    """The signals, with every error that sets them apart from the forward model."""
    rows = len(sweep)
    modelled = sweep.radiance(noise.band) * sweep.exposure
    errors = sweep.signal + Uncertain.independent(np.zeros(rows), noise.u, "Scatter of the signals")
    errors -= modelled - modelled.value
    if sweep.cold_groups is not None:
        members = indicators(sweep.cold_groups, rows)
        u_cold = [noise.u[column > 0].min() for column in members.T]
        errors += Uncertain.independent(0, u_cold, "Cold view").transform(members)
    if sweep.gain_groups is not None:
        members = indicators(sweep.gain_groups, rows)
        spread = np.full(members.shape[1], _GAIN_SPREAD)
        gains = Uncertain.independent(0, spread, "Gain of each series", type="B")
        errors += (gains - gains.mean()).transform(members * modelled.value[:, None])
    return errors


def with_plain_rows(result: Uncertain) -> Uncertain:
    """Errors of single readings have no one sensitivity, so their rows state their effect."""
    rows = (
        part.entered(component) if component.u is None and component.role is None else part
        for component, part in result.with_value(0 * result.value).by_component().items()
    )
    return sum(rows, Uncertain.exact(result.value))


def _noise_patterns(sweep: Sweep) -> Iterator[Array]:
    signal = sweep.signal.value
    yield np.ones(signal.size)
    levels = [np.abs(signal)]
    if sweep.offset_groups is not None:
        lowest = [signal[sweep.offset_groups == group].min() for group in sweep.offset_groups]
        levels.append(signal - lowest)
    for level in levels:
        share = level / level.max()
        least = share[share > 0].min()
        for knee in np.geomspace(0.3, max(least / 3, 1e-12), 9):
            yield np.hypot(share, knee)
        yield np.sqrt(share + least)


def _free_fit(sweep: Sweep, kernel: Array, nodes: Array, shape: Array | None, u: Array) -> Noise:
    offsets = sweep.offset_columns()
    fit = _fit_with(offsets, sweep, kernel, nodes, shape, u)
    if sweep.gain_groups is None:
        return fit
    modelled = sweep.kernel(fit.band.wavelength_um) @ fit.band.weights
    gains = indicators(sweep.gain_groups, len(sweep)) * modelled[:, None]
    free = np.hstack([offsets, gains[:, 1:] - gains[:, :1]])
    return _fit_with(free, sweep, kernel, nodes, shape, u)


def _fit_with(
    free_columns: Array, sweep: Sweep, kernel: Array, nodes: Array, shape: Array | None, u: Array
) -> Noise:
    """Non-negative least squares, besides `free_columns`, which may take either sign."""
    columns = kernel if shape is None else (kernel @ shape)[:, None]
    offsets = free_columns / u[:, None]
    design = without(offsets, columns / u[:, None])
    target = without(offsets, sweep.signal.value / u)
    lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-100)
    design /= lengths
    amounts = nnls(design, target, maxiter=30 * design.shape[1] + 100)[0]
    free = np.linalg.qr(np.hstack([offsets, design[:, amounts > 0]]))[0]
    weights = amounts / lengths * (1 if shape is None else shape)
    return Noise(
        u,
        residuals=(target - design @ amounts) * u,
        dof=len(sweep) - free.shape[1],
        band=Passband(nodes[weights > 0], weights[weights > 0]),
        leverage=np.sum(free**2, axis=1),
    )


def _deviance(fit: Noise) -> float:
    """−2·ln(likelihood). A reading that the fit simply follows says nothing about its noise."""
    if fit.dof < 1:
        return np.inf
    logarithms = 2 * np.log(fit.u * max(fit.scatter, 1e-150))
    return float(np.average(logarithms, weights=1 - fit.leverage) * fit.u.size)
