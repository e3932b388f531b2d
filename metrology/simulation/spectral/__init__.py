"""Spectral instruments with a known truth. Each `write_` function gives a session's `[data]`."""
