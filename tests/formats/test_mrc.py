import io
import struct
from dataclasses import replace

import mrcfile
import numpy as np
import pytest

from nlm_stream import InputError
from nlm_stream.formats.registry import open_raster
from tests.formats.files import part_of, patch
from tests.formats.support import noise, pixels_of, raster_of, save


def assert_valid(path):
    complaints = io.StringIO()
    assert mrcfile.validate(path, complaints), complaints.getvalue()


@pytest.mark.parametrize("dtype", ["int8", ">i2", "uint16", ">f4", "float16"])
@pytest.mark.parametrize(("shape", "axes"), [((9, 7), "yx"), ((2, 3, 9, 7), "tzyx")])
def test_a_round_trip_keeps_pixels_voxels_and_origin(tmp_path, dtype, shape, axes):
    values = (noise(shape) // 8).astype(dtype)  # mrcfile sums float16 as float16.
    with mrcfile.new(tmp_path / "in.mrc", values) as file:
        file.voxel_size, file.header.origin = (1.1, 2.2, 3.3), (4, 5, 6)
        file.set_extended_header(np.frombuffer(b"symmetry" * 10, "V1"))
        file.header.exttyp = b"CCP4"
    raster = open_raster(tmp_path / "in.mrc")
    assert (raster.axes, raster.units[-1]) == (axes, "angstrom")
    assert raster.scale[-2:] == pytest.approx((2.2, 1.1))
    save(raster, tmp_path / "out.mrc")
    assert_valid(tmp_path / "out.mrc")
    with mrcfile.open(tmp_path / "out.mrc") as file:
        np.testing.assert_array_equal(file.data, values)
        assert file.voxel_size.item() == pytest.approx((1.1, 2.2, 3.3))
        assert (file.header.origin.item(), file.header.nsymbt) == ((4, 5, 6), 80)
        assert "classic" in file.get_labels()[-1]


def test_another_format_becomes_zyx_in_angstroms(tmp_path):
    values = noise((300, 250, 4), "uint8")
    raster = raster_of(values, "xyz", scale=(0.1, 0.2, 0.3), units=("micrometer",) * 3)
    assert "uint16" in save(raster, tmp_path / "out.mrc", default_side=128).warnings[-1]
    assert_valid(tmp_path / "out.mrc")
    with mrcfile.open(tmp_path / "out.mrc") as file:
        np.testing.assert_array_equal(file.data, values.T)
        assert file.voxel_size.item() == (1000, 2000, 3000)
    with pytest.raises(InputError, match="dtype float32"):
        save(raster_of(noise((4, 4), "float64"), "yx"), tmp_path / "wide.mrc")


def test_a_stack_of_images_is_not_a_volume(tmp_path):
    save(raster_of(noise((3, 9, 7)), "tyx"), tmp_path / "stack.mrc")
    with mrcfile.open(tmp_path / "stack.mrc") as file:
        assert file.is_image_stack()
    assert open_raster(tmp_path / "stack.mrc").axes == "tyx"


def test_permuted_axes_in_a_gzipped_map(tmp_path):
    values = noise((3, 9, 7), "float32")
    with mrcfile.new(tmp_path / "a.map.gz", values, compression="gzip") as file:
        file.voxel_size = (1, 2, 3)
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    raster = open_raster(tmp_path / "a.map.gz")
    assert (raster.axes, raster.scale) == ("yxz", (2, 1, 3))
    np.testing.assert_array_equal(pixels_of(raster), values)


def test_an_old_imod_file_has_unsigned_bytes_and_no_stamps(tmp_path):
    mrcfile.new(tmp_path / "old.rec", np.full((2, 3, 4), -56, "int8")).close()
    content = bytearray((tmp_path / "old.rec").read_bytes())
    content[152:156], content[208:216], content[88:92] = b"IMOD", bytes(8), bytes(4)
    (tmp_path / "old.rec").write_bytes(content)
    raster = open_raster(tmp_path / "old.rec")
    assert (raster.axes, pixels_of(raster).max()) == ("zyx", 200)


def test_a_big_endian_files_angles_stay_readable(tmp_path):
    angles = np.array([-60, 0, 60], ">f4")
    with mrcfile.new(tmp_path / "a.mrc", noise((3, 9, 7), ">i2")) as file:
        file.set_extended_header(angles)
        file.header.exttyp, file.header.ispg = b"AGAR", 0
    raster = open_raster(tmp_path / "a.mrc")
    assert raster.axes == "tyx"
    save(raster, tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        order = file.data.dtype.byteorder
        assert np.frombuffer(file.extended_header.tobytes(), f"{order}f4").tolist() == [-60, 0, 60]
    fewer = part_of(raster, np.s_[1:3, 0:9, 0:7])
    assert "extended header" in save(fewer, tmp_path / "c.mrc").warnings[0]


@pytest.mark.parametrize("by_index", [False, True])
def test_a_region_with_a_new_voxel_size_knows_its_place(tmp_path, by_index):
    values = noise((6, 9, 7), "float32")
    with mrcfile.new(tmp_path / "a.mrc", values) as file:
        file.voxel_size = 1
        file.nstart, file.header.origin = ((5, 6, 7), 0) if by_index else (0, (5, 6, 7))
    raster = replace(
        open_raster(tmp_path / "a.mrc"), scale=(0.4, 0.3, 0.2), units=("nanometer",) * 3
    )
    save(part_of(raster, np.s_[1:5, 2:9, 3:5]), tmp_path / "b.mrc")
    assert_valid(tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        np.testing.assert_array_equal(file.data, values[1:5, 2:9, 3:5])
        assert file.voxel_size.item() == (2, 3, 4)
        expected = ((8, 8, 8), (0, 0, 0)) if by_index else ((0, 0, 0), (11, 12, 11))
        assert (file.nstart.item(), file.header.origin.item()) == expected
    assert open_raster(tmp_path / "b.mrc").provenance["method"] == "classic"


def test_what_a_header_gives_away(tmp_path):
    path = tmp_path / "a.mrc"
    mrcfile.new(path, np.full((4, 3, 4), -56, "int8")).close()
    patch(path, 76, struct.pack("<2f", 0, 200))
    assert pixels_of(open_raster(path)).max() == 200
    patch(path, 8, struct.pack("<i", 3))
    assert "1 more sections" in open_raster(path).warnings[0]
    patch(path, 96, struct.pack("<h", -16224))
    patch(path, 196, struct.pack("<h", 2))
    with pytest.raises(InputError, match="DeltaVision"):
        open_raster(path)
