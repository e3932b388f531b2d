import struct
import tracemalloc

import numpy as np
import pytest
import tifffile

from metrology.errors import InputError
from metrology.formats.frames import open_frames
from metrology.formats.frames.emva import read_descriptor
from metrology.formats.frames.reduction import reduce_frames
from tests.frames import writers
from tests.frames.writers import FRAMES, WRITERS


def read(path):
    return np.array(list(open_frames(path, path.name)))


def target(path):
    return min(path.iterdir()) if path.is_dir() else path


@pytest.mark.parametrize("kind", WRITERS)
def test_a_truncated_file_is_refused_or_loses_nothing(kind, tmp_path):
    path = WRITERS[kind](tmp_path)
    file = target(path)
    content, refusals = file.read_bytes(), 0
    for length in range(0, len(content), len(content) // 40):
        file.write_bytes(content[:length])
        try:
            assert np.array_equal(read(path), FRAMES)
        except InputError as error:
            assert file.name in str(error)
            assert "truncated" in str(error) or length < 40
            refusals += 1
    assert refusals > 25


def test_a_file_that_shrinks_after_opening(tmp_path):
    path = WRITERS["npy"](tmp_path)
    stack = open_frames(path, "a.npy")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"a\.npy: the file is truncated"):
        reduce_frames(stack)


def test_mixed_sizes_name_the_odd_frame(tmp_path):
    np.save(tmp_path / "1.npy", FRAMES[0])
    np.save(tmp_path / "2.npy", FRAMES[0, :5])
    with pytest.raises(InputError, match=r"2\.npy: mixed frame sizes: it has 11×5 .* 11×9"):
        read(tmp_path)
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(FRAMES[0])
        writer.write(FRAMES[0, :5])
    with pytest.raises(InputError, match=r"a\.tif, page 2: mixed frame sizes"):
        read(tmp_path / "a.tif")


def test_objects_are_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.full((2, 2), None))
    with pytest.raises(InputError, match="real numbers"):
        read(tmp_path / "a.npy")


def test_unlike_arrays_are_not_joined(tmp_path):
    np.savez(tmp_path / "a.npz", dark=FRAMES, light=FRAMES)
    with pytest.raises(InputError, match=r"several images \(dark, light\)"):
        read(tmp_path / "a.npz")


def absurd_files(folder):
    def patched(path, old, new):
        assert old in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(old, new, 1))
        return path

    yield patched(writers.ptw(folder), struct.pack("<HH", 11, 9), b"\xff" * 4)
    yield patched(writers.fits(folder), b"         11 ", b"99999999999 ")
    yield patched(WRITERS["npy"](folder), b"9, 11), }        ", b"99999, 999999), }")
    yield patched(WRITERS["bil"](folder).with_suffix(".hdr"), b"lines = 9", b"lines = 999999999")
    yield patched(target(writers.pngs(folder)), struct.pack(">II", 11, 9), b"\0\xff\xff\xff" * 2)
    width = struct.pack("<HHI", 256, 4, 1)
    yield patched(WRITERS["lzw"](folder), width + b"\x0b\0\0\0", width + b"\0\0\0\x7f")


def test_absurd_sizes_are_refused_before_any_allocation(tmp_path):
    for path in list(absurd_files(tmp_path)):
        tracemalloc.start()
        try:
            with pytest.raises(InputError, match=f"{path.name}.*limit of 160,000,000"):
                read(path)
            assert tracemalloc.get_traced_memory()[1] < 5e6
        finally:
            tracemalloc.stop()


def mutations(content, rng, count):
    for _ in range(count):
        damaged = bytearray(content)
        for _ in range(rng.integers(1, 5)):
            place = int(rng.integers(min(len(content), rng.choice([40, 420, 10**6]))))
            damaged[place] = rng.choice([0, 255, 45, 57, rng.integers(256)])
        yield damaged


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", WRITERS)
def test_fuzzed_files_end_in_frames_or_our_error(kind, tmp_path):
    path = target(WRITERS[kind](tmp_path))
    path = path.with_suffix(".hdr") if path.suffix == ".raw" else path
    refusals = 0
    for damaged in mutations(path.read_bytes(), np.random.default_rng(7), 120):
        path.write_bytes(damaged)
        try:
            stack = open_frames(path, path.name)
            assert [frame.shape for frame in stack] == [stack.shape] * stack.count
        except InputError as error:
            assert path.name in str(error)
            refusals += 1
    assert refusals


def test_fuzzed_descriptors_end_in_groups_or_our_error(tmp_path):
    path, refusals = tmp_path / "a.txt", 0
    content = b"v 3.0\nn 12 640 480\nb 40000,0 120.0\ni a\\b 1.png\nd 4e4\ni c.png\n"
    for damaged in mutations(content, np.random.default_rng(7), 300):
        path.write_bytes(damaged)
        try:
            assert all(group.images for group in read_descriptor(path, "a.txt").groups)
        except InputError:
            refusals += 1
    assert refusals
