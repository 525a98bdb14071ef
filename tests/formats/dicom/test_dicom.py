import shutil

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import Dataset, uid

import nlm_stream as nlm
from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.files import check, cut
from tests.formats.support import noise

VALUES = noise((4, 10, 12), "int16") - 60
SAGITTAL = [0, 1, 0, 0, 0, -1]
"""Its normal points along -x."""


def item(**attributes):
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def image(values, **attributes):
    usual = {"SOPClassUID": uid.CTImageStorage, "SeriesInstanceUID": "1.2.3"}
    dataset = item(**usual | attributes)
    dataset.set_pixel_data(values, "MONOCHROME2", 12)
    return dataset


def write_slices(folder, values=VALUES, prefix="IM", **attributes):
    """Names and numbers run against the positions."""
    folder.mkdir(exist_ok=True, parents=True)
    for n, plane in enumerate(values):
        place = {"ImagePositionPatient": [7 - 2.5 * n, 3, 4], "ImageOrientationPatient": SAGITTAL}
        stated = {"PixelSpacing": [0.5, 0.25], "SliceThickness": 9, "InstanceNumber": 9 - n}
        dataset = image(plane, **place | stated | attributes)
        dataset.save_as(folder / f"{prefix}{9 - n}", enforce_file_format=True)
    return folder


def test_a_folder_ascends_along_the_normal_and_keeps_its_place_in_nifti(tmp_path):
    folder = write_slices(tmp_path / "ct", RescaleSlope=2, RescaleIntercept=-1024)
    shutil.copy(folder / "IM8", folder / "IM8 copy")
    (folder / "notes.txt").write_text("notes")
    index = item(SOPClassUID=uid.BasicTextSRStorage, SOPInstanceUID="1.2")
    index.save_as(folder / "report", implicit_vr=True, enforce_file_format=True)
    for source in (folder, folder / "IM*", tmp_path):
        raster = check(source, np.float32(VALUES * 2 - 1024), "zyx")
    assert (raster.scale, set(raster.units)) == ((2.5, 0.5, 0.25), {"millimeter"})
    assert not raster.warnings
    nlm.denoise_file(folder, tmp_path / "a.nii", "classic", sigma=0)
    corner = nibabel.load(tmp_path / "a.nii").affine @ [4, 2, 1, 1]
    assert corner[:3].tolist() == [-(7 - 2.5), -(3 + 4 * 0.25), 4 - 2 * 0.5]


def test_series_scouts_and_time_points_are_told_apart(tmp_path):
    for t in range(2):
        write_slices(tmp_path, VALUES + t, "ba"[t], SeriesNumber=2, AcquisitionNumber=t)
    write_slices(tmp_path, VALUES[:1], "scout", SeriesNumber=1, ImageType=["A", "B", "LOCALIZER"])
    check(tmp_path, np.stack([VALUES, VALUES + 1]), "tzyx")
    stated = {"SeriesInstanceUID": "1.2.4", "SeriesNumber": 3, "SeriesDescription": "T1"}
    write_slices(tmp_path, VALUES[:3], "other", **stated)
    with pytest.raises(nlm.InputError, match=r"(?s)2 images.*3 T1"):
        open_raster(tmp_path)
    check(tmp_path, VALUES[:3], "zyx", "3 T1")


def test_missing_and_cut_off_slices_are_reported(tmp_path):
    folder = write_slices(tmp_path / "ct", noise((6, 10, 12), "int16"))
    bare = pydicom.dcmread(folder / "IM7")
    del bare.PixelData
    bare.save_as(folder / "IM7")
    gap, passed_over = open_raster(folder).warnings
    assert "from 2.5 to 5 mm apart" in gap and "IM7" in passed_over
    for lost in (5, 248):  # In the pixels, and then in the header.
        cut(folder / "IM4", lost)
        with pytest.raises(nlm.InputError, match=r"IM4.*cut off"):
            open_raster(folder)
    folder = write_slices(write_slices(tmp_path / "mr"), VALUES[:3], "later")
    with pytest.raises(nlm.InputError, match=r"2 frames at some positions.*IM6"):
        open_raster(folder)


def test_enhanced_frames_have_their_own_positions_and_slopes(tmp_path):
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=SAGITTAL)],
        PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.25])],
    )
    own = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[1.5 * (n // 2), 0, 0])],
            FrameContentSequence=[item(TemporalPositionIndex=2 - n % 2)],
            PixelValueTransformationSequence=[item(RescaleSlope=n + 0.1, RescaleIntercept=n)],
        )
        for n in range(4)
    ]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": own}
    image(VALUES, **groups).save_as(tmp_path / "a.dcm", enforce_file_format=True)
    real = np.array([VALUES[n] * (n + 0.1) + n for n in range(4)])
    assert check(tmp_path / "a.dcm", real[[[3, 1], [2, 0]]], "tzyx").scale[1:] == (1.5, 0.5, 0.25)


ENCODERS = {
    uid.JPEGLosslessSV1: lambda plane: imagecodecs.ljpeg_encode(plane, bitspersample=12),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda plane: imagecodecs.jpeg2k_encode(plane, codecformat="j2k"),
}


@pytest.mark.parametrize(
    "syntax",
    [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless, *ENCODERS],
)
def test_a_signed_cine_in_each_transfer_syntax(tmp_path, syntax):
    dataset = image(VALUES, FrameTime=40, PixelPaddingValue=-60)
    if syntax == uid.RLELossless:
        dataset.compress(syntax, encoding_plugin="pydicom")
    elif syntax in ENCODERS:
        frames = [ENCODERS[syntax](plane.view("uint16") & 0xFFF) for plane in VALUES]
        dataset.PixelData = pydicom.encaps.encapsulate(frames)
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(tmp_path / "cine", enforce_file_format=True)
    raster = check(tmp_path / "cine", VALUES, "tyx")
    assert (raster.scale[0], raster.nodata, len(list_series(tmp_path))) == (0.04, -60, 1)
