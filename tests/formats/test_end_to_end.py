"""Every public file, and every pairing of formats, through `denoise_file`."""

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tensorstore
import tifffile
import yaozarrs
import zarr
from PIL import Image

import nlm_stream as nlm
from nlm_stream.formats.metadata.units import convert
from nlm_stream.formats.registry import open_raster
from tests.formats.support import noise, pixels_of, raster_of, save

REFUSED = {
    "bilevel_miniswhite.tif": "bilevel",
    "palette8.tif": "palette",
    "ome_multiseries.ome.tif": "--series",
    "pages_of_mixed_type.tif": "--series",
    "ome_v05_two_series.ome.zarr": "--series",
    "k11-18014-pcompPanda.h5": "no image",
}
DATASETS = {
    "tooth.h5": "exchange/data",
    "k11-18014.nxs": "entry/imaging/data",
    "k11-18014-imaging.h5": "entry/detector/detector",
    "areadetector_nexus.hdf5": "entry/data/data",
}
SOURCES = [
    "classic/*",
    "colour/*",
    "real/fluorescence/fmd/*",
    "real/ct/**/*.h5",
    "real/ct/**/*.nxs",
    "real/ct/bone_slices",
    "real/[me]*/*",
    "formats/other/*",
    "formats/tiff/*.*",
    "formats/tiff/ome_multifile/*Z1*",
    "formats/zarr/*",
]


def read_independently(path):
    if path.suffix == ".png":
        return np.asarray(Image.open(path))
    if path.name.endswith(".nii.gz"):
        return np.asarray(nibabel.load(path).dataobj)
    if path.name in DATASETS:
        with h5py.File(path) as file:
            return file[DATASETS[path.name]][()]
    if path.suffix == ".n5":
        store = tensorstore.open({"driver": "n5", "kvstore": f"file://{path}/gzip"}).result()
        return store.read().result().T
    if path.is_file():
        return tifffile.imread(path)
    if slices := sorted(path.glob("*.tif*")):
        return np.stack([tifffile.imread(each) for each in slices])
    documents = sorted([*path.rglob(".zarray"), *path.rglob("zarr.json")])
    full = next(each for each in documents if '"shape"' in each.read_text())
    return zarr.open_array(full.parent, mode="r")[...]


@pytest.mark.filterwarnings("ignore:Found an empty list of filters")
@pytest.mark.parametrize("pattern", SOURCES)
def test_every_public_image_is_copied_exactly_or_refused_with_its_cause(data, tmp_path, pattern):
    sources = sorted(data.glob(pattern))
    assert sources
    for source in sources:
        output = tmp_path / f"{source.name}.copy.zarr"
        if source.name in REFUSED:
            with pytest.raises(nlm.InputError, match=f"(?i){REFUSED[source.name]}"):
                nlm.denoise_file(source, output, "classic", sigma=0)
            continue
        nlm.denoise_file(source, output, "classic", sigma=0, workers=1)
        copy, original = zarr.open_array(output)[...], read_independently(source)
        assert copy.dtype == original.dtype.newbyteorder("="), source
        np.testing.assert_array_equal(copy.squeeze(), original.squeeze(), str(source))


VALUES = noise((5, 20, 24))
VOXEL = {"z": 0.3, "y": 0.2, "x": 0.1}


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """The same volume in each format, written by other software where there is any."""
    folder = tmp_path_factory.mktemp("calibrated")
    imagej = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite(folder / "in.tif", VALUES, imagej=True, resolution=(10, 5), metadata=imagej)
    sizes = {f"PhysicalSize{axis.upper()}": size for axis, size in VOXEL.items()}
    tifffile.imwrite(folder / "in.ome.tif", VALUES, metadata={"axes": "ZYX", **sizes})
    image = nibabel.Nifti1Image(VALUES.T, np.diag([0.1, 0.2, 0.3, 1]))
    image.header.set_xyzt_units("micron")
    image.to_filename(folder / "in.nii.gz")
    mrcfile.write(folder / "in.mrc", VALUES, voxel_size=(1000, 2000, 3000))
    with h5py.File(folder / "in.h5", "w") as file:
        file.create_dataset("raw", data=VALUES).attrs["element_size_um"] = [0.3, 0.2, 0.1]
    raster = raster_of(VALUES, "zyx", scale=(300, 200, 100), units=("nanometer",) * 3)
    for name in ("in.zarr", "in.ome.zarr"):
        save(raster, folder / name)
    return folder


@pytest.mark.parametrize("output", [".zarr", ".ome.zarr", ".tif", ".ome.tif", ".nii", ".mrc", ""])
@pytest.mark.parametrize(
    "source", [".zarr", ".ome.zarr", ".tif", ".ome.tif", ".nii.gz", ".mrc", ".h5"]
)
def test_voxels_survive_each_pairing_of_formats(calibrated, tmp_path, source, output):
    path = tmp_path / f"out{output}"
    report = nlm.denoise_file(calibrated / f"in{source}", path, "classic", sigma=0, workers=1)
    raster = open_raster(path)
    axes = raster.axes.replace("?", "z")
    np.testing.assert_array_equal(pixels_of(raster).transpose(*map(axes.index, "zyx")), VALUES)
    sizes = zip(axes, raster.scale, raster.units, strict=True)
    voxel = {axis: convert(size, unit, "micrometer") for axis, size, unit in sizes}
    assert voxel == pytest.approx(VOXEL) or (not output and "voxel" in " ".join(report.warnings))


@pytest.mark.parametrize("output", [".zarr", ".ome.zarr", ".tif", ".ome.tif", ".nii", ".mrc", ""])
def test_channel_names_and_nodata_survive_or_their_loss_is_reported(tmp_path, output):
    names = ('<a&b>"', "µ")
    source = raster_of(noise((2, 20, 24)), "cyx", channel_names=names, nodata=7)
    save(source, tmp_path / "in.ome.zarr")
    path = tmp_path / f"out{output}"
    said = " ".join(nlm.denoise_file(tmp_path / "in.ome.zarr", path, "classic", sigma=0).warnings)
    assert (open_raster(path).channel_names == names) != ("channel names" in said)
    assert (open_raster(path).nodata == 7) != ("nodata" in said)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_blob_keeps_its_position_in_a_pyramid(tmp_path, zarr_format):
    volume = np.zeros((33, 129, 255), "float32")
    volume[10:14, 61:70, 101:112] = volume[:, -1, -1] = 100
    save(raster_of(volume, "zyx", scale=(3, 0.5, 0.5)), tmp_path / "in.zarr", default_side=128)
    path = tmp_path / "out.ome.zarr"
    options = {"sigma": 0, "levels": 3, "zarr_format": zarr_format}
    nlm.denoise_file(tmp_path / "in.zarr", path, "classic", **options)
    yaozarrs.validate_zarr_store(path)
    group = zarr.open_group(path)
    for dataset in group.attrs.get("ome", group.attrs)["multiscales"][0]["datasets"]:
        level = group[dataset["path"]][...]
        assert level[:, -1, -1].all()
        blob = level[:, :-1, :-1]
        centre = (np.indices(blob.shape) * blob).sum(axis=(1, 2, 3)) / blob.sum()
        scale, shift = (step[step["type"]] for step in dataset["coordinateTransformations"])
        np.testing.assert_allclose(centre * scale + shift, (34.5, 32.5, 53), atol=0.1)
