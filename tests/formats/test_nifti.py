import gzip
import json
import struct
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from nlm_stream import InputError
from nlm_stream.formats.raster import Placement
from nlm_stream.formats.registry import open_raster
from tests.formats.files import part_of, patch
from tests.formats.support import PROVENANCE, noise, pixels_of, raster_of, save

AFFINE = np.array([[0, -2, 0, 10], [1.5, 0, 0, -7], [0, 0, 3, 4], [0, 0, 0, 1]])


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_a_round_trip_keeps_pixels_affine_and_extensions(tmp_path, kind, byte_order, suffix):
    values = noise((20, 17, 5, 2), "int16")
    image = kind(values, AFFINE, kind.header_class(endianness=byte_order), dtype="int16")
    image.header.set_xyzt_units("mm", "msec")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"scanner"))
    image.to_filename(tmp_path / f"in{suffix}")
    raster = open_raster(tmp_path / f"in{suffix}")
    assert (raster.axes, raster.scale) == ("xyzt", (1.5, 2, 3, 1))
    assert raster.units[2:] == ("millimeter", "millisecond")
    np.testing.assert_array_equal(raster.pixels[3:9, 1:4, 2:5, 1:2], values[3:9, 1:4, 2:5, 1:2])
    assert save(raster, tmp_path / f"out{suffix}").warnings == ()
    result = nibabel.load(tmp_path / f"out{suffix}")
    np.testing.assert_array_equal(np.asarray(result.dataobj), values, strict=True)
    np.testing.assert_array_equal(result.affine, AFFINE)
    theirs, ours = (extension.content for extension in result.header.extensions)
    assert (theirs, json.loads(ours)) == (b"scanner", {"nlm_stream": PROVENANCE})
    assert "NIfTI affine" in save(raster, tmp_path / "out.zarr").warnings[0]


@pytest.mark.parametrize(("slope", "dtype"), [(0.5, "float32"), (0.3, "float64")])
def test_scaled_values_are_read_as_what_they_stand_for(tmp_path, slope, dtype):
    image = nibabel.Nifti1Image(noise((6, 5, 4), "int16"), AFFINE)
    image.header.set_slope_inter(slope, -1024)
    image.to_filename(tmp_path / "in.nii")
    raster = open_raster(tmp_path / "in.nii")
    save(raster, tmp_path / "out.nii")
    assert raster.pixels.dtype == dtype
    before, after = (nibabel.load(tmp_path / name).get_fdata() for name in ("in.nii", "out.nii"))
    np.testing.assert_array_equal(after, before)


def test_other_orders_of_axes_become_xyz(tmp_path):
    values = noise((2, 4, 5, 6))
    meaning = {"scale": (None, 300, 100, 200), "units": (None, *["nanometer"] * 3)}
    save(raster_of(values, "czyx", **meaning), tmp_path / "out.nii")
    result = nibabel.load(tmp_path / "out.nii")
    np.testing.assert_array_equal(np.asarray(result.dataobj), values.T[:, :, :, None])
    np.testing.assert_allclose(result.affine, np.diag([0.2, 0.1, 0.3, 1]))
    assert result.header.get_xyzt_units()[0] == "micron"
    assert open_raster(tmp_path / "out.nii").scale == (0.2, 0.1, 0.3, None, None)


def test_colour_stays_colour(tmp_path):
    values = noise((5, 6, 3), "uint8")
    save(raster_of(values, "yxs"), tmp_path / "a.nii")
    save(open_raster(tmp_path / "a.nii"), tmp_path / "b.nii")
    np.testing.assert_array_equal(
        nibabel.load(tmp_path / "b.nii").dataobj[:]["G"], values[..., 1].T
    )
    raster = open_raster(tmp_path / "b.nii")
    assert raster.axes == "xys"
    np.testing.assert_array_equal(pixels_of(raster), values.transpose(1, 0, 2))


def test_a_side_too_long_for_nifti_1_gives_nifti_2(tmp_path):
    values = noise((2, 40_000), "uint8")
    save(raster_of(values, "yx"), tmp_path / "out.nii", default_side=40_000)
    np.testing.assert_array_equal(nibabel.Nifti2Image.load(tmp_path / "out.nii").dataobj, values.T)


def test_gzip_is_unpacked_once_and_verified(tmp_path, monkeypatch):
    path = tmp_path / "in.nii.gz"
    nibabel.Nifti1Image(noise((60, 50, 40)), AFFINE).to_filename(path)
    pixels, opened, gzip_open = open_raster(path).pixels, [], gzip.open
    monkeypatch.setattr(gzip, "open", lambda *args: opened.append(args) or gzip_open(*args))
    for z in (30, 0, 20):
        pixels[0:9, 0:9, z : z + 5]
    assert len(opened) == 1
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    (tmp_path / "flipped.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match=r"flipped\.nii\.gz"):
        open_raster(tmp_path / "flipped.nii.gz").pixels[0:1, 0:1, 0:1]


@pytest.mark.parametrize("offset", [0, 100, 348])
def test_an_offset_inside_the_header_means_its_end(tmp_path, offset):
    nibabel.Nifti1Image(noise((6, 5, 4)), AFFINE).to_filename(tmp_path / "a.nii")
    patch(tmp_path / "a.nii", 108, struct.pack("<f", offset))
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.nii")), noise((6, 5, 4)))


def test_a_region_lies_where_nibabel_slices_it(tmp_path):
    image = nibabel.Nifti1Image(noise((9, 8, 7, 3)), AFFINE)
    image.set_qform(AFFINE, "scanner")
    image.to_filename(tmp_path / "a.nii")
    region = np.s_[2:7, 1:8, 3:4, 1:3]
    assert not save(part_of(open_raster(tmp_path / "a.nii"), region), tmp_path / "b.nii").warnings
    result, expected = nibabel.load(tmp_path / "b.nii"), image.slicer[region]
    np.testing.assert_array_equal(result.dataobj, expected.dataobj)
    np.testing.assert_allclose(result.get_sform(), expected.affine, atol=1e-5)
    np.testing.assert_allclose(result.get_qform(), expected.affine, atol=1e-5)
    assert open_raster(tmp_path / "b.nii").provenance == PROVENANCE


def test_a_given_voxel_size_keeps_the_directions(tmp_path):
    image = nibabel.Nifti1Image(noise((9, 8, 7)), AFFINE)
    image.header.set_xyzt_units("mm")
    image.to_filename(tmp_path / "a.nii")
    given = {"scale": (3000, 4000, 6000), "units": ("micrometer",) * 3}
    save(replace(open_raster(tmp_path / "a.nii"), **given), tmp_path / "b.nii")
    result = nibabel.load(tmp_path / "b.nii")
    assert result.header.get_zooms() == (3, 4, 6)
    np.testing.assert_allclose(result.affine, AFFINE * [2, 2, 2, 1])


def test_another_formats_position_becomes_the_affine(tmp_path):
    steps = tuple(map(tuple, AFFINE[:3, 2::-1].T))
    placed = {"placement": Placement("NIfTI", (10, -7, 4), steps), "units": ("millimeter",) * 3}
    raster = raster_of(noise((4, 5, 6)), "zyx", scale=(3, 2, 1.5), **placed)
    save(part_of(raster, np.s_[1:4, 0:5, 2:6]), tmp_path / "a.nii")
    expected = nibabel.Nifti1Image(noise((6, 5, 4)), AFFINE).slicer[2:, :, 1:].affine
    np.testing.assert_allclose(nibabel.load(tmp_path / "a.nii").affine, expected)


def test_a_mirrored_copy_lies_elsewhere(tmp_path):
    image = nibabel.Nifti1Image(noise((9, 8, 7)), AFFINE)
    image.to_filename(tmp_path / "a.nii")
    image.slicer[::-1].to_filename(tmp_path / "b.nii")
    a, b = (open_raster(tmp_path / name).placement for name in ("a.nii", "b.nii"))
    assert a.contradicts(b)
    assert not a.contradicts(a)
