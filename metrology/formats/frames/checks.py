"""What every frame format checks before it allocates, and how it reports a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from metrology.errors import InputError, MetrologyError

MAX_PIXELS = 160_000_000
MAX_FRAMES = 1_000_000
MAX_HEADER_BYTES = 4_000_000


def check_size(name: str, count: int, shape: tuple[int, int], samples: int = 1) -> None:
    """`samples` is the number of values in a pixel, three for RGB."""
    if min(count, *shape, samples) < 1:
        raise InputError(
            f"{name}: holds no image: its header gives {count} frames of {size_text(shape)} pixels"
        )
    if shape[0] * shape[1] * samples > MAX_PIXELS:
        raise InputError(
            f"{name}: its header gives frames of {size_text(shape)} pixels, above the limit of "
            f"{MAX_PIXELS:,} values a frame; if the file is sound, crop it"
        )
    if count > MAX_FRAMES:
        raise InputError(
            f"{name}: its header gives {count:,} frames, above the limit of {MAX_FRAMES:,}; "
            "if the file is sound, split it"
        )


def check_length(path: Path, name: str, needed: int) -> None:
    length = path.stat().st_size
    if length < needed:
        raise truncated(name, f"it has {length:,} bytes, but its header needs {needed:,}")


def truncated(name: str, evidence: str) -> InputError:
    return InputError(f"{name}: the file is truncated: {evidence}; copy or record it again")


def mixed_sizes(
    name: str, shape: tuple[int, int], other: str, expected: tuple[int, int]
) -> InputError:
    return InputError(
        f"{name}: mixed frame sizes: it has {size_text(shape)} pixels, but {other} has "
        f"{size_text(expected)}; record all frames with the same size and binning"
    )


def size_text(shape: tuple[int, ...]) -> str:
    """Width × height, as camera makers write it."""
    return f"{shape[1]}×{shape[0]}"


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into our own error."""
    try:
        yield
    except MetrologyError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name}: cannot be read ({error.strerror})") from error
    except Exception as error:  # Decoders raise every built-in type, and their own.
        reason = str(error)[:120] or type(error).__name__
        raise InputError(
            f"{name}: the {kind} file is damaged or truncated ({reason}); copy or record it again"
        ) from error
