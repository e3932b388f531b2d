"""The physics of channels, filters and spectral responsivity, on plain arrays."""
