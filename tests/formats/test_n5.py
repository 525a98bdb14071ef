import json
import struct

import imagecodecs
import numpy as np
import pytest
import tensorstore

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.files import check, cut
from tests.formats.support import noise, pixels_of

VALUES = noise((5, 10, 13))
BLOSC = {"type": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}


def write_n5(folder, values=VALUES, compression=None, **attributes):
    stated = {"compression": compression or {"type": "raw"}, "blockSize": [8, 4, 3], **attributes}
    spec = {"driver": "n5", "kvstore": f"file://{folder}", "metadata": stated}
    array = tensorstore.open(spec, create=True, dtype=values.dtype, shape=values.T.shape).result()
    array.write(values.T).result()


@pytest.mark.parametrize(
    "compression",
    [*({"type": name} for name in ("raw", "gzip", "bzip2", "xz", "zstd")), BLOSC],
    ids=lambda compression: compression["type"],
)
def test_blocks_are_whole_absent_or_refused(tmp_path, compression):
    resolution = {"dimensions": [4, 5, 40], "unit": "nm"}
    write_n5(tmp_path / "a.n5/em/raw", compression=compression, pixelResolution=resolution)
    (tmp_path / "a.n5/em/raw/1/0/0").unlink()
    expected = VALUES.copy()
    expected[:3, :4, 8:] = 0
    for inside in ("", "em", "em/raw"):
        raster = check(tmp_path / "a.n5" / inside, expected, "zyx")
    assert (raster.scale, set(raster.units)) == ((40, 5, 4), {"nanometer"})
    cut(tmp_path / "a.n5/em/raw/0/1/0", 2)
    with pytest.raises(InputError, match="raw/0/1/0"):
        pixels_of(raster)


def test_javas_lz4_stream(tmp_path):
    stated = {"dimensions": [13, 50], "blockSize": [16, 64], "dataType": "uint16"}
    (tmp_path / "attributes.json").write_text(json.dumps(stated | {"compressionType": "lz4"}))
    data, block = VALUES.astype(">u2").tobytes(), struct.pack(">HHII", 0, 2, 13, 50)
    for method, part in (0x26, data[:900]), (0x16, data[900:]):
        packed = imagecodecs.lz4_encode(part) if method == 0x26 else part
        block += struct.pack("<8sBii4x", b"LZ4Block", method, len(packed), len(part)) + packed
    (tmp_path / "0").mkdir()
    (tmp_path / "0/0").write_bytes(block)
    check(tmp_path, VALUES.reshape(50, 13), "yx")


def test_bigdataviewers_time_points_make_one_image(tmp_path):
    for t in (9, 10):
        for level in (0, 1):
            values = VALUES[:, :: level + 1, :: level + 1] + t
            factors = [level + 1, level + 1, 1]
            folder = tmp_path / f"a.n5/setup0/timepoint{t}/s{level}"
            write_n5(folder, values, downsamplingFactors=factors)
    (tmp_path / "a.xml").write_text(
        "<SpimData><ViewSetup><id>0</id><voxelSize><unit>um</unit><size>0.1 0.2 3</size>"
        "</voxelSize></ViewSetup></SpimData>"
    )
    raster = check(tmp_path / "a.n5", np.stack([VALUES + 9, VALUES + 10]), "tzyx")
    assert (raster.scale, raster.units[1]) == ((None, 3, 0.2, 0.1), "micrometer")
    assert open_raster(tmp_path / "a.n5/setup0/timepoint9/s1").scale == (3, 0.4, 0.2)


def test_origins_and_specimens_that_are_numbered_like_levels(tmp_path):
    transform = {"axes": list("zyx"), "scale": [4, 4, 4], "translate": [1, 2, 3]}
    write_n5(tmp_path / "a.n5/s0", transform=transform)
    write_n5(tmp_path / "a.n5/s1", resolution=[4, 4, 4], offset=[3, 2, 1])
    assert [each.auxiliary for each in list_series(tmp_path / "a.n5")] == [False, False]
    assert {open_raster(tmp_path / "a.n5", name).origin for name in ("s0", "s1")} == {(1, 2, 3)}
