import numpy as np
import pytest
import tifffile
from PIL import Image

from nlm_stream.errors import InputError
from nlm_stream.formats.registry import open_raster
from tests.formats.support import noise, pixels_of, raster_of, save

VOLUME = noise((5, 24, 40), "uint8")


def written_by_tifffile(**options):
    return lambda path: tifffile.imwrite(path, VOLUME, **options)


def written_by_pillow(**options):
    first, *others = map(Image.fromarray, VOLUME)
    return lambda path: first.save(path, save_all=True, append_images=others, **options)


FILES = {
    "shaped.tif": written_by_tifffile(),
    "shaped_one_directory.tif": written_by_tifffile(truncate=True),
    "plain.tif": written_by_tifffile(metadata=None),
    "tiles.tif": written_by_tifffile(tile=(16, 16), compression="zlib", bigtiff=True),
    "jpeg.tif": written_by_tifffile(tile=(16, 16), compression="jpeg"),
    "imagej.tif": written_by_tifffile(imagej=True),
    "imagej_one_directory.tif": written_by_tifffile(imagej=True, truncate=True, byteorder=">"),
    "a.ome.tif": written_by_tifffile(metadata={"axes": "ZYX"}),
    "pyramid.ome.tif": lambda path: save(raster_of(VOLUME[:2], "zyx"), path, levels=2),
    "libtiff.tif": written_by_pillow(compression="tiff_lzw"),
    "a.png": lambda path: Image.fromarray(VOLUME[0]).save(path),
    "a.jpg": lambda path: Image.fromarray(VOLUME[0]).save(path),
    "progressive.jpg": lambda path: Image.fromarray(VOLUME[0]).save(path, progressive=True),
}


def read_or_refuse(path):
    try:
        raster = open_raster(path)
        # A damaged size is the engine's to refuse, by its memory forecast.
        return raster, pixels_of(raster) if np.prod(raster.pixels.shape) < 1e7 else None
    except InputError as error:
        assert path.name in str(error)
        return None, None


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_off_anywhere_is_named_or_has_lost_nothing(tmp_path, caplog, name):
    path = tmp_path / name
    FILES[name](path)
    content, (intact, expected) = path.read_bytes(), read_or_refuse(path)
    for length in np.linspace(1, len(content) - 1, 40, dtype=int):
        path.write_bytes(content[:length])
        raster, values = read_or_refuse(path)
        if raster is not None:
            assert raster.axes == intact.axes
            np.testing.assert_array_equal(values, expected, strict=True)
    assert not caplog.records


@pytest.mark.parametrize("compression", ["zlib", "lzw", "zstd", "jpeg"])
def test_a_tile_whose_end_is_zeroed_is_named_with_its_position(tmp_path, compression):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((64, 64), "uint8"), tile=(32, 32), compression=compression)
    with tifffile.TiffFile(path) as tiff, path.open("r+b") as file:
        count = tiff.pages[0].databytecounts[3]
        file.seek(tiff.pages[0].dataoffsets[3] + count - count // 4)
        file.write(bytes(count // 4))
    pixels = open_raster(path).pixels
    assert pixels[0:32, 0:64].any()
    with pytest.raises(InputError, match=r"a\.tif at \[32:64, 0:64\]"):
        pixels[32:64, 0:64]


def test_pages_that_run_in_a_circle(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((150, 4, 5)), metadata=None)
    with tifffile.TiffFile(path) as tiff, path.open("r+b") as file:
        last = tiff.pages[-1]
        file.seek(last.offset + 2 + 12 * len(last.tags))
        file.write(tiff.pages[120].offset.to_bytes(4, "little"))
    with pytest.raises(InputError, match="circle"):
        open_raster(path)


def test_damaged_png_pixels_are_named(tmp_path):
    path = tmp_path / "a.png"
    FILES["a.png"](path)
    content = path.read_bytes()
    path.write_bytes(content[:400] + bytes(20) + content[420:])
    with pytest.raises(InputError, match=r"a\.png"):
        pixels_of(open_raster(path))
