"""No library writes ND2, so these use a public file."""

import shutil

import nd2
import numpy as np
import pytest

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.files import check, cut
from tests.formats.support import pixels_of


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
