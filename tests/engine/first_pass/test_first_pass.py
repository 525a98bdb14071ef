import math
import operator

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import nlm_stream as nlm
from nlm_stream.engine.first_pass.sampling import SampleGrid, first_sample
from nlm_stream.engine.first_pass.survey import FirstPass
from nlm_stream.engine.request import Request
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.blocks import Statistic
from nlm_stream.geometry.regions import extent
from tests.engine.support import CLASSIC, noisy


def blocks_read(image, axes, sample=None, enough=True, **options):
    """The frame, the corner and the sum of each block, in the order in which they are merged."""
    request = Request(image, CLASSIC, {"axes": axes, **options})
    statistic = Statistic(
        lambda block: [(block.frame, block.origin, block.core.size, int(block.values.sum()))],
        operator.add,
        list,
        lambda part: enough,
        halo=(0, 2, 2),
    )
    return FirstPass(request.source, request.threads(), sample, 0)(statistic)


@given(st.lists(st.integers(2, 700), min_size=3, max_size=3), st.floats(0.001, 1))
def test_a_sample_has_as_many_different_blocks_as_asked(shape, fraction):
    grid = SampleGrid.small(Layout((3, *shape), "tzyx"), 0)
    count = math.ceil(fraction * min(grid.total, 2000))
    indices = list(grid.spread(count))
    assert indices == sorted(set(indices)) and len(indices) == count
    assert (np.array(indices) < grid.counts).all()


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((10**5, 10**5), "yx"),
        ((4096,) * 3, "zyx"),
        ((9, 3000, 3000), "zyx"),
        ((5000, 2048, 2048), "tyx"),
    ],
)
def test_the_default_sample_is_small_and_reaches_every_part(shape, axes):
    grid, count = first_sample(Layout(shape, axes), 0, None)
    regions = [grid.region(index) for index in grid.spread(count)]
    assert 0.9e6 < sum(math.prod(extent(region)) for region in regions) < 2.1e6
    for axis in np.flatnonzero(np.array(shape) > 100):
        thirds = np.bincount([3 * region[axis].start // shape[axis] for region in regions])
        assert len(thirds) == 3 and thirds.min() >= count // 6


@pytest.mark.parametrize("sample", [None, 0.1, 1])
def test_blocks_and_their_order_do_not_depend_on_storage_or_workers(sample):
    image = np.random.default_rng(0).integers(0, 255, (70, 130, 270), "uint8")
    expected = blocks_read(image, "tyx", sample, workers=1)
    for form in da.from_array(image, (9, 100, 100)), zarr.array(image, chunks=(30, 50, 270)):
        assert blocks_read(form, "tyx", sample, workers=3) == expected
    share = sum(size for _, _, size, _ in expected) / image.size
    assert share == pytest.approx(sample or 2**20 / image.size, rel=0.1)
    assert sample != 1 or share == 1


@pytest.mark.parametrize("hidden_by", ["mask", "nan", "zeros"])
def test_a_small_usable_region_is_found(hidden_by):
    image = np.full((3000, 3000), np.nan if hidden_by == "nan" else 0, "float32")
    image[2300:2390, 30:120] = noisy((90, 90))
    model = nlm.fit(image, CLASSIC, mask=image > 0 if hidden_by == "mask" else None)
    assert model.sigma[0] == pytest.approx(10, rel=0.15)


def test_work_is_bounded_when_there_is_never_enough():
    image = np.broadcast_to(np.arange(20_000, dtype="uint16"), (20_000, 20_000))
    assert sum(size for _, _, size, _ in blocks_read(image, "yx", enough=False)) < 6e6


def test_finding_no_noise_is_reported(tmp_path):
    report = nlm.denoise_file(np.zeros((50, 50)), tmp_path / "out.zarr")
    assert "found no noise" in report.warnings[0]
