"""Files from real instruments."""

import numpy as np
import pytest
from distributed import Client

import nlm_stream as nlm
from nlm_stream.formats.registry import is_image, open_raster

SAMPLES = {
    "czi/lls7_tczyx.czi": ("tczyx", (2, 2, 3, 64, 64), (0.144992,) * 3),
    "czi/scenes_mosaic_zstd.czi": ("yx", (122, 295), (1.6, 1.6)),
    "nd2/four_channels.nd2": ("cyx", (4, 256, 256), (0.32339, 0.32339)),
    "lif/tile_scan_tzcyx.lif": ("tzcyx", (2, 3, 2, 64, 64), (6.227615, 3.968254, 3.968254)),
    "lif/xz_scans.lif": ("tcyx", (20, 2, 128, 128), (0.140279, 0.14028)),
    "dicom/ct_ge": ("zyx", (5, 16, 16), (2.5, 0.488281, 0.488281)),
    "dicom/mr_slope_per_slice": ("zyx", (4, 28, 64), (0.5, 4, 6.399959)),
    "dicom/mr_enhanced_philips.dcm": ("zyx", (8, 256, 256), (1.2, 1, 1)),
    "ims/ptk2_czyx.ims": ("tczyx", (1, 4, 32, 256, 256), (0.2, 0.066996, 0.066996)),
    "n5/java_cut_blocks.n5": ("yx", (128, 256), (None, None)),
    "n5/bdv_pyramid.n5": ("zyx", (256, 256, 256), (5, 5, 5)),
    "nrrd/phantom_mr_gzip.nrrd": ("zyx", (13, 67, 82), (3, 0.5, 0.5)),
    "nrrd/projection_microns.nrrd": ("yx", (50, 50), (1.4, 1.4)),
    "fits/l1448_cube.fits": ("zyx", (53, 105, 105), (None,) * 3),
    "fits/m13_rice.fits": ("yx", (300, 300), (None, None)),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_axes_shape_and_voxel_size(data, name):
    axes, shape, voxel = SAMPLES[name]
    raster = open_raster(data / "formats/vendor" / name, 0)
    assert is_image(data / "formats/vendor" / name)
    assert (raster.axes, raster.pixels.shape) == (axes, shape)
    steps = [step for axis, step in zip(axes, raster.scale, strict=True) if axis in "zyx"]
    assert steps == pytest.approx(voxel, abs=1e-5)


def test_another_process_reads_each_format(data, tmp_path):
    smallest = ["mosaic", "four_", "tile_scan", "ct_ge", "java", "phantom", "rice"]
    options = {"processes": True, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=2, **options) as client:
        for name in (name for name in SAMPLES if any(part in name for part in smallest)):
            source, output = data / "formats/vendor" / name, tmp_path / f"{name[:3]}.zarr"
            nlm.denoise_file(source, output, "classic", sigma=0, series=0, tile=48, client=client)
            expected = nlm.open_image(source, series=0).data.compute(scheduler="sync")
            result = nlm.open_image(output).data.compute(scheduler="sync")
            np.testing.assert_array_equal(result, expected, name, strict=True)
