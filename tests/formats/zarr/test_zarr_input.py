import json
import pickle
import shutil
from contextlib import suppress

import imagecodecs
import numcodecs
import numpy as np
import pytest
import tensorstore
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster, wrap_zarr
from tests.formats.support import noise, pixels_of, raster_of, save

MICRON = "micrometer"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "array", "axes"),
    [
        ("zarrs_v2_blosc_fortran.zarr", "", "??"),
        ("zarrs_v3_sharded.zarr", "group/array", "yx"),
        ("ome_v04_labels.ome.zarr", "0", "tczyx"),
        ("ome_v05_labels.ome.zarr", "0", "tczyx"),
        ("ome_v05_plate.ome.zarr", "A/1/0/0", "tczyx"),
        ("zarrpy2_rgb_zlib.zarr", "", "???"),
        ("zarrita_v3_sharded.zarr", "", "???"),
        ("bf2raw_zyx.ome.zarr", "0/0", "tczyx"),
        ("ome_v01_flat.ome.zarr", "0", "tczyx"),
        ("ome_v04_tyx.ome.zarr", "0", "tyx"),
    ],
)
def test_stores_from_other_software(data, name, array, axes):
    path = data / "formats/zarr" / name
    driver = "zarr3" if (path / array / "zarr.json").exists() else "zarr"
    other = tensorstore.open({"driver": driver, "kvstore": (path / array).as_uri() + "/"}).result()
    raster = open_raster(path)
    np.testing.assert_array_equal(pixels_of(raster), other.read().result())
    assert (raster.axes, raster.warnings) == (axes, ())


def test_metadata_and_refusals_of_other_software(data):
    folder = data / "formats/zarr"
    raster = open_raster(folder / "bf2raw_zyx.ome.zarr")
    assert raster.scale[2:] == pytest.approx((3, 0.0851964, 0.0851964))
    assert (raster.units[2:], raster.channel_names) == ((MICRON,) * 3, ("Channel 0",))
    old = open_raster(folder / "bf2raw_old_layout")
    assert (old.axes, old.pixels.shape) == ("tczyx", (1, 3, 1, 167, 439))
    listed = list_series(folder / "ome_v05_labels.ome.zarr")
    assert [(s.path, s.auxiliary) for s in listed] == [("/", False), ("labels/nuclei", True)]
    with pytest.raises(InputError, match=r"2 images.*--series"):
        open_raster(folder / "ome_v05_two_series.ome.zarr")


def image_with(path, multiscale, shape=(4, 6, 8), zarr_format=2, **more):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    group.create_array("s0", shape=shape, dtype="uint8")
    attributes = {"multiscales": [multiscale], **more}
    group.attrs.update({"ome": attributes} if zarr_format == 3 else attributes)
    return path


def space(*names, unit=MICRON):
    return [{"name": name, "type": "space", "unit": unit} for name in names]


def dataset(*steps):
    return [{"path": "s0", "coordinateTransformations": list(steps)}]


SCALE = {"type": "scale", "scale": [3, 0.5, 0.5]}
SHIFT = {"type": "translation", "translation": [1, 2, 3]}


def test_version_0_3_names_its_axes(tmp_path):
    image = image_with(tmp_path, {"axes": ["c", "y", "x"], "datasets": [{"path": "s0"}]})
    assert (open_raster(image).axes, open_raster(image).scale) == ("cyx", (None,) * 3)


def test_version_0_4_applies_the_images_own_transformation_last(tmp_path):
    double = [{"type": "scale", "scale": [2, 2, 2]}]
    multiscale = {"axes": space("k", "j", "i", unit="um"), "datasets": dataset(SCALE, SHIFT)}
    raster = open_raster(image_with(tmp_path, multiscale | {"coordinateTransformations": double}))
    assert (raster.axes, raster.scale, raster.units) == ("zyx", (6, 1, 1), (MICRON,) * 3)
    assert raster.origin == (2, 4, 6)
    save(raster, tmp_path / "copy.ome.zarr")
    assert open_raster(tmp_path / "copy.ome.zarr").origin == raster.origin


@pytest.mark.parametrize("output", ["physical", {"name": "physical"}])
def test_version_0_6_has_named_coordinate_systems(tmp_path, output):
    systems = [
        {"name": "atlas", "axes": space("x", "y", "z", unit="meter")},
        {"name": "physical", "axes": space("z", "y", "x")},
    ]
    sequence = {"type": "sequence", "transformations": [SCALE, SHIFT], "output": output}
    multiscale = {"coordinateSystems": systems, "datasets": dataset(sequence)}
    raster = open_raster(image_with(tmp_path, multiscale, zarr_format=3, version="0.6"))
    assert (raster.axes, raster.scale, raster.units) == ("zyx", (3, 0.5, 0.5), (MICRON,) * 3)
    assert raster.origin == (1, 2, 3)


OME_XML = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0">
<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="8" SizeY="6" SizeZ="1" SizeC="1"
 SizeT="1" PhysicalSizeX="0.5" PhysicalSizeY="250" PhysicalSizeYUnit="nm">
<Channel ID="Channel:0:0" Name="DAPI"/></Pixels></Image></OME>"""


@pytest.mark.parametrize(("root", "xml"), [("data.zarr", "."), (".", "OME")])
def test_early_bioformats2raw_has_its_voxel_size_in_xml(tmp_path, root, xml):
    zarr.open_group(tmp_path / root, mode="w", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    image_with(tmp_path / root / "0", {"datasets": [{"path": "s0"}]}, shape=(1, 1, 1, 6, 8))
    (tmp_path / xml).mkdir(exist_ok=True)
    (tmp_path / xml / "METADATA.ome.xml").write_text(OME_XML)
    raster = open_raster(tmp_path)
    assert (raster.axes, raster.channel_names) == ("tczyx", ("DAPI",))
    assert (raster.scale[3:], raster.units[3:]) == ((250, 0.5), ("nanometer", MICRON))
    (tmp_path / xml / "METADATA.ome.xml").write_text(OME_XML[:99])
    assert "METADATA.ome.xml" in open_raster(tmp_path).warnings[0]


def test_a_plate_lists_its_fields(tmp_path):
    plate = zarr.open_group(tmp_path, mode="w", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/2"}]}
    for n, well in enumerate(["A/1", "B/2"]):
        plate.require_group(well).attrs["well"] = {"images": [{"path": "0"}]}
        multiscale = {"axes": space("y", "x"), "datasets": dataset()}
        image_with(tmp_path / well / "0", multiscale, shape=(4, 4 + n))
    with pytest.raises(InputError, match=r"(?s)A/1/0.*B/2/0"):
        open_raster(tmp_path)
    for source, series in [("", 1), ("", "1"), ("", "B/2/0"), ("B/2", None), ("B/2/0", None)]:
        assert open_raster(tmp_path / source, series).pixels.shape == (4, 5)
    with pytest.raises(InputError, match="no series 2"):
        open_raster(tmp_path, 2)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("top", [".", "scan [é].zarr"])
def test_an_array_in_a_group_zipped_or_not(tmp_path, zarr_format, top):
    values, folder = noise((5, 9), ">u2"), tmp_path / "scan [é].zarr"
    group = zarr.open_group(folder, mode="w", zarr_format=zarr_format)
    group.create_array("raw/data", data=values, chunks=(2, 4))
    group.create_array("raw/x", data=np.arange(9))
    root = folder if top == "." else tmp_path
    archive = shutil.make_archive(str(tmp_path / "scan"), "zip", root, top)
    inside = "raw/data" if top == "." else f"{top}/raw/data"
    for source in (folder, folder / "raw/data", archive, f"{archive}/{inside}"):
        pixels = pickle.loads(pickle.dumps(open_raster(source).pixels))
        assert pixels.dtype.isnative
        np.testing.assert_array_equal(pixels[1:4, 2:9], values[1:4, 2:9])


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("options", [{}, {"fill_value": np.nan}, {"compressors": None}])
def test_an_open_array_reads_as_zarr_reads_it(tmp_path, zarr_format, options):
    array = zarr.create_array(
        tmp_path, shape=(6, 6), chunks=(3, 3), dtype=">f4", zarr_format=zarr_format, **options
    )
    array[:3] = 7
    np.testing.assert_array_equal(pixels_of(wrap_zarr(array)), array[...])


ENCODINGS = [
    {},
    {"compressors": None, "serializer": zarr.codecs.BytesCodec(endian="big")},
    {"compressors": zarr.codecs.GzipCodec(), "chunk_key_encoding": {"name": "v2"}},
    {"compressors": [zarr.codecs.BloscCodec(), zarr.codecs.Crc32cCodec()]},
    {"filters": zarr.codecs.TransposeCodec(order=(1, 0))},
    {"shards": (6, 8)},
    {"shards": (6, 8), "serializer": zarr.codecs.BytesCodec(endian="big")},
    {"shards": {"shape": (6, 8), "index_location": "start"}},
    {"zarr_format": 2},
    {"zarr_format": 2, "order": "F"},
    {"zarr_format": 2, "filters": [numcodecs.Delta(">i2")]},
]


@pytest.mark.parametrize("encoding", ENCODINGS)
@settings(max_examples=4)
@given(data=st.data())
def test_any_region_of_any_encoding_with_chunks_missing(tmp_path_factory, encoding, data):
    expected, path = np.full((13, 17), 9, "int16"), tmp_path_factory.mktemp("array")
    options = {"shape": (13, 17), "chunks": (3, 4), "dtype": ">i2", "fill_value": 9}
    zarr.create_array(path, **options, **encoding)[4:, :11] = expected[4:, :11] = noise((9, 11))
    pixels = open_raster(path).pixels
    region = tuple(
        slice(data.draw(st.integers(0, 7)), n - data.draw(st.integers(0, 5))) for n in (13, 17)
    )
    np.testing.assert_array_equal(pixels[region], expected[region], strict=True)


def test_codecs_from_imagecodecs_are_found_and_unknown_ones_named(tmp_path):
    zarr.create_array(tmp_path, shape=(5, 9), dtype="uint8", zarr_format=2)
    (tmp_path / "0.0").write_bytes(imagecodecs.png_encode(noise((5, 9), "uint8")))
    metadata = json.loads((tmp_path / ".zarray").read_text())
    (tmp_path / ".zarray").write_text(
        json.dumps(metadata | {"compressor": {"id": "imagecodecs_png"}})
    )
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path)), noise((5, 9), "uint8"))
    (tmp_path / ".zarray").write_text(json.dumps(metadata | {"compressor": {"id": "rare"}}))
    with pytest.raises(InputError, match=r"rare.*install"):
        open_raster(tmp_path)


def test_an_open_array_travels_by_absolute_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = noise((5, 9))
    raster = wrap_zarr(zarr.create_array("a.zarr", data=values, dimension_names=["x", "y"]))
    monkeypatch.chdir(tmp_path.parent)
    sent = pickle.dumps(raster.pixels)
    np.testing.assert_array_equal(pickle.loads(sent)[0:5, 0:9], values)
    assert (raster.axes, raster.files) == ("xy", (str(tmp_path / "a.zarr"),))
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(InputError, match=r"a\.zarr"):
        pickle.loads(sent)[0:5, 0:9]
    np.testing.assert_array_equal(pixels_of(wrap_zarr(zarr.create_array({}, data=values))), values)


def test_foreign_attributes_stay_on_a_plain_array(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=noise((5, 9)), dimension_names=["y", "x"]).attrs[
        "operator"
    ] = "night shift"
    save(open_raster(tmp_path / "a.zarr"), tmp_path / "b.zarr")
    assert zarr.open_array(tmp_path / "b.zarr").attrs["operator"] == "night shift"
    assert "attributes" in save(open_raster(tmp_path / "a.zarr"), tmp_path / "c.nii").warnings[0]


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
@pytest.mark.parametrize("compression", ["blosc", "zstd", "none"])
@pytest.mark.parametrize("layout", ["2", "3", "start", "end"])
def test_a_cut_off_chunk_is_named_with_its_position(tmp_path, layout, compression, kept):
    values = np.random.default_rng(0).integers(0, 256, (32, 32), "uint8")
    if layout in "23":
        storage = {"compression": compression, "zarr_format": int(layout)}
        save(raster_of(values, "yx"), tmp_path / "a.zarr", **storage)
    else:
        codecs = {"blosc": zarr.codecs.BloscCodec(), "zstd": "auto", "none": None}
        shards = {"shape": (16, 16), "index_location": layout}
        options = {"chunks": (8, 16), "shards": shards, "compressors": codecs[compression]}
        zarr.create_array(tmp_path / "a.zarr", data=values, **options)
    (chunk,) = (tmp_path / "a.zarr").rglob("1/0")
    chunk.write_bytes(chunk.read_bytes()[: int(kept * chunk.stat().st_size)])
    shutil.make_archive(str(tmp_path / "a"), "zip", tmp_path / "a.zarr")
    for name, first in [("a.zarr", 16), ("a.zarr", 30), ("a.zip", 16), ("a.zip", 30)]:
        pixels = open_raster(tmp_path / name).pixels
        np.testing.assert_array_equal(pixels[0:9, 0:32], values[:9])
        with pytest.raises(InputError, match=rf"{name} at \[{first}:32, 0:16\]"):
            pixels[first:32, 0:16]


def places(document):
    if isinstance(document, dict | list):
        for key in list(document) if isinstance(document, dict) else range(len(document)):
            yield document, key
            yield from places(document[key])


ODD = [
    None,
    True,
    -1,
    0,
    1e308,
    float("nan"),
    "",
    "x",
    "..",
    "c",
    [],
    {},
    [1],
    ["y"],
    [{}],
    {"": 1},
]


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    meaning = {"scale": (None, 2, 2), "units": (None, MICRON, MICRON), "channel_names": ("a", "b")}
    paths = [folder / "a.zarr", folder / "a.ome.zarr"]
    for path in paths:
        save(raster_of(noise((2, 6, 8)), "cyx", nodata=3, **meaning), path)
    return [(path, (path / "zarr.json").read_text()) for path in paths]


@settings(max_examples=200)
@given(st.data())
def test_any_flaw_in_the_attributes_gives_a_sound_raster_or_a_message(stores, data):
    path, text = data.draw(st.sampled_from(stores))
    document = json.loads(text)
    spots = list(places(document["attributes"]))
    holder, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    holder[key] = data.draw(st.sampled_from(ODD))
    (path / "zarr.json").write_text(json.dumps(document))
    with suppress(InputError):
        raster = open_raster(path)
        assert len(raster.axes) == len(raster.scale) == len(raster.units) == 3
        assert set(raster.axes) <= set("tczyxs?")
        assert all(step is None or 0 < step < np.inf for step in raster.scale)
        np.testing.assert_array_equal(pixels_of(raster), noise((2, 6, 8)))
