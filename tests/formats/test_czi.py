import struct

import imagecodecs
import numpy as np
import pytest

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster
from nlm_stream.geometry.regions import whole
from tests.formats.files import check, cut, patch
from tests.formats.support import noise, pixels_of

XML = """<ImageDocument><Metadata><Scaling><Items>
<Distance Id="X"><Value>1E-07</Value></Distance><Distance Id="Y"><Value>2E-07</Value></Distance>
<Distance Id="Z"><Value>3E-07</Value></Distance></Items></Scaling>
<Information><Image><Dimensions>
<T><Positions><Interval><Increment>1.5</Increment></Interval></Positions></T>
<Channels><Channel Name="DAPI"><Color>#FF0000FF</Color></Channel>
<Channel Name="a&lt;b"><Color>#FF00FF00</Color></Channel></Channels>
<S><Scenes><Scene Index="1" Name="B2"/></Scenes></S>
</Dimensions></Image></Information></Metadata></ImageDocument>"""
PIXEL_TYPES = {("uint8", 2): 0, ("uint16", 2): 1, ("uint8", 3): 3, ("uint16", 3): 4}


def encode(plane, compression):
    if compression == 4:
        return imagecodecs.jpegxr_encode(plane)
    data = (plane[..., ::-1] if plane.ndim == 3 else plane).tobytes()
    if compression == 6:
        split = plane.itemsize == 2
        data = data[::2] + data[1::2] if split else data
        return bytes([3, 1, split]) + imagecodecs.zstd_encode(data)
    return {2: imagecodecs.lzw_encode, 5: imagecodecs.zstd_encode}.get(compression, bytes)(data)


def write_czi(path, subblocks, compression=0):
    """Each subblock is a plane and where it starts. "zoom" makes it one of a pyramid."""

    def segment(name, content):
        content += bytes(-len(content) % 32)
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    body, entries = b"", b""
    for plane, place in subblocks:
        starts = {"X": 0, "Y": 0} | place
        zoom, stored = starts.pop("zoom", 1), {"X": plane.shape[1], "Y": plane.shape[0]}
        kind = PIXEL_TYPES[plane.dtype.name, plane.ndim]
        fields = kind, 544 + len(body), 0, compression, zoom > 1, len(starts)
        entry = struct.pack("<2siqiiB5xi", b"DV", *fields)
        for name, start in starts.items():
            size = stored[name] * zoom if name in stored else 1
            entry += struct.pack("<4siifi", name.encode(), start, size, 0, stored.get(name, 1))
        data = encode(plane, compression)
        sizes = struct.pack("<iiq", 4, 0, len(data))
        body += segment(b"ZISRAWSUBBLOCK", sizes + entry.ljust(240, b"\0") + b"<a/>" + data)
        entries += entry
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(XML)) + XML.encode())
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(subblocks)) + entries)
    positions = 544 + len(body + metadata), 544 + len(body)
    header = segment(b"ZISRAWFILE", struct.pack("<ii44xqq444x", 1, 0, *positions))
    path.write_bytes(header + body + metadata + directory)
    return path


def planes(values, letters):
    indices = np.ndindex(values.shape[: len(letters)])
    return [(values[at], dict(zip(letters[::-1], at[::-1], strict=True))) for at in indices]


@pytest.mark.parametrize("compression", [0, 2, 4, 5, 6])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_grey_and_colour_in_each_compression(tmp_path, dtype, compression):
    values = noise((2, 2, 3, 20, 24), dtype) * (2 if dtype == "uint8" else 300)
    path = write_czi(tmp_path / "a.czi", planes(values, "TCZ"), compression)
    raster = check(path, values, "tczyx")
    assert raster.scale == (1.5, None, 0.3, 0.2, 0.1)
    assert (raster.channel_names, raster.valid) == (("DAPI", "a<b"), None)
    assert raster.native["channel colours"] == ("0000FF", "00FF00")
    colour = np.ascontiguousarray(np.moveaxis(values[0, 0], 0, -1))
    check(write_czi(tmp_path / "b.czi", [(colour, {"C": 0})], compression), colour, "yxs")


def test_each_scene_is_laid_from_its_own_tiles(tmp_path):
    a, b, c = noise((3, 10, 12)) + 1
    subblocks = [
        (b, {"X": 3, "Y": -2, "S": 0, "M": 1}),
        (a, {"X": -5, "Y": -7, "S": 0, "M": 0}),
        (c, {"X": -6, "Y": -8, "S": 0, "zoom": 2}),
        (c, {"X": 0, "Y": 0, "S": 1, "M": 0}),
    ]
    path = write_czi(tmp_path / "a.czi", subblocks, 6)
    expected = np.zeros((15, 20), "uint16")
    expected[:10, :12], expected[5:, 8:] = a, b
    raster = check(path, expected, "yx", 0)
    np.testing.assert_array_equal(raster.valid[whole(expected.shape)], expected > 0)
    assert [series.name for series in list_series(path)] == ["", "B2"]
    check(path, c, "yx", "B2")


def test_what_the_file_lacks_is_never_read_as_pixels(tmp_path):
    values = noise((2, 3, 10, 12))
    raster = open_raster(write_czi(tmp_path / "stopped.czi", planes(values, "TZ")[:-1]))
    assert raster.valid[whole(values.shape)].any(axis=(2, 3)).tolist() == [[1, 1, 1], [1, 1, 0]]
    assert "No tile or plane" in raster.warnings[0]
    with pytest.raises(InputError, match="compression 100"):
        open_raster(write_czi(tmp_path / "camera.czi", planes(values, "TZ"), 100))
    for lost in (40, 2000, 4000):
        cut(write_czi(tmp_path / "cut.czi", planes(values, "TZ")), lost)
        with pytest.raises(InputError, match=r"cut\.czi.*cut off"):
            pixels_of(open_raster(tmp_path / "cut.czi"))


def test_a_directory_must_agree_with_its_subblocks(tmp_path):
    path = write_czi(tmp_path / "a.czi", planes(noise((3, 4, 8)), "Z"))
    before, _, after = path.read_bytes().rpartition(struct.pack("<4si", b"Z", 1))
    path.write_bytes(before + struct.pack("<4si", b"Z", 2) + after)
    with pytest.raises(InputError, match="contradicts its directory"):
        pixels_of(open_raster(path))


def test_subblocks_are_found_without_a_directory_and_missed_in_another_file(tmp_path):
    path = write_czi(tmp_path / "a.czi", planes(noise((3, 4, 8)), "Z"))
    patch(path, path.read_bytes().rindex(b"DV") + 14, b"\1")
    with pytest.raises(InputError, match="split over several files"):
        open_raster(path)
    patch(path, 84, bytes(8))
    check(path, noise((3, 4, 8)), "zyx")
