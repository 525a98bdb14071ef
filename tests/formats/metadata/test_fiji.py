import h5py
import pytest
import zarr

from nlm_stream import InputError
from nlm_stream.formats.registry import open_raster
from tests.formats.files import check
from tests.formats.support import noise
from tests.formats.test_n5 import write_n5

STEPS = {"t": 2.5, "z": 1.5, "c": None, "y": 0.25, "x": 0.5}
STATED = {"pixelWidth": 0.5, "pixelHeight": 0.25, "pixelDepth": 1.5, "frameInterval": 2.5}
STATED |= {"pixelUnit": "micron", "xOrigin": -4.0, "yOrigin": 0.0, "zOrigin": 0.0}


def write_hdf5(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=values).attrs.update(attributes)


WRITERS = {
    "a.n5": lambda path, values, **more: write_n5(
        path, values, blockSize=[4] * values.ndim, **more
    ),
    "a.zarr": lambda path, values, **more: zarr.create_array(path, data=values, attributes=more),
    "a.h5": write_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("outer", ["", "c", "t", "zc", "tzc"])
def test_channels_slices_and_frames_are_told_apart(tmp_path, name, outer):
    values = noise((2,) * len(outer) + (5, 6))
    keys = {"c": "numChannels", "z": "numSlices", "t": "numFrames"}
    counts = {key: 1 + (axis in outer) for axis, key in keys.items()}
    WRITERS[name](tmp_path / name, values, **STATED | counts)
    raster = check(tmp_path / name, values, f"{outer}yx")
    assert raster.scale == tuple(map(STEPS.get, raster.axes))
    assert (raster.units[-1], raster.origin[-1]) == ("micrometer", 2)


def test_packed_colours_are_no_intensities(tmp_path):
    write_hdf5(tmp_path / "a.h5", noise((5, 6), "uint32"), ImagePlusType=4, **STATED)
    with pytest.raises(InputError, match="packed this image's colours"):
        open_raster(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("shape", "scale"),
    [((5, 6), (2, 1)), ((5, 6, 3), (2, 1, None)), ((2, 5, 6, 7), (None, 3, 2, 1))],
)
def test_the_element_size_has_three_numbers_whatever_the_axes(tmp_path, shape, scale):
    write_hdf5(tmp_path / "a.h5", noise(shape), element_size_um=[3, 2, 1])
    assert open_raster(tmp_path / "a.h5").scale == scale
