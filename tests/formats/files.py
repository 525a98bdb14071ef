"""Making, damaging and checking input files, and rasters as a job hands them to a writer."""

import pickle
import struct
from dataclasses import replace

import numpy as np

from nlm_stream.formats.raster import cropped
from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.support import InMemory, pixels_of


def part_of(raster, region):
    return replace(cropped(raster, region), pixels=InMemory(raster.pixels[region]))


def patch(path, position, content):
    with path.open("r+b") as file:
        file.seek(position)
        file.write(content)


def instrument_tiff(path, planes, texts, head=b"", open_end=False):
    """Each directory lies before its pixels, and `head` before them all. Returns where they lie.

    With `open_end` the last one points to the end of the file, where the next would have gone.
    """
    content, places = bytearray(b"II*\0" + struct.pack("<I", 8 + len(head)) + head), []
    for number, plane in enumerate(planes, 1):
        places.append(len(content))
        start = len(content) + 6 + 12 * (12 + len(texts))
        numbers = {254: 0, 256: plane.shape[1], 257: len(plane), 258: 16, 259: 1, 262: 1}
        numbers |= {273: start, 274: 1, 277: 1, 278: len(plane), 279: plane.nbytes, 284: 1}
        entries = {code: (4, 1, value) for code, value in numbers.items()}
        body = plane.astype("<u2").tobytes()
        for code, text in texts.items():
            entries[code] = (2, len(text) + 1, start + len(body))
            body += text.encode().ljust(len(text) // 2 * 2 + 2, b"\0")
        content += struct.pack("<H", len(entries))
        for code in sorted(entries):
            content += struct.pack("<HHII", code, *entries[code])
        content += struct.pack("<I", start + len(body) if open_end or number < len(planes) else 0)
        content += body
    path.write_bytes(content)
    return places


def check(source, expected, axes, series=None):
    """Opens an image, and compares the whole and a few regions, as a worker would read them."""
    raster = open_raster(source, series)
    assert raster.axes == axes
    assert (expected.shape, expected.dtype) in [(s.shape, s.dtype) for s in list_series(source)]
    np.testing.assert_array_equal(pixels_of(raster), expected, strict=True)
    sent = pickle.dumps(raster.pixels)
    assert len(sent) < 5000
    random = np.random.default_rng(0)
    for _ in range(4):
        ends = (np.sort(random.choice(n + 1, 2, replace=False)).tolist() for n in expected.shape)
        region = tuple(slice(*pair) for pair in ends)
        np.testing.assert_array_equal(pickle.loads(sent)[region], expected[region], strict=True)
    return raster


def cut(path, lost):
    path.write_bytes(path.read_bytes()[:-lost])
