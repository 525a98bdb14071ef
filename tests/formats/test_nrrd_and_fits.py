import gzip

import nrrd
import numpy as np
import pytest
from astropy.io import fits

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.files import check, cut
from tests.formats.support import noise, pixels_of

VALUES = noise((5, 10, 12))


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
def test_nrrd_in_each_encoding(tmp_path, name, encoding):
    directions = [[0, -0.5, 0], [0.3, 0, 0.4], [0, 0, 3]]
    header = {"encoding": encoding, "space": "left-posterior-superior"}
    header |= {"space directions": directions, "space origin": [1, 2, 3]}
    nrrd.write(str(tmp_path / name), VALUES.astype(">u2"), header, index_order="C")
    raster = check(tmp_path / name, VALUES, "zyx")
    assert (raster.scale, raster.placement.corner) == ((3, 0.5, 0.5), (-1, -2, 3))
    assert set(raster.files) == set(map(str, tmp_path.iterdir()))
    cut(max(tmp_path.iterdir()), 9)
    with pytest.raises(InputError, match="cut off"):
        pixels_of(open_raster(tmp_path / name))


@pytest.mark.parametrize(
    ("header", "axes", "scale"),
    [
        ({"spacings": [1, 2, 3]}, "zyx", (3, 2, 1)),
        ({"kinds": ["domain", "domain", "time"], "spacings": [1, 2, 3]}, "tyx", (3, 2, 1)),
        ({"kinds": ["RGB-color", "space", "space"]}, "yxs", (None,) * 3),
        ({"space directions": [[np.nan] * 2, [2, 0], [0, 3]]}, "yxc", (3, 2, None)),
    ],
)
def test_nrrd_kinds_of_axes(tmp_path, header, axes, scale):
    nrrd.write(str(tmp_path / "a.nrrd"), VALUES[..., :3], header, index_order="C")
    assert check(tmp_path / "a.nrrd", VALUES[..., :3], axes).scale == scale


@pytest.mark.parametrize(
    "fields",
    [
        "line skip: 1\nbyte skip: 2\ndata file: s%02d.raw 5 1 -1",
        "byte skip: -1\ndata file: LIST\n" + "\n".join(f"s0{n}.raw" for n in "54321"),
    ],
)
def test_nrrd_with_a_file_for_each_slice(tmp_path, fields):
    for n, plane in enumerate(VALUES):
        (tmp_path / f"s0{5 - n}.raw").write_bytes(b"line\nxx" + plane.astype("<u2").tobytes())
    start = "NRRD0004\ntype: ushort\ndimension: 3\nsizes: 12 10 5\nencoding: raw\nendian: little\n"
    (tmp_path / "a.nhdr").write_text(start + fields)
    check(tmp_path / "a.nhdr", VALUES, "zyx")
    (tmp_path / "s03.raw").unlink()
    with pytest.raises(InputError, match=r"s03\.raw"):
        open_raster(tmp_path / "a.nhdr")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("dtype", "cards"),
    [
        ("uint16", {}),
        ("int32", {}),
        ("int16", {"BSCALE": 0.5, "BZERO": 100, "BLANK": 7}),
        ("uint8", {"BLANK": 7}),
    ],
)
def test_fits_values_are_those_of_astropy(tmp_path, kind, dtype, cards):
    hdu = kind(VALUES.astype(dtype))
    hdu.header.update(cards)
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1])])
    hdus = [fits.PrimaryHDU(), table, hdu, fits.ImageHDU(np.int8(VALUES[0]) - 60, name="ERR")]
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    theirs = fits.getdata(tmp_path / "a.fits", 2, memmap=False)
    assert ("BLANK" in cards) == np.isnan(theirs).any()
    for name in ("a.fits", "a.fits.gz"):
        check(tmp_path / name, theirs.astype(theirs.dtype.newbyteorder("=")), "zyx")
    check(tmp_path / "a.fits", np.int8(VALUES[0]) - 60, "yx", "ERR")


@pytest.mark.filterwarnings("ignore:File may have been truncated")
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_cut_off_fits_is_refused(tmp_path, kind):
    fits.HDUList([fits.PrimaryHDU(), kind(noise((90, 90)))]).writeto(tmp_path / "a.fits")
    cut(tmp_path / "a.fits", 4000)
    with pytest.raises(InputError, match=r"a\.fits.*cut off"):
        open_raster(tmp_path / "a.fits")


@pytest.mark.parametrize("space", ["left-posterior-superior-time", "LPST"])
def test_nrrd_with_time_as_a_coordinate(tmp_path, space):
    header = {"space": space, "space directions": np.diag([1, 2, 3, 4.0])}
    header |= {"space origin": [5, 6, 7, 8], "space units": ["mm", "mm", "mm", "s"]}
    nrrd.write(str(tmp_path / "a.nrrd"), np.stack([VALUES] * 2), header, index_order="C")
    raster = check(tmp_path / "a.nrrd", np.stack([VALUES] * 2), "tzyx")
    assert (raster.scale, raster.units[0]) == ((4, 3, 2, 1), "second")
    assert raster.placement.corner == (-5, -6, 7)
    assert raster.placement.steps == ((0, 0, 3), (0, -2, 0), (-1, 0, 0))


@pytest.mark.parametrize(("step", "origin"), [(1, (7, 6, 5)), (-1, ())])
def test_nrrd_outside_a_patient_keeps_its_origin_or_reports_the_loss(tmp_path, step, origin):
    header = {"space dimension": 3, "space directions": np.diag([step, 2, 3.0])}
    header |= {"space origin": [5, 6, 7]}
    nrrd.write(str(tmp_path / "a.nrrd"), VALUES, header, index_order="C")
    raster = open_raster(tmp_path / "a.nrrd")
    assert (raster.origin, "position in the scanner" in raster.native) == (origin, not origin)


@pytest.mark.parametrize("names", [("SCI", "SCI"), ("CCD1", "CCD2"), ("", "")])
def test_each_detector_of_a_fits_is_an_image(tmp_path, names):
    hdus = [fits.PrimaryHDU()]
    for plane, name in zip(VALUES, names, strict=False):
        hdus += [fits.ImageHDU(plane, name=each) for each in (name, "VAR_RNOISE", "CCD1.DQ")]
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    assert [s.path for s in list_series(tmp_path / "a.fits") if not s.auxiliary] == ["1", "4"]
    assert "Passed over 1 more" in check(tmp_path / "a.fits", VALUES[0], "yx").warnings[0]
    assert not check(tmp_path / "a.fits", VALUES[1], "yx", "4").warnings
