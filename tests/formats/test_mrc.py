import io

import mrcfile
import numpy as np
import pytest

from nlm_stream import InputError
from nlm_stream.formats.registry import open_raster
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
