"""The demo's liquid-crystal filter and its polariser, in skylight."""

from pathlib import Path

import numpy as np

from metrology.simulation.spectral.filters import TunableFilter


def demo_filter() -> TunableFilter:
    return TunableFilter.make(np.random.default_rng(33))


def write(folder: Path) -> None:
    rng = np.random.default_rng(4)
    demo_filter().write_spectra(folder / "spectra.csv", rng, reach_nm=50)
    TunableFilter.polariser().write_spectra(folder / "polariser.csv", rng, repeats=5)
