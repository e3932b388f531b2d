"""A spectral response from a blackbody sweep, with the spread of all that fit the sweep."""

from dataclasses import dataclass, replace

import numpy as np

from metrology.solvers.blackbody_response.features import FEATURES, features
from metrology.solvers.blackbody_response.fitting import damped_step, whitening
from metrology.solvers.blackbody_response.noise import (
    WIDE_RANGE_UM,
    Noise,
    estimate_noise,
    signal_errors,
    with_plain_rows,
)
from metrology.solvers.blackbody_response.sampling import Draws, draw_responses
from metrology.solvers.blackbody_response.sweep import Sweep
from metrology.solvers.planck import Passband
from metrology.uncertainty import Array, Uncertain

_SAMPLES = 1000
# ln of the odds from which one band more is believed.
_STRONG_EVIDENCE = 3.0
# χ² beyond that of the best fit of any response: what chance allows, and what is usual.
_MOST_EXCESS, _USUAL_EXCESS = 25.0, 4.0


@dataclass(frozen=True, eq=False)
class Recovery:
    """`responsivity` is R_max·r(λ), and `curves` are equally likely draws of it.

    `estimates` has the centroid, cut-on, cut-off and peak responsivity, with their first-order
    dependence on the signals and the source; `samples` has them for each draw. `misfit` is
    above 1 when the noise had to be widened by that factor before a plausible shape fitted.
    """

    wavelength_um: Array
    responsivity: Array
    curves: Array
    estimates: Uncertain
    samples: Array
    noise: Noise
    misfit: float
    effective_draws: float
    log_evidence: float
    bands: int

    @property
    def response(self) -> Array:
        return self.responsivity / self.responsivity.max()

    def band(self, probability: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper limits of the response at each wavelength."""
        relative = self.curves / self.curves.max(axis=1, keepdims=True)
        lower, upper = np.quantile(relative, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
        lower, upper = np.minimum(lower, self.response), np.maximum(upper, self.response)
        return rounded_outwards(lower, upper)

    def feature(self, name: str) -> tuple[Uncertain, Array]:
        """One of `FEATURES` with its whole budget, and samples of it that have the same u."""
        index = FEATURES.index(name)
        estimate, samples = self.estimates[index], self.samples[:, index]
        spread, linear = float(np.std(samples, ddof=1)), float(estimate.u)
        if spread > linear:
            unresolved = np.sqrt(spread**2 - linear**2)
            return estimate + Uncertain.shared(
                0, unresolved, "Shape left open by the data"
            ), samples
        return estimate, samples.mean() + (samples - samples.mean()) * linear / (spread or 1)


def rounded_outwards(lower: Array, upper: Array) -> tuple[Array, Array]:
    """To 0.01, so that a band can hold a true 0 or 1. No sweep proves a response to be zero."""
    return np.floor(100 * lower + 1e-9) / 100, np.maximum(np.ceil(100 * upper - 1e-9), 1) / 100


def recover_response(
    sweep: Sweep,
    *,
    rng: np.random.Generator,
    wavelength_range_um: tuple[float, float] | None = None,
    bands: int = 1,
) -> Recovery:
    """Solve s(T) = ∫P(λ, T)·R(λ) dλ for R. With no range, the band is sought in 0.3–30 µm."""
    limits = np.log(wavelength_range_um or WIDE_RANGE_UM)
    noise, misfit = estimate_noise(sweep), 1.0
    for attempt in range(3):
        errors = signal_errors(sweep, replace(noise, u=noise.u * misfit))
        whiten = whitening(sweep, errors)
        draws = draw_responses(sweep, whiten, limits, bands, rng)
        wavelength, responsivity = np.exp(draws.problem.shapes.x), _mean_curve(draws)
        found = Passband.of(wavelength_um=wavelength, response=responsivity)
        excess = _chi_squared(sweep, whiten, found) - _chi_squared(sweep, whiten, noise.band)
        if excess < _MOST_EXCESS or attempt == 2:
            break
        misfit *= float(np.sqrt(excess / _USUAL_EXCESS))

    chosen = np.searchsorted(np.cumsum(draws.weights), (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    curves = draws.members.curves[chosen]
    slopes = _sensitivities(draws) @ draws.problem.reduction
    return Recovery(
        wavelength,
        responsivity,
        curves,
        estimates=with_plain_rows(errors.transform(slopes, features(wavelength, responsivity))),
        samples=features(wavelength, curves),
        noise=noise,
        misfit=misfit,
        effective_draws=draws.effective_count,
        log_evidence=draws.log_evidence,
        bands=bands,
    )


def likelier_two_bands(
    sweep: Sweep,
    one_band: Recovery,
    *,
    rng: np.random.Generator,
    wavelength_range_um: tuple[float, float] | None = None,
) -> Recovery | None:
    """The recovery with two bands, if the sweep demands it.

    One band can mimic a leak by growing tails and narrowing its core, far beyond its own U.
    """
    other = recover_response(sweep, rng=rng, wavelength_range_um=wavelength_range_um, bands=2)
    better = one_band.misfit > 1 or other.log_evidence > one_band.log_evidence + _STRONG_EVIDENCE
    return other if better and other.misfit <= 1 else None


def _mean_curve(draws: Draws) -> Array:
    """The mean of the curves scaled to one peak. As a blend of fits, it fits the signals too."""
    curves = draws.members.curves
    shares = draws.weights / np.maximum(curves.max(axis=1), 1e-300)
    return shares @ curves / shares.sum()


def _chi_squared(sweep: Sweep, whiten: Array, band: Passband) -> float:
    residuals = sweep.signal.value - sweep.kernel(band.wavelength_um) @ band.weights
    return float(np.sum((whiten @ residuals) ** 2))


def _sensitivities(draws: Draws) -> Array:
    """How each feature moves with each reduced datum, averaged over the likeliest members."""
    problem, members = draws.problem, draws.members
    kept = np.argsort(draws.weights)[-128:]
    parameters, scales, data = members.parameters[kept], members.scales[kept], members.data[kept]
    slopes = problem.linearised(parameters, data)[2] * scales[:, None, :]

    def found(nudge: Array) -> Array:
        step = damped_step(slopes, np.broadcast_to(nudge, data.shape), np.zeros(scales.shape), 0)
        curves = problem.shapes.curves(parameters + scales * step)
        signals = curves @ problem.kernel.T
        gain = np.sum(signals * (data + nudge), axis=1) / np.sum(signals**2, axis=1)
        each = features(np.exp(problem.shapes.x), gain[:, None] * curves)
        return np.average(each, axis=0, weights=draws.weights[kept])

    size = 1e-5
    start = found(np.zeros(problem.data.size))
    return np.array([found(nudge) - start for nudge in size * np.eye(problem.data.size)]).T / size
