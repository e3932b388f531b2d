"""CAM-01, a small 12-bit camera, before an integrating sphere and in the dark."""

from pathlib import Path

import numpy as np

from metrology.simulation.camera import demo_camera, write_series


def write(folder: Path) -> None:
    write_series(folder, demo_camera(), np.random.default_rng(4), frames=20, dark_frames=8)
