"""Time the MTF of a slanted edge beside quickmtf, a benchmark-only install.

uv pip install --no-deps --target PEERS quickmtf
PYTHONPATH=PEERS python benchmarks/slanted_edge_speed.py
"""

import time
from functools import partial

import numpy as np

from metrology.simulation.edges import EdgeCamera, gaussian_blur
from metrology.solvers.transfer.slanted import slanted_edge_mtf

SHAPES = [(64, 64), (128, 128), (300, 125), (256, 256), (512, 512)]
SLANT_DEG = 5
REPEATS = 25


def ours(image):
    result = slanted_edge_mtf(image)
    return result.frequency, result.mtf.value


def theirs(peer, image):
    return peer.calc_sfr(image)[0].T


def main():
    try:
        from quickMTF.SFR_MTF import sfr_mtfcal
    except ImportError:
        raise SystemExit(__doc__) from None

    camera = EdgeCamera(gaussian_blur(0.6))
    methods = [ours, partial(theirs, sfr_mtfcal())]
    print("| image | ours, ms | quickmtf, ms | times faster | our worst error | its worst error |")
    print("|---|---|---|---|---|---|")
    for shape in SHAPES:
        noise = np.random.default_rng(1).normal(0, 0.002, shape)
        image = 0.2 + camera.slanted_edge(shape, SLANT_DEG) + noise
        # The two take turns, so that a busy moment slows both.
        seconds = np.min([[timed(each, image) for each in methods] for _ in range(REPEATS)], axis=0)
        errors = [worst_error(camera, *method(image)) for method in methods]
        print(
            f"| {shape[1]} × {shape[0]} | {1000 * seconds[0]:.1f} | {1000 * seconds[1]:.1f} "
            f"| {seconds[1] / seconds[0]:.2f} | {errors[0]:.4f} | {errors[1]:.4f} |"
        )


def timed(method, image):
    start = time.process_time()
    method(image)
    return time.process_time() - start


def worst_error(camera, frequency, mtf):
    return np.abs(mtf - camera.mtf(frequency, SLANT_DEG))[frequency <= 0.5].max()


if __name__ == "__main__":
    main()
