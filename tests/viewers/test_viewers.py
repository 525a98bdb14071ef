import numpy as np
import pytest

from nlm_stream.formats.metadata import appearance
from nlm_stream.formats.raster import PerChannel
from nlm_stream.formats.tiff.writing import directories
from tests.formats.support import noise, raster_of, save

FIRE = bytes([*range(256), *(n * n // 256 for n in range(256)), *range(255, -1, -1)])
GREEN = bytes([*[0] * 256, *range(256), *[0] * 256])
NAMES = ('<a&b>"µ', "images=7 &#1; 緑")


def cells(values, axes, **native):
    """A raster with all that a viewer can show."""
    steps = {"t": 250, "z": 0.3, "y": 0.1, "x": 0.125}
    return raster_of(
        values,
        axes,
        scale=tuple(map(steps.get, axes)),
        units=tuple(
            "millisecond" if a == "t" else "micrometer" if a in steps else None for a in axes
        ),
        origin=tuple({"z": 0.6, "y": -2, "x": 5}.get(axis, 0) for axis in axes),
        channel_names=NAMES[: values.shape[axes.index("c")]] if "c" in axes else (),
        native={getattr(appearance, key): PerChannel(value) for key, value in native.items()},
    )


def as_tczyx(values, axes):
    present = [axes.index(axis) for axis in "tczyxs" if axis in axes]
    shape = [values.shape[axes.index(axis)] if axis in axes else 1 for axis in "tczyx"]
    return values.transpose(present).reshape(*shape, *values.shape[axes.index("x") + 1 :])


def assert_imagej_pixels(seen, expected):
    assert tuple(seen["shape"]) == expected.shape
    np.testing.assert_array_equal(np.frombuffer(seen["pixels"], ">f8"), expected.ravel())


@pytest.mark.parametrize("form", ["none", "deflate", "lzw", "over 4 GB"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
def test_imagej_sees_the_hyperstack_that_went_in(tmp_path, monkeypatch, view, dtype, form):
    if form == "over 4 GB":
        monkeypatch.setattr(directories, "CLASSIC_LIMIT", 1000)
    values = noise((2, 3, 2, 70, 9), dtype) - 60 * (dtype[0] != "u")
    shown = {"CHANNEL_TABLES": (FIRE, GREEN), "DISPLAY_RANGES": ((5, 90), (10, 50))}
    compression = None if form == "over 4 GB" else form
    output = save(cells(values, "tzcyx", **shown), tmp_path / "a.tif", compression=compression)
    assert output.warnings == ()
    seen = view("imagej", tmp_path / "a.tif")
    assert_imagej_pixels(seen, as_tczyx(values, "tzcyx"))
    assert (seen["voxel"], seen["units"]) == ([0.3, 0.1, 0.125], ["micron"] * 3)
    assert (seen["interval"], seen["position"]) == ([250, "ms"], pytest.approx([0.6, -2, 5]))
    # ImageJ reads no labels from a compressed stack.
    assert form in ("deflate", "lzw") or seen["names"] == list(NAMES)
    assert seen["mode"] == ["composite"]
    assert (seen["tables"], seen["ranges"]) == ([FIRE.hex(), GREEN.hex()], [5, 90, 10, 50])


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
@pytest.mark.parametrize(
    ("name", "axes", "shape"),
    [
        ("a.tif", "yx", (70, 9)),
        ("a.tif", "tyx", (3, 70, 9)),
        ("a.tif", "tczyx", (1, 1, 3, 70, 9)),
        ("slices", "zyx", (3, 70, 9)),
    ],
)
def test_imagej_sees_one_channel_in_its_colour(tmp_path, view, name, axes, shape, dtype):
    values = noise(shape, dtype)
    raster = cells(values, axes, CHANNEL_COLOURS=["00FF00"], DISPLAY_RANGES=[(5, 90)])
    assert save(raster, tmp_path / name).warnings == ()
    seen = view("imagej", tmp_path / name)
    assert_imagej_pixels(seen, as_tczyx(values, axes))
    assert seen["voxel"] == [0.3 if "z" in axes else 1, 0.1, 0.125]
    assert seen["tables"] == [GREEN.hex()]
    # ImageJ widens the range of a sequence to that of its files' pixels.
    assert name == "slices" or seen["ranges"] == [5, 90]


@pytest.mark.parametrize("compression", [None, "deflate"])
def test_imagej_sees_a_colour_movie(tmp_path, view, compression):
    values = noise((2, 3, 70, 9, 3), "uint8")
    save(cells(values, "tzyxs"), tmp_path / "a.tif", compression=compression)
    seen = view("imagej", tmp_path / "a.tif")
    assert_imagej_pixels(seen, as_tczyx(values, "tzyxs") @ [2**16, 2**8, 1])
    assert seen["bits"] == [24]


@pytest.mark.parametrize(("axes", "dtype"), [("czyx", "uint16"), ("zcyx", "int32")])
def test_imagej_sees_the_planes_of_what_is_no_hyperstack(tmp_path, view, axes, dtype):
    values = noise((2, 2, 70, 9), "uint8").astype(dtype)
    (warning,) = save(cells(values, axes), tmp_path / "a.tif").warnings
    assert ".ome.tif" in warning
    seen = view("imagej", tmp_path / "a.tif")
    assert_imagej_pixels(seen, values.reshape(1, 1, 4, 70, 9))
    assert (seen["voxel"][1:], seen["units"][2]) == (pytest.approx([0.1, 0.125]), "µm")


@pytest.mark.parametrize(
    ("axes", "dtype", "compression", "big"),
    [
        ("tczyx", "uint16", None, False),
        ("tzcyx", "float32", "zstd", True),
        ("cztyx", "int32", "lzw", False),
        ("ztcyx", "uint8", "none", True),
    ],
)
def test_bioformats_sees_the_pyramid_that_went_in(
    tmp_path, monkeypatch, view, axes, dtype, compression, big
):
    if big:
        monkeypatch.setattr(directories, "CLASSIC_LIMIT", 1000)
    values = noise([{"t": 4, "c": 2, "z": 3, "y": 37, "x": 50}[axis] for axis in axes], dtype)
    raster = cells(values, axes, CHANNEL_COLOURS=("FF00FF", "00FF00"))
    storage = {"levels": 3, "chunks": (32,) * 5, "compression": compression}
    assert save(raster, tmp_path / "a.ome.tif", **storage).warnings == ()
    seen, expected = view("bioformats", tmp_path / "a.ome.tif"), as_tczyx(values, axes)
    assert (seen["format"], tuple(seen["shape"])) == (["OME-TIFF"], expected.shape)
    assert seen["pixels"] == b"".join(expected[..., ::n, ::n].tobytes() for n in (1, 2, 4))
    assert (seen["voxel"], seen["units"]) == ([0.3, 0.1, 0.125], ["µm"] * 3)
    assert (seen["interval"], seen["position"]) == ([250, "ms"], [-2, 5])
    assert (seen["names"], seen["colours"]) == (list(NAMES), ["#FF00FF", "#00FF00"])


@pytest.mark.parametrize("unit", ["angstrom", "nanometer", None])
def test_bioformats_reads_any_unit_and_any_name(tmp_path, view, unit):
    meaning = {"scale": (None, 2, 3), "units": (None, unit, unit), "channel_names": ("a\n\0", "b")}
    assert save(raster_of(noise((2, 9, 9)), "cyx", **meaning), tmp_path / "a.ome.tif").warnings
    seen = view("bioformats", tmp_path / "a.ome.tif")
    assert (seen["voxel"], seen["names"]) == ([None, 2, 3], ["a \ufffd", "b"])
    assert seen["units"][2] == {"angstrom": "Å", "nanometer": "nm", None: "reference frame"}[unit]


@pytest.mark.parametrize("frames", [1, 2])
def test_bioformats_sees_the_hyperstack_too(tmp_path, view, frames):
    values = noise((frames, 3, 2, 70, 9))
    save(cells(values, "tzcyx"), tmp_path / "a.tif")
    seen, expected = view("bioformats", tmp_path / "a.tif"), as_tczyx(values, "tzcyx")
    assert (tuple(seen["shape"]), seen["pixels"]) == (expected.shape, expected.tobytes())
    assert seen["voxel"] == pytest.approx([0.3, 0.1, 0.125])
