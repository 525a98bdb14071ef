import struct

import liffile
import pytest

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.files import check, cut
from tests.formats.support import noise

DIMENSIONS = {"x": 1, "y": 2, "z": 3, "t": 4, "w": 5, "m": 10}


def element(number, values, letters):
    """An image whose axes are stored in the order of the letters. "s" holds blue, green and red."""
    channels, dimensions = [(0, 0)], ""
    for letter, length, stride in zip(letters, values.shape, values.strides, strict=True):
        if letter in "cs":
            channels = [(3 - n if letter == "s" else 0, n * stride) for n in range(length)]
            continue
        unit, step = ("s", 2) if letter == "t" else ("m", -DIMENSIONS[letter] * 1e-7)
        dimensions += f"""<DimensionDescription DimID="{DIMENSIONS[letter]}" Origin="0" BitInc="0"
            NumberOfElements="{length}" Length="{step * (length - 1)}" Unit="{unit}"
            BytesInc="{stride}"/>"""
    described = "".join(
        f"""<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="{6 * values.itemsize}"
        NameOfMeasuredQuantity="" Min="0" Max="1" Unit="" LUTName="Cyan" IsLUTInverted="0"
        BytesInc="{offset}" BitInc="0"><ChannelProperty><Key>DyeName</Key>
        <Value>dye {n}</Value></ChannelProperty></ChannelDescription>"""
        for n, (tag, offset) in enumerate(channels)
    )
    return f"""<Element Name="Series"><Data><Image><ImageDescription>
        <Channels>{described}</Channels>
        <Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>
        <Memory Size="{values.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>"""


def write_lif(path, *images):
    children = "".join(element(n, *image) for n, image in enumerate(images))
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>
        <Children>{children}</Children></Element></LMSDataContainerHeader>"""
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for n, (values, _) in enumerate(images):
        name, data = f"MemBlock_{n}", (values if values.base is None else values.base).tobytes()
        fields = 0x70, 2 * len(name) + 14, 0x2A, len(data), 0x2A, len(name)
        content += struct.pack("<IIBQBI", *fields) + name.encode("utf-16-le") + data
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("letters", ["tzcyx", "ctzyx", "tczx", "yczx", "zyxs", "wyx"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_pixels_are_those_of_liffile(tmp_path, letters, dtype):
    values = noise([{"y": 70, "x": 11, "c": 2}.get(letter, 3) for letter in letters], dtype)
    axes = {"wyx": "cyx", "tczx": "tcyx"}.get(letters, letters)
    with liffile.LifFile(write_lif(tmp_path / "a.lif", (values, letters))) as file:
        raster = check(tmp_path / "a.lif", file.images[0].asarray(), axes)
    steps = {"t": 2, "z": 0.3, "y": 0.2, "x": 0.1}
    assert raster.scale == pytest.approx([steps.get(letter) for letter in letters])
    assert "c" not in letters or raster.channel_names == ("dye 0", "dye 1")


def test_tiles_and_images_of_one_name_are_series(tmp_path):
    tiles, padded = noise((2, 3, 8, 9)), noise((5, 20000), "uint8")[:, :9]
    path = write_lif(tmp_path / "a.lif", (tiles, "tmyx"), (padded, "yx"))
    assert [s.name for s in list_series(path)] == [*(f"Series tile {n}" for n in "012"), "Series"]
    check(path, tiles[:, 2], "tyx", 2)
    check(path, padded, "yx", 3)
    cut(path, 30000)
    check(path, tiles[:, 0], "tyx", 0)
    with pytest.raises(InputError, match="cut off"):
        open_raster(path, 3)


def test_steps_that_make_planes_overlap_are_refused(tmp_path):
    path = write_lif(tmp_path / "a.lif", (noise((3, 4, 8)), "zyx"))
    old, new = (f'BytesInc="{step}"'.encode("utf-16-le") for step in (64, 60))
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match="overlap"):
        open_raster(path)
