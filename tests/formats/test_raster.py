"""What stays true of a raster when it is cropped, and when two lie in the same place."""

import numpy as np

from nlm_stream.formats.raster import Outline, PerChannel, Placement, Raster, cropped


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
