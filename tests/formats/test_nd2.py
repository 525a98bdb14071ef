"""No library writes ND2, so these use a public file, or the least that nd2 opens."""

import shutil
import struct
import zlib

import nd2
import numpy as np
import pytest

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.files import check, cut
from tests.formats.support import noise, pixels_of


def variant(fields):
    """NIS-Elements's tree of typed values."""
    content = b""
    for name, value in fields.items():
        key = f"{name}\0".encode("utf-16-le")
        if isinstance(value, dict):
            inner = variant(value)
            size = struct.pack("<IQ", len(value), 14 + len(key) + len(inner))
            kind, body = 11, size + inner + bytes(8 * len(value))
        elif isinstance(value, str):
            kind, body = 8, f"{value}\0".encode("utf-16-le")
        else:
            kind, body = 3, struct.pack("<I", value)
        content += bytes([kind, len(key) // 2]) + key + body
    return content


def write_nd2(path, values, lossless=False, padding=0):
    """Slices of (rows, columns, channels, stored colours), with spare bytes after each row."""
    count, height, width, channels, colours = values.shape
    rows = np.pad(values.reshape(count, height, -1).view("u1"), [(0, 0), (0, 0), (0, padding)])
    sizes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": rows.shape[2]}
    sizes |= dict.fromkeys(("uiBpcInMemory", "uiBpcSignificant"), 8 * values.itemsize)
    sizes |= {"uiComp": channels * colours, "uiSequenceCount": count}
    sizes |= {"eCompression": 0 if lossless else 2, "uiVirtualComponents": channels * colours}
    one = {"sDescription": "camera", "uiCompCount": colours, "pFluorescentProbe": {"m_sName": ""}}
    planes = {"uiCount": channels, "sPlaneNew": {f"a{n}": one for n in range(channels)}}
    picture = {"sPicturePlanes": planes, "bCalibrated": 0, "dCalibration": 1}
    loop = {"eType": 4, "uLoopPars": {"uiCount": count, "dZStep": 2}}
    parts = {
        b"ImageAttributesLV!": variant({"SLxImageAttributes": sizes}),
        b"ImageMetadataLV!": variant({"SLxExperiment": loop}),
        b"ImageMetadataSeqLV|0!": variant({"SLxPictureMetadata": picture}),
    }
    for number, frame in enumerate(rows):
        parts[b"ImageDataSeq|%d!" % number] = bytes(8) + (zlib.compress if lossless else bytes)(
            frame
        )
    places = b""
    with path.open("wb") as file:

        def put(name, content):
            file.write(b"\xda\xce\xbe\n" + struct.pack("<IQ", len(name), len(content)))
            file.write(name + content)

        put(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0" + bytes(58))
        for name, content in parts.items():
            places += name + struct.pack("<QQ", file.tell(), len(content))
            put(name.ljust(4072, b"\0") if b"Data" in name else name, content)
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        put(b"ND2 FILEMAP SIGNATURE NAME 0001!", places + end)
    return path


@pytest.mark.parametrize(("lossless", "padding"), [(False, 0), (False, 2), (True, 2)])
@pytest.mark.parametrize(
    ("channels", "colours", "axes"), [(1, 3, "zyxs"), (2, 3, "zcyxs"), (3, 1, "zcyx")]
)
def test_colours_are_stored_with_blue_first(tmp_path, channels, colours, axes, lossless, padding):
    stored = noise((2, 5, 7, channels, colours))
    path = write_nd2(tmp_path / "a.nd2", stored, lossless, padding)
    if not padding:  # With it, nd2 mixes up several channels in colour.
        np.testing.assert_array_equal(nd2.imread(path), np.moveaxis(stored, 3, 1).squeeze())
    check(path, np.moveaxis(stored, 3, 1)[..., ::-1].squeeze(), axes)


def test_a_map_that_points_beside_a_frame_is_refused(tmp_path):
    path = write_nd2(tmp_path / "a.nd2", noise((2, 5, 7, 1, 1)))
    at = path.read_bytes().index(b"ImageDataSeq|1!") - 16
    rewrite(path, b"|1!" + struct.pack("<Q", at), b"|1!" + struct.pack("<Q", at - 2))
    with pytest.raises(InputError, match="no chunk ImageDataSeq"):
        pixels_of(open_raster(path))


@pytest.fixture
def sample(data, tmp_path):
    """3 time points of 10 slices and 2 channels."""
    return shutil.copyfile(data / "formats/vendor/nd2/cluster_tzcyx.nd2", tmp_path / "a.nd2")


def rewrite(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def test_pixels_and_steps_are_those_of_nd2(sample):
    raster = check(sample, nd2.imread(sample), "tzcyx")
    assert raster.scale == pytest.approx((None, 0.5, None, 0.167809, 0.167809), abs=1e-6)
    assert raster.channel_names == ("5-FAM/pH 9.0", "FM 4-64/2% CHAPS")


def test_each_stage_position_is_a_series(sample, monkeypatch):
    values = nd2.imread(sample)
    monkeypatch.setattr(nd2.ND2File, "sizes", {"T": 3, "P": 2, "Z": 5, "C": 2, "Y": 31, "X": 38})
    assert len(list_series(sample)) == 2
    check(sample, values[:, 5:], "tzcyx", 1)


def test_a_stopped_acquisition_gives_its_whole_time_points(sample):
    values, count = nd2.imread(sample), "uiSequenceCount\0".encode("utf-16-le")
    rewrite(sample, count + bytes([30]), count + bytes([27]))
    raster = open_raster(sample)
    np.testing.assert_array_equal(pixels_of(raster), values[:2])
    assert "27 frames" in raster.warnings[0]


def test_a_missing_frame_is_not_read_as_zeros(sample):
    rewrite(sample, b"ImageDataSeq|17!", b"ImageDataSeq|97!")
    with pytest.raises(InputError, match="frame 17 is missing"):
        pixels_of(open_raster(sample))
    cut(sample, 5000)
    with pytest.raises(InputError, match=r"a\.nd2.*cut off"):
        open_raster(sample)
