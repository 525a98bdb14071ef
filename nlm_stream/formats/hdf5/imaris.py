"""Imaris 5.5 and later: a padded dataset for each resolution, time point and channel."""

import re
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from nlm_stream.formats.hdf5.datasets import numbered, stack_of
from nlm_stream.formats.hdf5.files import h5py
from nlm_stream.formats.metadata.cf import even_step, text_of
from nlm_stream.formats.metadata.steps import Axis, channel_meaning, raster_along
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.regions import Shape


def images(file: Any) -> dict[str, Raster]:
    """The full resolution of each data set."""
    names = numbered(file, r"DataSet(\d+)").values()
    return {
        name: _image(file, name)
        for name in ("DataSet", *names)
        if isinstance(file.get(f"{name}/ResolutionLevel 0"), h5py.Group)
    }


def holds(path: str) -> bool:
    return bool(
        re.fullmatch(r"DataSet\d*/ResolutionLevel \d+/TimePoint \d+/Channel \d+/Data", path)
    )


def size_of(file: Any, path: str) -> Shape:
    """The shape of one of its datasets without the padding."""
    sizes = [_stated(file, path.removesuffix("/Data"), f"ImageSize{axis}") for axis in "ZYX"]
    if not all(sizes) and "/ResolutionLevel 0/" in path:
        sizes = [_stated(file, "DataSetInfo/Image", axis) for axis in "ZYX"]
    return tuple(int(size or padded) for size, padded in zip(sizes, file[path].shape, strict=True))


def _stated(file: Any, group: str, key: str) -> str:
    """Each byte of a text is an item of its own, so they are joined before they are decoded."""
    items = np.ravel(file[group].attrs.get(key, b"") if group in file else b"")
    if items.dtype.kind != "S":
        return text_of(items)
    try:
        return b"".join(items).decode()
    except UnicodeDecodeError:
        return b"".join(items).decode("latin-1")


def _image(file: Any, name: str) -> Raster:
    level = f"{name}/ResolutionLevel 0"
    info = name.replace("DataSet", "DataSetInfo")
    times = numbered(file[level], r"TimePoint (\d+)")
    channels = numbered(file[f"{level}/{times[min(times)]}"], r"Channel (\d+)")
    paths: dict[Shape, str] = {
        (t, c): f"{level}/{time}/{channel}/Data"
        for t, time in times.items()
        for c, channel in channels.items()
    }

    stated, sizes = partial(_stated, file), size_of(file, paths[min(paths)])
    pixels = stack_of(file, paths, (max(times) + 1, max(channels) + 1, *sizes))
    interval = None
    with suppress(ValueError):
        stamps = [stated(f"{info}/TimeInfo", f"TimePoint{t + 1}") for t in times]
        moments = np.array(stamps, "datetime64[ms]")
        interval = even_step((moments - moments[0]) / np.timedelta64(1, "s"), unevenness=0.5)
    axes = [Axis("t", interval, "second"), Axis("c")]
    for letter, number, size in zip("zyx", "210", sizes, strict=True):
        low, high = (
            float(stated(f"{info}/Image", f"Ext{end}{number}").replace(",", ".") or 0)
            for end in ("Min", "Max")
        )
        unit = stated(f"{info}/Image", "Unit") or "um"
        axes.append(Axis(letter, (high - low) / size, unit, low))
    raster = raster_along(axes, pixels, native={"Imaris metadata": True}, files=(pixels.location,))
    names, colours, ranges = (
        [stated(f"{info}/Channel {c}", key) for c in channels]
        for key in ("Name", "Color", "ColorRange")
    )
    try:
        colours = ["".join(f"{round(255 * float(n)):02X}" for n in c.split()) for c in colours]
        return channel_meaning(raster, names, colours, [(*map(float, r.split()),) for r in ranges])
    except ValueError:  # Some computers write a decimal comma. The pixels are as good without.
        return channel_meaning(raster, names, ())
