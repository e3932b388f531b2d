"""Stacks of frames, read one frame at a time."""

from metrology.formats.frames.opening import is_frames, open_frames
from metrology.formats.frames.stack import Stack, join_stacks

__all__ = ["Stack", "is_frames", "join_stacks", "open_frames"]
