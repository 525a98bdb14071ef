"""HDF5 fills in whatever is absent, so each way of being absent must be noticed."""

import io
import os
import pickle
import re
import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest

from nlm_stream import InputError, denoise_file
from nlm_stream.formats.registry import open_raster, wrap_hdf5
from tests.formats.files import check, cut
from tests.formats.support import noise, pixels_of

VALUES = noise((6, 9, 7)) + 1


def write(path, values, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=values, **options)
    return path


def write_virtual(path, shape, parts, fill=None):
    """`parts` has the index in the whole, and the source."""
    layout = h5py.VirtualLayout(shape, VALUES.dtype, (None, *shape[1:]))
    for index, source in parts:
        layout[index] = source
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout, fillvalue=fill)
    return path


def source(name, frames=3):
    return h5py.VirtualSource(name, "data", (frames, 9, 7), maxshape=(None, 9, 7))


def test_raw_files_are_found_beside_the_file_and_must_be_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    segments = [("a.raw", 10, 101), ("b.raw", 0, h5py.h5f.UNLIMITED)]
    write(tmp_path / "a.h5", VALUES.astype(">u2"), external=segments)
    monkeypatch.chdir(tmp_path.parent)
    raster = check(tmp_path / "a.h5", VALUES, "???")
    assert [os.path.basename(name) for name in raster.files] == ["a.h5", "a.raw", "b.raw"]  # noqa: PTH119
    cut(tmp_path / "b.raw", 1)
    with pytest.raises(InputError, match=r"b\.raw is missing or cut off"):
        open_raster(tmp_path / "a.h5")
    with pytest.raises(InputError, match="ends before"):
        pixels_of(raster)


@pytest.mark.parametrize("sliced", [False, True])
def test_a_source_that_is_short_or_vanishes_is_named(tmp_path, sliced):
    parts = [(np.s_[n::2], source(f"{n}.h5")[:3] if sliced else source(f"{n}.h5")) for n in (0, 1)]
    for n in (0, 1):
        write(tmp_path / f"{n}.h5", VALUES[n::2])
    inner = write_virtual(tmp_path / "inner.h5", VALUES.shape, parts)
    outer = write_virtual(tmp_path / "outer.h5", VALUES.shape, [(..., source(inner, 6))])
    raster = check(outer, VALUES, "???")
    assert (len(raster.files), raster.warnings) == (4, ())
    (tmp_path / "1.h5").unlink()
    with pytest.raises(InputError, match=r"1\.h5"):
        pixels_of(raster)
    write(tmp_path / "1.h5", VALUES[1:4:2])
    with pytest.raises(InputError, match=r"1\.h5 ends early"):
        open_raster(outer)


def test_gaps_are_nodata_or_reported(tmp_path):
    write(tmp_path / "0.h5", VALUES[:3], maxshape=(None, 9, 7))
    write(tmp_path / "1.h5", VALUES[:1], maxshape=(None, 9, 7))
    half = [(np.s_[:3], source("0.h5"))]
    assert open_raster(write_virtual(tmp_path / "a.h5", VALUES.shape, half, 65535)).nodata == 65535
    assert "50.0%" in open_raster(write_virtual(tmp_path / "a.h5", VALUES.shape, half)).warnings[0]
    end = h5py.h5s.UNLIMITED
    growing = [(np.s_[n:end:2], source(f"{n}.h5")[:end]) for n in (0, 1)]
    raster = open_raster(write_virtual(tmp_path / "a.h5", VALUES.shape, growing))
    assert pixels_of(raster).all(axis=(1, 2)).tolist() == [1, 1, 1, 0, 1]
    assert "20.0%" in raster.warnings[0]
    with h5py.File(tmp_path / "stopped.h5", "w") as file:
        file.create_dataset("data", (8, 9, 7), "u2", chunks=(1, 9, 7))[:6] = VALUES
    assert "25.0%" in open_raster(tmp_path / "stopped.h5").warnings[0]


def test_a_missing_file_beside_the_image_is_reported(tmp_path):
    write(tmp_path / "1.h5", VALUES)
    with h5py.File(tmp_path / "master.h5", "w") as file:
        for n in (1, 2):
            file[f"entry/data/data_{n}"] = h5py.ExternalLink(f"{n}.h5", "data")
    assert "2.h5" in open_raster(tmp_path / "master.h5").warnings[0]


def test_a_numbered_series_of_sources_has_no_gap(tmp_path):
    for n in range(3):
        write(tmp_path / f"{n}.h5", VALUES[2 * n : 2 * n + 2])
    space = h5py.h5s.create_simple((0, 9, 7), (h5py.h5s.UNLIMITED, 9, 7))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (2, 1, 1), (2, 9, 7))
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"%b.h5", b"data", h5py.h5s.create_simple((2, 9, 7)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, space, dcpl=properties)
    raster = check(tmp_path / "a.h5", VALUES, "???")
    assert (len(raster.files), raster.warnings) == (4, ())
    (tmp_path / "1.h5").unlink()
    with pytest.raises(InputError, match=r"1\.h5/data, which is missing"):
        open_raster(tmp_path / "a.h5")


def test_more_sources_than_may_be_open(tmp_path):
    values = noise((1, 9, 7 * 60)) + 1
    parts = [(np.s_[:, :, 7 * n : 7 * n + 7], source(f"{n}.h5", 1)) for n in range(60)]
    for n, (index, _) in enumerate(parts):
        write(tmp_path / f"{n}.h5", values[index])
    pixels = open_raster(write_virtual(tmp_path / "a.h5", values.shape, parts)).pixels
    printed = subprocess.check_output(
        [
            sys.executable,
            "-c",
            "import pickle; print(pickle.load(open(0, 'rb'))[(slice(None),) * 3].sum())",
        ],
        input=pickle.dumps(pixels),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32)),
    )
    assert int(printed) == values.sum()


def test_an_open_dataset_is_read_where_it_lies(tmp_path):
    path = write(tmp_path / "a.h5", VALUES)
    with h5py.File(path, "r+", locking=False) as file:
        raster = wrap_hdf5(file["data"])
        file["data"][0] = 0
        assert not pixels_of(raster)[0].any()
        sent = pickle.dumps(raster.pixels)
    assert (raster.files, len(sent) < VALUES.nbytes) == ((str(path),), True)
    np.testing.assert_array_equal(pickle.loads(sent)[1:6, 0:9, 0:7], VALUES[1:])
    np.testing.assert_array_equal(pixels_of(raster)[1:], VALUES[1:])
    for opened in (h5py.File(io.BytesIO(), "w"), h5py.File("b", "w", "core", backing_store=False)):
        with opened as file:
            raster = wrap_hdf5(file.create_dataset("data", data=VALUES))
            np.testing.assert_array_equal(pixels_of(raster), VALUES)
            assert raster.files == ()


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_no_flaw_in_an_index_of_chunks_passes_in_silence(tmp_path, compression):
    """The index is a tree of two levels. Each of its words is spoiled in turn."""
    values = noise((70, 4)) + 1
    path = write(tmp_path / "a.h5", values, chunks=(1, 4), compression=compression)
    sound, refused = path.read_bytes(), 0
    nodes = [found.start() for found in re.finditer(b"TREE\1", sound)]
    assert len(nodes) == 3
    for at in (node + 24 + word for node in nodes for word in range(0, 104, 8)):
        # Plain pixels whose address is a little off cannot be told from sound ones.
        for flaw in [bytes(8), bytes([sound[at] ^ 2])][: 2 if compression else 1]:
            path.write_bytes(sound[:at] + flaw + sound[at + len(flaw) :])
            try:
                raster = open_raster(path)
                assert raster.warnings or np.array_equal(pixels_of(raster), values), at
            except InputError:
                refused += 1
    assert refused > 10


def test_a_virtual_dataset_is_decoded_as_its_sources_are(tmp_path):
    write(tmp_path / "0.h5", VALUES[0], chunks=(3, 7))
    write(tmp_path / "1.h5", VALUES[1:], chunks=(50, 9, 7), maxshape=(None, 9, 7))
    first = 0, h5py.VirtualSource("0.h5", "data", (9, 7))
    write_virtual(tmp_path / "a.h5", (1, 9, 7), [first])
    assert open_raster(tmp_path / "a.h5").pixels.chunks == (1, 3, 7)
    write_virtual(tmp_path / "a.h5", VALUES.shape, [first, (np.s_[1:], source("1.h5", 5))])
    inner = h5py.VirtualSource("a.h5", "data", VALUES.shape)
    pixels = check(
        write_virtual(tmp_path / "b.h5", VALUES.shape, [(..., inner)]), VALUES, "???"
    ).pixels
    assert (pixels.chunks, pixels.decoded_bytes) == (VALUES.shape, 50 * VALUES[0].nbytes)


def test_the_memory_limit_counts_a_chunk_that_is_larger_than_its_image(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        sizes = {"chunks": (400, 1000, 1000), "maxshape": (None,) * 3, "compression": "gzip"}
        file.create_dataset("data", VALUES.shape, "u2", fillvalue=1, **sizes)
    with pytest.raises(InputError, match="memory"):
        denoise_file(tmp_path / "a.h5", tmp_path / "b.zarr", sigma=0, memory="700MB", dry_run=True)
