"""Stacks of frames, read one frame at a time."""

from metrology.formats.frames.opening import is_frames, open_frames
from metrology.formats.frames.stack import Stack

__all__ = ["Stack", "is_frames", "open_frames"]
