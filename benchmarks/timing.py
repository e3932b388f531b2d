"""Timing that the speed benchmarks share."""

import time
from collections.abc import Callable, Mapping


def best_times(contenders: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The least wall time of each, in seconds. They take turns, after one warm-up each."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - start)
    return {name: min(each[1:]) for name, each in times.items()}


def print_times(title: str, times: Mapping[str, float]) -> None:
    """The first entry is ours."""
    ours = next(iter(times.values()))
    print(f"\n| {title} | time / ms | ÷ ours |\n|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {1000 * seconds:.4g} | {seconds / ours:.3g} |")
