"""A 24-channel camera with leaks, and three of its channels at 37 positions."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from metrology.simulation.spectral import light
from metrology.simulation.spectral.channels import Bench, ChannelCamera, rings


def write(folder: Path) -> None:
    rng = np.random.default_rng(46)
    camera = ChannelCamera.make(rng, 24)
    bench = Bench.between(step=1.0, repeats=2, source_drift=0.015)
    bench.write_scan(folder, camera, rng)
    bench.write_view(folder, "broadband", camera, light.lamp(5200), rng)
    bench.write_view(folder, "validation", camera, 0.6 * light.lamp(2900), rng)
    three = replace(camera, names=camera.names[5:8], responses=camera.responses[5:8])
    field = Bench.between(564, 645, 1.5, repeats=1)
    field.write_scan(folder, three, rng, rings(), name="field")
