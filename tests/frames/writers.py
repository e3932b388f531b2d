"""Small frame files in each format, written from the formats' own definitions."""

import struct

import imagecodecs
import numpy as np
import tifffile

FRAMES = np.random.default_rng(5).integers(0, 60_000, (6, 9, 11), dtype=np.uint16)


def ptw(folder, frames=FRAMES):
    header = bytearray(b"CED\0".ljust(600, b"\0"))
    struct.pack_into("<II", header, 11, 600, 20)
    struct.pack_into("<I", header, 27, len(frames))
    struct.pack_into("<HHH", header, 377, frames.shape[2], frames.shape[1], 14)
    body = b"".join(b"\xff" * 20 + frame.astype("<u2").tobytes() for frame in frames)
    return _saved(folder / "a.ptw", header + body)


def fits_unit(first, frames, **more):
    cards = {"BITPIX": 16, "NAXIS": frames.ndim}
    cards |= {f"NAXIS{n}": length for n, length in enumerate(frames.shape[::-1], 1)}
    cards = first | cards | {"BZERO": 32768} | more
    text = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in cards.items()) + "END"
    data = (frames.astype(int) - 32768).astype(">i2").tobytes()
    return text.ljust(2880).encode() + data + b"\0" * (-len(data) % 2880)


def fits(folder, frames=FRAMES):
    return _saved(folder / "a.fits", fits_unit({"SIMPLE": "T"}, frames))


def envi(interleave, order="<"):
    def write(folder, frames=FRAMES, more=""):
        axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
        bands, lines, samples = frames.shape
        (folder / "a.hdr").write_text(
            f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\ndata type = 12\n"
            f"header offset = 3\nInterleave = {interleave.upper()}\n"
            f"byte order = {'<>'.index(order)}\n{more}"
        )
        values = frames.transpose(axes).astype(f"{order}u2").tobytes()
        return _saved(folder / "a.raw", b"abc" + values)

    return write


def tiff(**options):
    def write(folder, frames=FRAMES):
        tifffile.imwrite(folder / "a.tif", frames, photometric="minisblack", **options)
        return folder / "a.tif"

    return write


def npy(arrange):
    def write(folder, frames=FRAMES):
        np.save(folder / "a.npy", arrange(frames))
        return folder / "a.npy"

    return write


def npz(folder, frames=FRAMES):
    np.savez_compressed(folder / "a.npz", frames=frames, note=np.arange(3))
    return folder / "a.npz"


def pngs(folder, frames=FRAMES):
    (folder / "a").mkdir()
    for number, frame in enumerate(frames, 8):
        _saved(folder / "a" / f"frame{number}.png", imagecodecs.png_encode(frame))
    return folder / "a"


def _saved(path, content):
    path.write_bytes(content)
    return path


WRITERS = {
    "ptw": ptw,
    "fits": fits,
    "bsq": envi("bsq", ">"),
    "bil": envi("bil"),
    "bip": envi("bip"),
    "tiff": tiff(),
    "imagej": tiff(imagej=True, byteorder=">"),
    "imagej-one-page": tiff(imagej=True, truncate=True),
    "tifffile-one-page": tiff(truncate=True),
    "lzw": tiff(compression="lzw", predictor=True),
    "tiled-bigtiff": tiff(compression="zlib", tile=(16, 16), bigtiff=True),
    "npy": npy(np.asarray),
    "npy-big-endian": npy(lambda frames: frames.astype(">u2")),
    "npy-fortran": npy(np.asfortranarray),
    "npz": npz,
    "png-folder": pngs,
}
