"""What the standard says of a frame's place, its volume, its time and its values."""

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.pixels import apply_modality_lut, convert_color_space

import nlm_stream as nlm
from nlm_stream.formats.registry import open_raster
from nlm_stream.geometry.regions import whole
from tests.formats.dicom.test_dicom import ENCODERS, VALUES, image, item
from tests.formats.files import check, cut
from tests.formats.support import noise, pixels_of, save

LEVEL, LEANING = [1, 0, 0, 0, 1, 0], [1, 0, 0, 0, 0.8, -0.6]
VOLUMES = noise((3, 4, 10, 12), "int16")


def at(z, orientation=LEVEL):
    place = {"ImagePositionPatient": [20, -30, z], "ImageOrientationPatient": orientation}
    return place | {"PixelSpacing": [0.5, 0.25]}


def write(folder, *datasets):
    for number, dataset in enumerate(datasets):
        dataset.save_as(folder / f"{number:02}.dcm", enforce_file_format=True)
    return folder


def compressed(dataset, syntax, streams):
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.PixelData = pydicom.encaps.encapsulate(list(map(bytes, streams)))
    return dataset


def as_nifti(folder):
    output = save(open_raster(folder), str(folder / "a.nii"))
    return nibabel.load(folder / "a.nii"), " ".join(output.warnings)


@pytest.mark.parametrize("heights", [[0, 5, 10, 15], [0, 5, 10, 20]])
@pytest.mark.parametrize("orientation", [LEVEL, LEANING])
def test_leaning_and_uneven_slices_keep_their_place(tmp_path, heights, orientation):
    write(tmp_path, *(image(v, **at(z, orientation)) for v, z in zip(VALUES, heights, strict=True)))
    assert open_raster(tmp_path).scale[0] == pytest.approx(5 * orientation[4])
    result, _ = as_nifti(tmp_path)
    place = np.add([20 + 8 * 0.25, -30, 10], np.multiply(orientation[3:], 6 * 0.5))
    np.testing.assert_allclose(result.affine @ [8, 6, 2, 1], [*place * [-1, -1, 1], 1], atol=1e-4)
    assert bool(result.header["qform_code"]) == (orientation is LEVEL)


@pytest.mark.parametrize("stated", [at(0), {"ImageOrientationPatient": LEVEL}])
def test_no_orientation_is_made_up_for_frames_without_positions(tmp_path, stated):
    result, warnings = as_nifti(write(tmp_path, image(VALUES, SliceThickness=2, **stated)))
    assert not result.header["sform_code"] and "position in the scanner" in warnings
    assert result.header.get_zooms()[2] == 2


def mark_privately(dataset, volume):
    block = dataset.private_block(0x2005, "Philips MR Imaging DD 005", create=True)
    block.add_new(0x13, "IS", volume + 1)


MARKS = {
    "b-value": lambda dataset, v: dataset.update({"DiffusionBValue": 500.0 * v}),
    "gradient": lambda d, v: d.update({"DiffusionGradientOrientation": np.eye(3)[v].tolist()}),
    "echo": lambda dataset, v: dataset.update({"EchoTime": 5 + v}),
    "inversion": lambda dataset, v: dataset.update({"InversionTime": 100 * v}),
    "clock": lambda dataset, v: dataset.update({"AcquisitionTime": f"1015{3 * v:02}"}),
    "private": mark_privately,
}


@pytest.mark.parametrize("mark", MARKS)
def test_volumes_are_whole_whatever_the_instance_numbers(tmp_path, mark):
    datasets = []
    for number, (z, n) in enumerate(np.ndindex(4, 3)):
        volume = (n + z) % 3
        datasets.append(image(VOLUMES[volume, z], InstanceNumber=number, **at(z)))
        MARKS[mark](datasets[-1], volume)
    raster = check(write(tmp_path, *datasets), VOLUMES, "tzyx")
    assert ("order of the volumes" in str(raster.warnings)) == (mark != "clock")


def test_volumes_keep_the_order_in_which_they_were_taken(tmp_path):
    """A gradient that is corrected slice by slice tells nothing, and a b-value may repeat."""
    datasets = [
        image(VOLUMES[v, z], InstanceNumber=4 * v + z, DiffusionBValue=b, **at(z))
        for v, b in enumerate([1000.0, 0.0, 1000.0])
        for z in range(4)
    ]
    for dataset, flaw in zip(datasets, noise(12, float) / 1e6, strict=True):
        dataset.DiffusionGradientOrientation = [1 - flaw, 0, 0]
    assert not check(write(tmp_path, *datasets), VOLUMES, "tzyx").warnings


@pytest.mark.parametrize("indexed", [True, False])
def test_enhanced_frames_may_be_stored_in_any_order(tmp_path, indexed):
    stored = [((n + z) % 3, z) for z, n in np.ndindex(4, 3)]
    own = [item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])]) for _, z in stored]
    for groups, (volume, z) in zip(own, stored, strict=True):
        if indexed:
            groups.FrameContentSequence = [item(DimensionIndexValues=[z + 1, volume + 1])]
        else:
            direction = item(DiffusionGradientOrientation=np.eye(3)[volume].tolist())
            groups.MRDiffusionSequence = [item(DiffusionGradientDirectionSequence=[direction])]
    frames = np.stack([VOLUMES[index] for index in stored])
    check(write(tmp_path, image(frames, PerFrameFunctionalGroupsSequence=own)), VOLUMES, "tzyx")


def test_the_time_slots_of_a_gated_spect_are_no_slices(tmp_path):
    vectors = {"SliceVector": [1, 2, 3, 4] * 3, "SpacingBetweenSlices": 6}
    write(tmp_path, image(VOLUMES.reshape(12, 10, 12), **vectors))
    assert check(tmp_path, VOLUMES, "tzyx").scale[1] == 6


@pytest.mark.parametrize(
    ("stated", "seconds"),
    [
        (lambda t: {"ScanningSequence": ["GR", "EP"], "RepetitionTime": 800}, 0.8),
        (lambda t: {"RepetitionTime": 4, "AcquisitionTime": f"10{15 + 2 * t}00"}, 120),
        (lambda t: {"AcquisitionDateTime": f"2020010{1 + t}235959.5"}, 86400),
        (lambda t: {"RepetitionTime": 4, "TriggerTime": 10 + 35 * t}, 0.035),
        (lambda t: {"FrameReferenceTime": 1000 * 10**t}, None),
        (lambda t: {"RepetitionTime": 4}, None),
    ],
)
def test_the_time_step_is_kept_or_its_loss_reported(tmp_path, stated, seconds):
    places = np.ndindex(3, 4)
    write(tmp_path, *(image(VOLUMES[t, z], **at(z), **stated(t)) for t, z in places))
    result, warnings = as_nifti(tmp_path)
    assert result.header.get_zooms()[3] == pytest.approx(seconds or 1)
    assert ("time step" in warnings) == (seconds is None)


def test_the_steps_of_an_ultrasound_cine(tmp_path):
    region = item(PhysicalUnitsXDirection=3, PhysicalUnitsYDirection=3)
    region.PhysicalDeltaX, region.PhysicalDeltaY = 0.02, 0.03
    stated = {"SequenceOfUltrasoundRegions": [region], "FrameTimeVector": [0, 20, 20, 20]}
    assert check(write(tmp_path, image(VALUES, **stated)), VALUES, "tyx").scale == (0.02, 0.3, 0.2)


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
def test_a_modality_lookup_table_gives_what_pydicom_does(tmp_path, syntax):
    table = item()
    table.add_new("LUTDescriptor", "SS", [80, -30, 16])
    table.add_new("LUTData", "OW", (np.arange(80, dtype="<u2") ** 2 * 9).tobytes())
    dataset = image(VALUES[0], ModalityLUTSequence=[table])
    dataset.file_meta.TransferSyntaxUID = syntax
    check(write(tmp_path, dataset), apply_modality_lut(VALUES[0], dataset), "yx")


def test_a_dose_is_scaled_and_a_further_mapping_is_reported(tmp_path):
    mapping = item(RealWorldValueSlope=3.0, RealWorldValueIntercept=0.0)
    write(tmp_path, image(VALUES[0], DoseGridScaling=0.01, RealWorldValueMappingSequence=[mapping]))
    assert "real world value mapping" in check(tmp_path, VALUES[0] * 0.01, "yx").warnings[0]


@pytest.mark.parametrize(("value", "limit", "slopes"), [(-9, -40, [1, 1]), (7, None, [1, 2])])
def test_padding_that_is_no_single_value_is_masked(tmp_path, value, limit, slopes):
    datasets = [image(VALUES[z], RescaleSlope=slope, **at(z)) for z, slope in enumerate(slopes)]
    for dataset in datasets:
        dataset.add_new("PixelPaddingValue", "SS", value)
        dataset.add_new("PixelPaddingRangeLimit", "SS", limit)
    raster = open_raster(write(tmp_path, *datasets))
    padding = np.isin(VALUES[:2], range(limit or value, value + 1))
    assert padding.any() and raster.nodata is None
    np.testing.assert_array_equal(raster.valid[whole(padding.shape)], ~padding)


def jpeg(values, **options):
    return imagecodecs.jpeg8_encode(values, 100, subsampling="444", **options)


def lossless(values):
    return imagecodecs.jpeg8_encode(values, lossless=True, colorspace="RGB", outcolorspace="RGB")


@pytest.mark.parametrize("colours", ["RGB", "YBR_FULL"])
@pytest.mark.parametrize(
    "syntax", [uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless, uid.JPEGBaseline8Bit]
)
def test_colours_come_as_rgb(tmp_path, syntax, colours):
    rgb = noise((16, 16, 3), "uint8") // 4 + np.uint8([180, 90, 20])
    stored = convert_color_space(rgb, "RGB", colours)
    if syntax == uid.JPEGBaseline8Bit:
        stream = jpeg(rgb, outcolorspace="RGB") if colours == "RGB" else jpeg(rgb)
    else:
        stream = (lossless if syntax == uid.JPEGLosslessSV1 else ENCODERS[syntax])(stored)
    dataset = item(SOPClassUID=uid.SecondaryCaptureImageStorage)
    dataset.set_pixel_data(rgb, colours, 8)
    found = pixels_of(open_raster(write(tmp_path, compressed(dataset, syntax, [stream]))))
    np.testing.assert_allclose(found.astype(int), rgb, atol=4)


@pytest.mark.parametrize("syntax", ENCODERS)
def test_a_compressed_frame_that_is_short_is_never_filled_in(tmp_path, syntax):
    values = noise((2, 32, 32))
    first, last = (bytes(ENCODERS[syntax](plane)) for plane in values)
    flawed = [[first], [first[:400], last]]
    if syntax == uid.JPEGLosslessSV1:
        flawed += [[first[:400] + first[-2:], last], [first[:400] + first[-2:] + first[402:], last]]
    for streams in flawed:
        write(tmp_path, compressed(image(values), syntax, streams))
        with pytest.raises(nlm.InputError, match=r"00\.dcm.*(lacks some|no end|ends before)"):
            pixels_of(open_raster(tmp_path))
    check(write(tmp_path, compressed(image(values), syntax, [first, last])), values, "tyx")
    cut(tmp_path / "00.dcm", 100)
    with pytest.raises(nlm.InputError, match="is cut off"):
        open_raster(tmp_path)


def test_a_mid_grey_end_is_no_damage(tmp_path):
    values = np.where(np.arange(32)[:, None] < 20, noise((32, 32)), 2048).astype("uint16")
    streams = [ENCODERS[uid.JPEGLosslessSV1](values)]
    check(write(tmp_path, compressed(image(values), uid.JPEGLosslessSV1, streams)), values, "yx")


def test_pixels_must_be_of_the_stated_size(tmp_path):
    dataset = image(VALUES, DataSetTrailingPadding=bytes(1000))
    dataset.NumberOfFrames = 3
    assert "240 more bytes" in open_raster(write(tmp_path, dataset)).warnings[0]
    dataset.NumberOfFrames = 5
    with pytest.raises(nlm.InputError, match="do not fit the size"):
        open_raster(write(tmp_path, dataset))
