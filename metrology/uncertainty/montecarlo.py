"""Monte Carlo propagation (JCGM 101): vectorised, in blocks, seeded and adaptive."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from metrology.uncertainty.coverage import symmetric_interval
from metrology.uncertainty.joint import JointInputs
from metrology.uncertainty.model import Model
from metrology.uncertainty.uncertain import Array

FIRST_TRIALS = 1_000_000
MOST_TRIALS = 16_000_000
# Small enough for a block's inputs to stay in the processor's cache.
_BLOCK = 25_000
_BATCHES = 20


def simulate(
    model: Model, inputs: JointInputs, rng: np.random.Generator, trials: int
) -> dict[str, Array]:
    """Samples of each output. Each block has its own generator, so threads change nothing."""
    samples = {name: np.empty(trials) for name in model.outputs}
    starts = range(0, trials, _BLOCK)

    def fill(start: int, generator: np.random.Generator) -> None:
        size = min(_BLOCK, trials - start)
        with np.errstate(all="ignore"):
            outputs = model.evaluate(inputs.sample(generator, size), arrays=True)
        for name, values in outputs.items():
            samples[name][start : start + size] = values

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(fill, starts, rng.spawn(len(starts))))
    return samples


def simulate_until_stable(
    model: Model, inputs: JointInputs, rng: np.random.Generator, probability: float
) -> tuple[dict[str, Array], bool]:
    """Double the trials until every output is stable (JCGM 101, 7.9), and say whether it is."""
    samples = simulate(model, inputs, rng, FIRST_TRIALS)
    trials = FIRST_TRIALS
    while not all(_is_stable(values, probability) for values in samples.values()):
        if trials >= MOST_TRIALS:
            return samples, False
        more = simulate(model, inputs, rng, trials)
        samples = {name: np.concatenate([samples[name], more[name]]) for name in samples}
        trials *= 2
    return samples, True


def _is_stable(samples: Array, probability: float) -> bool:
    """Twice the standard error of the mean, u and both ends is within u's second digit."""
    finite = samples[np.isfinite(samples)]
    if finite.size < samples.size / 2 or not 0 < finite.std() < math.inf:
        return True
    summaries = np.array(
        [
            (batch.mean(), batch.std(), *symmetric_interval(batch, probability))
            for batch in np.array_split(finite, _BATCHES)
        ]
    )
    tolerance = 0.05 * 10 ** math.floor(math.log10(finite.std()))
    return bool(np.all(2 * summaries.std(axis=0, ddof=1) / math.sqrt(_BATCHES) <= tolerance))
