"""Whatever the damage, a file is read or quickly refused by name."""

import re
import struct
import zlib

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate

from nlm_stream.errors import InputError
from nlm_stream.formats.registry import open_raster
from tests.formats.dicom.test_dicom import ENCODERS, image, item
from tests.formats.files import instrument_tiff
from tests.formats.support import noise, pixels_of
from tests.formats.test_czi import planes, write_czi
from tests.formats.test_lif import write_lif
from tests.formats.test_nd2 import write_nd2
from tests.formats.tiff.test_tiff_damage import FILES, VOLUME
from tests.fuzzing import capped, fuzz

MAP_TAGS = [
    (33550, "d", 3, (30, 30, 0), True),
    (33922, "d", 6, (0, 0, 0, 5, 9, 0), True),
    (34735, "H", 8, (1, 1, 0, 1, 3076, 0, 1, 9001), True),
    (42113, "s", 0, "-3.40282e+38", True),
]
SCAN = "SI.hStackManager.numSlices = 2\nSI.hStackManager.framesPerSlice = 2000000000\n"


def write_nifti(kind):
    def write(path):
        image = kind(VOLUME, np.eye(4))
        image.set_qform(np.eye(4), 1)
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"scanner"))
        image.to_filename(path)

    return write


def write_palette(path):
    picture = Image.fromarray(VOLUME[0])
    picture.putpalette(np.outer(range(256), (0, 1, 0)).astype("uint8").tobytes())
    picture.save(path, dpi=(5000, 5000), transparency=3)


def write_dicom(syntax):
    def write(path):
        frames = noise((3, 12, 16))
        own = [item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])]) for z in range(3)]
        dataset = image(frames, PerFrameFunctionalGroupsSequence=own, PixelPaddingValue=0)
        dataset.SOPInstanceUID = "1.2"
        if syntax == uid.RLELossless:
            dataset.compress(syntax, encoding_plugin="pydicom", generate_instance_uid=False)
        elif syntax in ENCODERS:
            dataset.PixelData = encapsulate([bytes(ENCODERS[syntax](each)) for each in frames])
        dataset.file_meta.TransferSyntaxUID = syntax
        dataset.save_as(path, enforce_file_format=True)

    return write


def write_hdf5(path, **options):
    """Its texts are of fixed length, since HDF5 may never return from a damaged heap of others."""
    with h5py.File(path, "w", **options) as file:
        data = file.create_dataset("a/data", data=VOLUME, chunks=(2, 24, 20), compression="gzip")
        data.attrs.update(axes=np.bytes_("z:y:x"), element_size_um=[3, 2, 1], scale_factor=2)


SYNTAXES = {"plain": uid.ImplicitVRLittleEndian, "deflated": uid.DeflatedExplicitVRLittleEndian}
SYNTAXES |= {each.keyword: each for each in (uid.RLELossless, *ENCODERS)}
WRITERS = FILES | {
    **{f"{name}.dcm": write_dicom(syntax) for name, syntax in SYNTAXES.items()},
    "plain.nd2": lambda path: write_nd2(path, noise((2, 4, 8, 2, 1))),
    "packed.nd2": lambda path: write_nd2(path, noise((2, 4, 8, 1, 3)), lossless=True),
    "plain.czi": lambda path: write_czi(path, planes(noise((2, 4, 8)), "Z")),
    "zstd.czi": lambda path: write_czi(path, planes(noise((2, 4, 8)), "Z"), 6),
    "xr.czi": lambda path: write_czi(path, planes(noise((2, 16, 16)), "Z"), 4),
    "a.lif": lambda path: write_lif(path, (noise((2, 2, 2, 4, 8)), "mzcyx")),
    "old.h5": write_hdf5,
    "new.h5": lambda path: write_hdf5(path, libver="latest"),
    "map.tif": lambda path: tifffile.imwrite(
        path, noise((24, 40), "float32"), compression="lerc", extratags=MAP_TAGS, metadata=None
    ),
    "scanimage.tif": lambda path: instrument_tiff(path, noise((6, 4, 5)), {305: SCAN}),
    "palette.png": write_palette,
    "a.bmp": write_palette,
    "one.nii": write_nifti(nibabel.Nifti1Image),
    "two.nii": write_nifti(nibabel.Nifti2Image),
    "a.mrc": lambda path: mrcfile.new(path, VOLUME.astype("int16")).close(),
    "a.npy": lambda path: np.save(path, VOLUME),
}


def with_checksums(content):
    """A PNG file whose damage gets past them."""
    data, at = bytearray(content), 8
    while (end := at + 8 + int.from_bytes(data[at : at + 4])) + 4 <= len(data):
        struct.pack_into(">I", data, end, zlib.crc32(data[at + 4 : end]))
        at = end + 4
    return bytes(data)


def headers(path):
    """The bytes that are not pixels."""
    if path.suffix in (".dcm", ".nd2", ".czi", ".lif", ".h5"):
        # These have headers all over, between long runs of zeros.
        return [range(*part.span()) for part in re.finditer(rb"[^\0]+\0{,3}", path.read_bytes())]
    if path.suffix != ".tif":
        return [range(130), range(min(560, path.stat().st_size))]
    with tifffile.TiffFile(path) as tiff:
        pages = [tiff.pages[0], tiff.pages[-1].aspage()]
        values = [(tag.valueoffset, tag.valuebytecount) for page in pages for tag in page.tags]
        directories = [(page.offset, 6 + 12 * len(page.tags)) for page in pages]
    return [range(start, start + length) for start, length in values + 8 * directories]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_damage_is_refused_by_name_or_passes_for_another_image(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)

    def read():
        try:
            raster = open_raster(path, 0 if name == "a.lif" else None)
            # A size that is only too large is the engine's to refuse, by its memory forecast.
            if np.prod(raster.pixels.shape, dtype=float) < 1e7:
                assert pixels_of(raster).shape == raster.pixels.shape
        except InputError as error:
            assert name in str(error)
            raise

    mend = with_checksums if name.endswith(".png") else bytes
    assert fuzz(path, read, rounds=30, hot=headers(path), mend=mend)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    "description",
    [
        "ImageJ=1.54f\nimages=2000000000\nslices=2000000000\n",
        '{"shape": [2000000000, 24, 40]}',
        '<OME><Image><Pixels DimensionOrder="XYZCT" SizeX="40" SizeY="24" SizeZ="5" SizeC="1" '
        'SizeT="400000000"><TiffData/></Pixels></Image></OME>',
    ],
    ids=["imagej", "tifffile", "ome"],
)
def test_billions_of_planes_that_are_only_described(tmp_path, description, compression):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, VOLUME, description=description, metadata=None, compression=compression)
    with capped():
        try:
            told = open_raster(path).warnings[0]
        except InputError as error:
            told = str(error)
    assert re.search("does not fit its pages|planes that it describes|is cut off", told)
