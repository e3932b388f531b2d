"""The GUM engine: inputs, linear and Monte Carlo propagation, rounding and decision rules."""

from metrology.uncertainty.inputs import Input
from metrology.uncertainty.sources import Component, Source
from metrology.uncertainty.uncertain import Array, Uncertain

__all__ = ["Array", "Component", "Input", "Source", "Uncertain"]
