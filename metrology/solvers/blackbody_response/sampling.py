"""Find the band, narrow the window round it, and draw responses by adaptive importance sampling."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

from metrology.solvers.blackbody_response.fitting import Members, Problem, fit_members
from metrology.solvers.blackbody_response.shapes import Prior, Shapes
from metrology.solvers.blackbody_response.sweep import Sweep
from metrology.uncertainty import Array

_PILOT_NODES, _NODES = 100, 160
_PILOT_SIZE, _MOST_PILOTS = 128, 8
_BATCH_SIZE, _MOST_BATCHES = 192, 10
_WANTED_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Draws:
    problem: Problem
    members: Members
    weights: Array
    log_evidence: float

    @property
    def effective_count(self) -> float:
        return _effective_count(self.weights)


@dataclass(frozen=True, eq=False)
class _Proposal:
    """A Gaussian over styles, whose prior is the standard normal."""

    mean: Array
    root: Array

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Styles, and ln(prior/proposal) at each."""
        scores = rng.standard_normal((count, self.mean.size))
        styles = self.mean + scores @ self.root.T
        log_ratio = np.sum(scores**2 - styles**2, axis=1) / 2
        return styles, log_ratio + np.log(np.diag(self.root)).sum()

    @classmethod
    def around(cls, styles: Array, weights: Array) -> Self:
        """Somewhat wider than the weighted styles, so that their tails are sampled too."""
        covariance = np.cov(styles.T, aweights=weights)
        covariance = 0.8 * covariance + 0.45 * np.diag(np.diag(covariance) + 0.01)
        return cls(weights @ styles, np.linalg.cholesky(covariance).astype(float))


def draw_responses(
    sweep: Sweep, whiten: Array, limits: Array, bands: int, rng: np.random.Generator
) -> Draws:
    """`limits` are the ends of the range in ln λ; the response is zero beyond them."""
    prior = _locate(sweep, whiten, limits, bands)
    window = np.clip(prior.centre + (prior.width + 0.25) * np.array([-1, 1]), *limits)
    proposal = _Proposal(np.zeros(prior.style_size), np.eye(prior.style_size))
    for pilot in range(_MOST_PILOTS):
        problem = Problem.on(Shapes.over(window, _PILOT_NODES, bands), sweep, whiten)
        styles, members = _batch(problem, prior, proposal, _PILOT_SIZE * bands, rng)
        weights = _tempered(members.log_weights, least=16 * bands)
        proposal = _Proposal.around(styles, weights)
        window = np.clip(_support(problem.shapes.x, members.curves, weights), *limits)
        if pilot and _effective_count(softmax(members.log_weights)) > _PILOT_SIZE / 5:
            break

    problem = Problem.on(Shapes.over(window, _NODES, bands), sweep, whiten)
    batches = []
    for _ in range(_MOST_BATCHES):
        batches.append(_batch(problem, prior, proposal, _BATCH_SIZE, rng)[1])
        log_weights = np.concatenate([batch.log_weights for batch in batches])
        if _effective_count(_truncated(log_weights)) >= _WANTED_DRAWS:
            break
    joined = (np.concatenate([getattr(b, each.name) for b in batches]) for each in fields(Members))
    unexplained = np.sum((whiten @ sweep.signal.value) ** 2) - np.sum(problem.data**2)
    log_evidence = logsumexp(log_weights) - np.log(log_weights.size) - unexplained / 2
    return Draws(problem, Members(*joined), _truncated(log_weights), float(log_evidence))


def _locate(sweep: Sweep, whiten: Array, limits: Array, bands: int) -> Prior:
    """The flat band that fits best, out of all places and widths within the limits."""
    problem = Problem.on(Shapes.over(limits, 400, 1), sweep, whiten)
    x = problem.shapes.x
    running = np.cumsum(problem.kernel, axis=1).T
    first, last = np.triu_indices(x.size, 1)
    signals = running[last] - running[first]
    lengths = np.maximum(np.linalg.norm(signals, axis=1), 1e-100)
    best = int(np.argmax(signals @ problem.data / lengths))
    low, high = x[first[best]], x[last[best]]
    return Prior(bands, (low + high) / 2, max(high - low, 0.15 * (bands - 1)))


def _batch(
    problem: Problem, prior: Prior, proposal: _Proposal, count: int, rng: np.random.Generator
) -> tuple[Array, Members]:
    styles, log_ratio = proposal.draw(count, rng)
    members = fit_members(problem, prior, styles, rng)
    return styles, replace(members, log_weights=members.log_weights + log_ratio)


def _support(x: Array, curves: Array, weights: Array) -> Array:
    """Where nearly all the curves lie, with a margin in which the window can grow again."""
    present = weights @ (curves > 0.003 * curves.max(axis=1, keepdims=True)) > 0.03
    low, high = x[present][[0, -1]] if present.any() else x[[0, -1]]
    margin = 0.12 * (high - low) + 2 * (x[1] - x[0])
    return np.array([low - margin, high + margin])


def _tempered(log_weights: Array, least: float) -> Array:
    """Weights flattened until `least` members count, so that one lucky fit cannot take over."""
    for power in 0.7 ** np.arange(90):
        weights = softmax(power * log_weights)
        if _effective_count(weights) >= least:
            break
    return weights


def _truncated(log_weights: Array) -> Array:
    """No weight above √n times the mean, and never fewer than a dozen members that count."""
    weights = np.minimum(_tempered(log_weights, least=12), 1 / np.sqrt(log_weights.size))
    return weights / weights.sum()


def _effective_count(weights: Array) -> float:
    return float(1 / np.sum(weights**2))
