"""Timing that the speed benchmarks share."""

import time
from collections.abc import Callable, Mapping


def best_times(
    contenders: Mapping[str, Callable[[], object]], rounds: int = 5, least_seconds: float = 0
) -> dict[str, float]:
    """The least wall time of each, in seconds. They take turns, after one warm-up each.

    A turn repeats its call until `least_seconds` have passed, as timeit does for short calls.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            start, calls = time.perf_counter(), 0
            while calls == 0 or time.perf_counter() - start < least_seconds:
                work()
                calls += 1
            times[name].append((time.perf_counter() - start) / calls)
    return {name: min(each[1:]) for name, each in times.items()}


def print_times(title: str, times: Mapping[str, float]) -> None:
    """The first entry is ours."""
    ours = next(iter(times.values()))
    print(f"\n| {title} | time / ms | ÷ ours |\n|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {1000 * seconds:.4g} | {seconds / ours:.3g} |")
