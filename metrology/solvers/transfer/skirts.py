"""How far from a slanted edge its skirts reach, beyond which a 1/x tail and shading will do.

A halo or a defocused core that is taken for a 1/x tail is extrapolated to a step that is far too
high. Such a skirt bends the two sides in opposite senses, and shading bends them in the same
sense. So only the latter is evidence of curved shading, and the former moves the fit outwards.
"""

import math
from dataclasses import dataclass

import numpy as np

from metrology.solvers.transfer.spectrum import robust_deviation, tail_edge
from metrology.uncertainty import Array

# The terms of `SideProfile.fit`, of which a model is the first few.
_STEP, _TAIL, _EVEN_CURVE, _SKIRT = 1, 4, 5, 7
_CURVED, _ALL = 7, 8
_GROWTH = 1.3
# In standard deviations. A false alarm about a skirt costs only some noise.
_CLEAR_CURVE, _CLEAR_SKIRT = 3.3, 2.5
# Shares of the step that do not matter to the MTF.
NEGLIGIBLE_CURVE = 1e-3
_NEGLIGIBLE_MISFIT = 2e-5


@dataclass(frozen=True)
class Skirts:
    """`step_doubt` is how far the step still depends on where the fit starts, as a share of it."""

    reach_px: float
    curved: bool
    step_doubt: float


@dataclass(frozen=True, eq=False)
class _Fit:
    """`variances` are for a noise of 1, and `misfit` is scaled to the noise of one pixel."""

    coefficients: Array
    variances: Array
    misfit: Array

    def score(self, term: int, noise: float) -> float:
        return abs(self.coefficients[term]) / (noise * math.sqrt(self.variances[term]))


@dataclass(frozen=True, eq=False)
class SideProfile:
    """The mean signal at each whole distance from the edge, in units of the step."""

    x: Array
    signal: Array
    counts: Array
    width_px: float

    def beyond(self, reach_px: float) -> "SideProfile":
        outside = np.abs(self.x) > reach_px
        return SideProfile(
            self.x[outside], self.signal[outside], self.counts[outside], self.width_px
        )

    def fit(self, terms: int, curved: bool = True) -> _Fit:
        x, side = self.x / np.abs(self.x).max(), np.sign(self.x) / 2
        tail, skirt = tail_edge(self.x, self.width_px), (np.abs(self.x).min() / self.x) ** 3
        columns = [x**0, side, x, x * side, tail, curved * x * x, curved * x * x * side, skirt]
        root = np.sqrt(self.counts)
        design = np.array(columns[:terms]) * root
        normal = design @ design.T
        # A trace of ridge holds the terms that are switched off, or that too few bins reach.
        inverse = np.linalg.inv(normal + 1e-12 * normal[0, 0] * np.eye(terms))
        coefficients = inverse @ (design @ (self.signal * root))
        return _Fit(coefficients, np.diag(inverse), self.signal * root - coefficients @ design)


def find_skirts(
    profile: SideProfile, *, narrowest: float, widest: float, noise: float, vignetted: bool
) -> Skirts:
    """The narrowest reach that leaves no sign of a skirt. A wider one takes in more noise."""
    floor = max(noise, _NEGLIGIBLE_MISFIT * math.sqrt(profile.counts.max()))
    reach = narrowest
    while True:
        outside = profile.beyond(reach)
        free = outside.fit(_ALL)
        # Column patterns and uneven light show far from the edge too.
        far = np.abs(outside.x) > max(_GROWTH * widest, 2 * reach + 1)
        scatter = max(floor, robust_deviation(free.misfit[far]) if far.sum() > 8 else 0)
        curved = vignetted or (
            free.score(_EVEN_CURVE, scatter) > _CLEAR_CURVE
            and abs(free.coefficients[_EVEN_CURVE]) > NEGLIGIBLE_CURVE
        )
        if reach >= widest or not _shows_skirt(outside, reach, curved, scatter):
            break
        reach = min(_GROWTH * reach, widest)
    # What the test only just misses is still there a little further out.
    reach = min(_GROWTH * reach, widest)
    return Skirts(reach, curved, _step_doubt(profile.beyond(reach), curved, scatter))


def _shows_skirt(outside: SideProfile, reach_px: float, curved: bool, scatter: float) -> bool:
    """A smooth skirt shows in a term that falls off faster than 1/x, and rings in the misfit."""
    if outside.fit(_ALL, curved).score(_SKIRT, scatter) > _CLEAR_SKIRT:
        return True
    near = np.abs(outside.x) < 2 * reach_px + 1
    misfit = outside.fit(_CURVED, curved).misfit[near] / scatter
    return bool(misfit @ misfit > near.sum() + 2.5 * math.sqrt(2 * near.sum()))


def _step_doubt(outside: SideProfile, curved: bool, scatter: float) -> float:
    """The change of the step when a skirt is allowed for, less what noise would explain."""
    plain, skirted = outside.fit(_CURVED, curved), outside.fit(_ALL, curved)
    change = skirted.coefficients[_STEP] - plain.coefficients[_STEP]
    by_chance = scatter**2 * (skirted.variances[_STEP] - plain.variances[_STEP])
    # Curved shading hides a skirt, and then a tail that seems clear may be nothing else.
    hidden = by_chance if curved and plain.score(_TAIL, scatter) > _CLEAR_SKIRT else 0
    return math.sqrt(max(change**2 - 4 * by_chance, hidden, 0))
