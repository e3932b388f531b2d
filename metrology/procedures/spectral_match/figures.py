"""The figures of `spectral-match`."""

import numpy as np

from metrology.procedures.spectral_match.spectra import Pairs
from metrology.results import Figure, Line
from metrology.solvers.spectral_match import Match

_PERCENTILES = (10, 50, 90)


def match_figures(pairs: Pairs, match: Match) -> list[Figure]:
    """Every pair when there are few; else those at the 10th, 50th and 90th percentile."""
    count = len(pairs.names)
    if count <= len(_PERCENTILES):
        return [_pair(pairs, match, index, f"pair-{index + 1}", "") for index in range(count)]
    score, name = (match.cscm, "CSCM") if np.isfinite(match.cscm).any() else (match.rmse, "RMSE")
    order = np.argsort(score)
    figures = [
        _pair(
            pairs,
            match,
            int(order[round(rank / 100 * (count - 1))]),
            f"percentile-{rank}",
            f", at the {rank}th percentile by {name}",
        )
        for rank in _PERCENTILES
    ]
    share = Line(score[order], 100 * np.arange(1, count + 1) / count)
    caption = f"Distribution of {name} over the {count} pairs."
    y_label = "Pairs at or below / %"
    return [*figures, Figure("distribution", caption, name, y_label, (share,), half_width=True)]


def _pair(pairs: Pairs, match: Match, index: int, name: str, rank: str) -> Figure:
    def shown(values: np.ndarray) -> np.ndarray:
        return np.where(pairs.keep, values, np.nan)

    return Figure(
        name,
        f"{pairs.names[index]}{rank}: GFC {match.gfc[index]:.4f}, IRE {match.ire[index]:.3g} %.",
        "Wavelength / nm",
        f"Spectrum / {pairs.unit}" if pairs.unit else "Spectrum",
        (
            Line(pairs.wavelength_nm, shown(pairs.measured[index].value), "Measured"),
            Line(pairs.wavelength_nm, shown(pairs.references[index].value), "Reference", "dashed"),
        ),
        half_width=len(pairs.names) > 1,
    )
