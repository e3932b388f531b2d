"""Instruments with a known truth, for fixtures, tests and benchmarks."""
