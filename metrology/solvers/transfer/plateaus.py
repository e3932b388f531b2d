"""The two sides of a slanted edge: their levels, their shading, and the edge's tails on them.

Away from the edge, signal = dark(x, y) + step(x, y)·[x > 0] + τ·tail(x), with x across the edge
and y along it. `dark` and `step` are low polynomials, so shading may add or multiply.
"""

import math
from dataclasses import dataclass

import numpy as np

from metrology.errors import InputError
from metrology.solvers.transfer.locating import TWO_EDGES
from metrology.solvers.transfer.spectrum import TAIL_PRIOR, robust_deviation, tail_edge
from metrology.uncertainty import Array

# The shading's terms are 1, x, y, xy, y², x². The design has them for `dark`, then for `step`,
# then the tail.
_TERMS = 6
_ACROSS_SQUARED = [5, 11]
_ALONG_SQUARED = [4, 10]
STEP, TAIL = _TERMS, 2 * _TERMS
_STRAIGHT = np.ix_(*2 * [np.delete(np.arange(TAIL + 1), _ACROSS_SQUARED)])
# Structure below this share of the step does not matter to the MTF.
_NEGLIGIBLE = 2e-5
_QUIET = 5e-4


@dataclass(frozen=True, eq=False)
class Pixels:
    """Pixels in a flat list, row by row. `along` runs from −1 to 1 down the edge."""

    row: np.ndarray
    column: np.ndarray
    across_px: Array
    along: Array
    signal: Array

    def where(self, chosen: np.ndarray) -> "Pixels":
        return Pixels(*(values[chosen] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Plateaus:
    """The fit away from the edge. Within `core_px` of the edge, a spline must add the rest.

    `design` has a column and `residuals` a value for every pixel; the residual of a pixel that
    is not `used` is zero. `inverse` is that of the normal matrix, and `prior_error` is how far
    one standard deviation of the tail's prior moves the coefficients.
    """

    coefficients: Array
    inverse: Array
    prior_error: Array
    design: Array
    residuals: Array
    used: np.ndarray
    core_px: float

    @property
    def step(self) -> float:
        return float(self.coefficients[STEP])

    @property
    def tail(self) -> float:
        return float(self.coefficients[TAIL]) / self.step

    @property
    def tilt(self) -> float:
        """The shading's mean rise from the dark border to the bright one, over the step."""
        return float(2 * self.coefficients[1] + self.coefficients[STEP + 1]) / self.step

    @property
    def deviation(self) -> float:
        return math.sqrt(self.residuals @ self.residuals / self.used.sum())

    def shading_terms(self, chosen: np.ndarray) -> Array:
        return self.design[:_TERMS, chosen]

    def levels(self, terms: Array) -> tuple[Array, Array]:
        """`dark` and `step` at the pixels whose shading terms are given."""
        return self.coefficients[:_TERMS] @ terms, self.coefficients[_TERMS:TAIL] @ terms


def fit_plateaus(
    pixels: Pixels, good: np.ndarray, *, width_px: float, step: float, rounding: float
) -> Plateaus:
    """Fit outside the narrowest core that leaves no sign of the edge in the residuals.

    `rounding` is an error that does not average down along the edge.
    """
    design = _design(pixels, width_px)
    distance = np.abs(pixels.across_px)
    narrowest = max(2.5, 3.5 * width_px)
    room = min(-pixels.across_px.min(), pixels.across_px.max())
    if room < narrowest + 3:
        raise InputError(
            f"the image reaches only {room:.0f} px to one side of the edge, and this blur needs "
            f"{narrowest + 3:.0f} px or more; centre the edge or widen `roi`"
        )

    used = good & (distance > narrowest)
    first = _fit(design, pixels.signal, used, narrowest, step, None)
    widest = max(narrowest, room / 2)
    noise = max(first.deviation, 2 * rounding * math.sqrt(pixels.row[-1] + 1))
    _require_no_step_along(pixels, first)
    inner = _core_reach(pixels, first, width_px, widest, noise)
    # Diffraction's tails carry rings, which the 1/x term lacks, so the spline goes on further.
    u_tail = noise * math.sqrt(first.inverse[TAIL, TAIL]) / first.step
    ringing = narrowest * (1.3 + 0.4 * min(max(first.tail - 2 * u_tail, 0), 4))
    quiet = (inner == widest or first.tail > 1) and noise < _QUIET * step
    core_px = 0.95 * room if quiet else max(inner, min(ringing, widest))
    used &= distance > inner
    for side in (pixels.across_px < 0, pixels.across_px > 0):
        limit = max(5 * robust_deviation(first.residuals[side & used]), 0.03 * step, 6 * rounding)
        used &= ~side | (np.abs(first.residuals) < limit)
        if used[side].sum() < 0.5 * np.sum(distance[side] > inner):
            raise InputError(TWO_EDGES)
    return _fit(design, pixels.signal, used, core_px, step, noise)


def _design(pixels: Pixels, width_px: float) -> Array:
    x, y = pixels.across_px / np.abs(pixels.across_px).max(), pixels.along
    design = np.empty((TAIL + 1, x.size))
    for index, term in enumerate((1, x, y, x * y, y * y - 1 / 3, x * x)):
        design[index] = term
    np.multiply(design[:_TERMS], x > 0, out=design[_TERMS:TAIL])
    design[TAIL] = tail_edge(pixels.across_px, width_px)
    return design


def _fit(
    design: Array,
    signal: Array,
    used: np.ndarray,
    core_px: float,
    step: float,
    noise: float | None,
) -> Plateaus:
    """With no `noise` yet known, every term is free.

    Curvature across the edge is easily confused with the tails and makes the step noisy, so it
    is kept only where the image shows it, or shows vignetting along the edge.
    """
    # Few pixels are left out, so it is quicker to take them off than to copy the rest.
    unused = design[:, ~used]
    normal, projected = design @ design.T - unused @ unused.T, design @ (signal * used)
    prior_weight = ((noise or 0) / (TAIL_PRIOR * step)) ** 2
    normal[TAIL, TAIL] += prior_weight
    inverse: np.ndarray = np.linalg.inv(normal)
    if noise is not None:
        full = inverse @ projected
        curved = _ACROSS_SQUARED + _ALONG_SQUARED
        scores = [
            full[pair] @ np.linalg.solve(inverse[np.ix_(pair, pair)], full[pair])
            for pair in (_ACROSS_SQUARED, _ALONG_SQUARED)
        ]
        if max(scores) <= 14 * noise**2 or np.abs(full[curved]).max() < 1e-3 * step:
            inverse = np.zeros_like(normal)
            inverse[_STRAIGHT] = np.linalg.inv(normal[_STRAIGHT])
    coefficients = inverse @ projected
    residuals = (signal - coefficients @ design) * used
    prior_error = inverse[TAIL] * prior_weight * TAIL_PRIOR * step
    return Plateaus(coefficients, inverse, prior_error, design, residuals, used, core_px)


def _core_reach(
    pixels: Pixels, first: Plateaus, width_px: float, widest: float, noise: float
) -> float:
    """A wider core takes in more of the line spread's skirts, and more noise."""
    bins = np.floor(pixels.across_px[first.used]).astype(int)
    lowest = bins.min()
    counts = np.bincount(bins - lowest)
    filled = np.flatnonzero(counts)
    means = np.bincount(bins - lowest, first.residuals[first.used])[filled] / counts[filled]
    x, root = filled + lowest + 0.5, np.sqrt(counts[filled])
    _require_no_further_step(x, means / first.step, noise / first.step / root)

    scaled = x / np.abs(x).max()
    shading = [scaled**power * side for power in range(3) for side in (x < 0, x > 0)]
    design = np.column_stack([*shading, tail_edge(x, width_px)]) * root[:, None]
    floor = max(noise, _NEGLIGIBLE * first.step * root.max())
    reach = first.core_px
    while reach < widest:
        outside = np.abs(x) > reach
        weighted = (means * root)[outside]
        misfit = weighted - design[outside] @ np.linalg.lstsq(design[outside], weighted)[0]
        near = np.abs(x[outside]) < 2 * reach + 1
        # Column patterns and correlated noise show far from the edge too.
        far = ~near & (np.abs(x[outside]) > 1.3 * widest)
        scatter = max(floor, robust_deviation(misfit[far]) if far.sum() > 8 else 0)
        if np.sum((misfit[near] / scatter) ** 2) < near.sum() + 2.5 * math.sqrt(2 * near.sum()):
            break
        reach *= 1.3
    # What the test only just misses is still there a little further out.
    return min(1.3 * reach, widest)


def _require_no_step_along(pixels: Pixels, first: Plateaus) -> None:
    """A second edge across the first makes whole rows jump. Medians pass over a dead row."""
    counts = np.maximum(np.bincount(pixels.row, first.used), 1)
    means = np.bincount(pixels.row, first.residuals) / counts
    smooth = np.sort(np.lib.stride_tricks.sliding_window_view(means, 5))[:, 2]
    jumps = smooth[4:] - smooth[:-4]
    if np.abs(jumps).max() > 0.08 * abs(first.step) + 6 * robust_deviation(np.diff(means)):
        raise InputError(TWO_EDGES)


def _require_no_further_step(x: Array, means: Array, noise: Array) -> None:
    """A faint second edge shows as a jump in the residuals that the shading cannot follow."""
    far = np.abs(x) > np.abs(x).min() + 3
    same_side = far[3:] & far[:-3] & (x[3:] * x[:-3] > 0)
    jumps = np.abs(means[3:] - means[:-3]) - 6 * np.hypot(noise[3:], noise[:-3])
    if np.any(jumps[same_side] > 0.04):
        raise InputError(TWO_EDGES)
