import json
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import ome_types
import pytest
import tifffile
import xmlschema
from hypothesis import given
from hypothesis import strategies as st

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.ome_xml import OmeImage, parse_ome_xml, write_ome_xml
from nlm_stream.formats.registry import open_raster
from tests.formats.support import PROVENANCE, noise, pixels_of, raster_of, save

VOLUME = noise((3, 20, 30))
OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">{}</OME>'


@pytest.fixture(scope="module")
def schema():
    (path,) = Path(ome_types.__file__).parent.glob("*2016-06.xsd")
    return xmlschema.XMLSchema(path, allow="local")


def test_a_pyramid_with_its_metadata(tmp_path, schema):
    values, names = noise((2, 2, 3, 33, 70)), ('<a&b>"', "é")
    scale, units = (1.5, None, 0.3, 0.1, 0.1), ("minute", None, *["micrometer"] * 3)
    raster = raster_of(values, "tczyx", scale=scale, units=units, channel_names=names, nodata=0)
    assert not save(raster, tmp_path / "a.ome.tif", levels=3, chunks=(1, 1, 1, 16, 32)).warnings
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        xml, series = tiff.ome_metadata, tiff.series[0]
        assert (series.kind, series.axes, series.keyframe.tile) == ("ome", "TCZYX", (16, 32))
        for level, step in zip(series.levels, (1, 2, 4), strict=True):
            np.testing.assert_array_equal(level.asarray(), values[..., ::step, ::step])
    schema.validate(xml)
    ome = ome_types.from_xml(xml, validate=False)
    pixels = ome.images[0].pixels
    assert (pixels.physical_size_z, pixels.physical_size_z_unit.value) == (0.3, "µm")
    assert tuple(channel.name for channel in pixels.channels) == names
    record = json.loads(ome.structured_annotations.comment_annotations[0].value)["nlm_stream"]
    assert record == {"format_version": 1, "provenance": PROVENANCE, "nodata": 0}
    back = open_raster(tmp_path / "a.ome.tif")
    assert (back.scale, back.units, back.channel_names, back.nodata) == (scale, units, names, 0)


@pytest.mark.parametrize(
    ("axes", "shape", "stored", "order"),
    [
        ("zcyx", (3, 2, 20, 30), "ZCYX", None),
        ("cyxs", (2, 20, 30, 3), "CYXS", None),
        ("zsyx", (2, 3, 20, 30), "ZSYX", None),
        ("zyx", (3, 20, 1), "ZYX", None),
        ("xyz", (30, 20, 3), "ZYX", (2, 1, 0)),
        ("yxc", (20, 30, 5), "CYX", (2, 0, 1)),
        ("sczyx", (3, 2, 4, 20, 30), "CZSYX", (1, 2, 0, 3, 4)),
    ],
)
def test_axes_keep_their_order_where_ome_allows(tmp_path, schema, axes, shape, stored, order):
    values = noise(shape)
    warnings = save(raster_of(values, axes), tmp_path / "a.ome.tif", levels=2).warnings
    assert bool(warnings) == (order is not None)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        schema.validate(tiff.ome_metadata)
        assert tiff.series[0].axes == stored
        np.testing.assert_array_equal(tiff.asarray(), values.transpose(order or range(len(axes))))


def test_two_time_axes_become_one(tmp_path):
    values = noise((2, 3, 4, 20, 30))
    assert save(raster_of(values, "tctyx"), tmp_path / "a.ome.tif").warnings
    expected = values.swapaxes(1, 2).reshape(8, 3, 20, 30)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), expected)


def test_a_type_that_ome_lacks_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"float16.*--dtype"):
        save(raster_of(noise((9, 9), "float16"), "yx"), tmp_path / "a.ome.tif")


TEXT = st.text(st.characters(exclude_categories=["Cc", "Cs", "Cn"]), min_size=1)
LENGTHS = st.sampled_from(["micrometer", "angstrom", "meter", "inch", "parsec", None])
STEPS = st.dictionaries(st.sampled_from("zyx"), st.tuples(st.floats(1e-12, 1e12), LENGTHS))


@given(TEXT, STEPS, st.lists(TEXT, min_size=1, max_size=3))
def test_metadata_survives_and_validates(schema, name, steps, names):
    image = OmeImage(
        name=name,
        scale={axis: step for axis, (step, _) in steps.items()},
        units={axis: unit for axis, (_, unit) in steps.items() if unit},
        channel_names=tuple(names),
        attributes={"text": "\0\x1b]]>"},
        in_tiff=True,
    )
    sizes = {"t": 1, "c": len(names), "z": 2, "y": 3, "x": 4, "s": 1}
    xml = write_ome_xml(image, sizes, np.dtype("float32"))
    schema.validate(xml)
    assert parse_ome_xml(xml) == [image]


@given(TEXT | st.floats().map(str), TEXT)
def test_any_stated_size_is_a_size_or_unknown(size, unit):
    pixels = f"<Pixels PhysicalSizeX={quoteattr(size)} PhysicalSizeXUnit={quoteattr(unit)}/>"
    (image,) = parse_ome_xml(OME.format("u", f"<Image>{pixels}</Image>"))
    assert all(0 < step < np.inf for step in image.scale.values())
    assert set(image.units) <= set(image.scale)


def write_set(folder, holder):
    """One plane a file, with the metadata in the file `holder`, or in each if that is `None`."""
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="z{z}.ome.tif">u{z}</UUID></TiffData>'
        for z in range(3)
    )
    image = (
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="30" SizeY="20" '
        f'SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeZ="2.5">{planes}</Pixels></Image>'
    )
    (folder / "a.companion.ome").write_text(OME.format("other", image))
    for z, plane in enumerate(VOLUME):
        name = f"z{z}.ome.tif"
        content = image if holder in (None, name) else f'<BinaryOnly MetadataFile="{holder}"/>'
        tifffile.imwrite(folder / name, plane, description=OME.format(f"u{z}", content), ome=False,
                         metadata=None)  # fmt: skip


@pytest.mark.parametrize("holder", [None, "z0.ome.tif", "a.companion.ome"])
@pytest.mark.parametrize("through", ["z0.ome.tif", "z1.ome.tif", "", "*.tif"])
def test_a_set_opens_through_any_file_and_names_a_bad_one(tmp_path, holder, through):
    write_set(tmp_path, holder)
    raster = open_raster(tmp_path / through)
    np.testing.assert_array_equal(pixels_of(raster), VOLUME)
    assert (raster.axes, raster.scale[0], raster.units[0]) == ("zyx", 2.5, "micrometer")
    assert [Path(file).name for file in raster.files[:3]] == [f"z{z}.ome.tif" for z in range(3)]
    last = tmp_path / "z2.ome.tif"
    for length in (-100, 50):
        last.write_bytes(last.read_bytes()[:length])
        with pytest.raises(InputError, match=r"z2\.ome\.tif.*cut off"):
            open_raster(tmp_path / through)
    last.unlink()
    with pytest.raises(InputError, match=r"z2\.ome\.tif is missing"):
        open_raster(tmp_path / through.removeprefix("*.tif"))
    assert "z2.ome.tif is missing" in open_raster(tmp_path / "*.tif").warnings[0]


def test_a_glob_chooses_part_of_a_set(tmp_path):
    write_set(tmp_path, "z0.ome.tif")
    raster = open_raster(tmp_path / "z[12].ome.tif")
    np.testing.assert_array_equal(pixels_of(raster), VOLUME[1:])
    assert raster.scale[0] == 2.5


@pytest.mark.parametrize(
    ("stated", "changed"),
    [('SizeZ="3"', 'SizeZ="4"'), ("<Image ", "<Image")],
)
def test_pages_that_are_not_as_described_are_refused(tmp_path, stated, changed):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, VOLUME, metadata={"axes": "ZYX"})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(stated, changed))
    with pytest.raises(InputError, match=r"a\.ome\.tif"):
        open_raster(path)


def test_a_description_copied_from_another_size_is_set_aside_with_a_warning(tmp_path):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, VOLUME, metadata={"axes": "ZYX", "PhysicalSizeX": 2})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeX="30"', 'SizeX="60"'))
    raster = open_raster(path)
    np.testing.assert_array_equal(pixels_of(raster), VOLUME)
    assert raster.scale == (None, None, None)
    assert "does not fit" in raster.warnings[0]
