"""What stays true of a raster when it is cropped, and when two lie in the same place."""

import numpy as np
import pytest

from nlm_stream.formats.raster import Outline, PerChannel, Placement, Raster, cropped
from nlm_stream.formats.registry import open_raster
from tests.formats.files import part_of
from tests.formats.support import noise, raster_of, save


def test_a_crop_keeps_its_position_and_its_own_channels():
    raster = Raster(
        Outline((6, 3, 40, 50), np.dtype("uint8")),
        "tcyx",
        (None, None, 0.5, 0.25),
        (None, None, "micrometer", "micrometer"),
        channel_names=("a", "b", "c"),
        native={"colours": PerChannel("rgb"), "other": (1, 2, 3)},
        origin=(0, 0, 100, 0),
        copied=(0, 3, 5),
    )
    part = cropped(cropped(raster, np.s_[2:5, 1:, 4:, 8:]), np.s_[:, :, 6:30, :])
    assert part.pixels.shape == (3, 2, 24, 42)
    assert (part.start, part.origin) == ((2, 1, 10, 8), (2, 0, 105, 2))
    assert (part.channel_names, part.copied) == (("b", "c"), (1,))
    assert part.native == {"colours": ("g", "b"), "other": (1, 2, 3)}


def test_placements_contradict_when_mirrored_or_moved_but_not_when_rounded():
    here = Placement("NIfTI", (0, 0), ((2, 0), (0, 2)))
    assert here.contradicts(Placement("NIfTI", (0, 0), ((-2, 0), (0, 2))))
    assert here.contradicts(Placement("NIfTI", (0, 2), here.steps))
    assert not here.contradicts(Placement("NIfTI", (1e-4, 0), ((2.000001, 0), (0, 2))))
    assert not here.contradicts(Placement("MRC", (9, 9), here.steps))


@pytest.mark.parametrize("name", ["a.nii", "a.mrc", "a.ome.zarr", "a.tif", "a.h5"])
def test_the_origin_of_a_region_is_read_back(tmp_path, name):
    raster = raster_of(noise((4, 6, 8)), "zyx", scale=(4, 2, 1), units=("micrometer",) * 3)
    save(part_of(raster, np.s_[1:3, 3:6, 5:8]), str(tmp_path / name))
    found = open_raster(tmp_path / name)
    first = dict(zip(found.axes, np.divide(found.origin, found.scale), strict=True))
    assert first == pytest.approx({"z": 1, "y": 3, "x": 5})
