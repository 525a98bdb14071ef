"""Imaris 5.5 and later: a padded dataset for each resolution, time point and channel."""

from contextlib import suppress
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

    def stated(group: str, key: str) -> str:
        # Each letter is an item of its own, so they are joined before they are decoded.
        letters = np.ravel(file[group].attrs.get(key, b"") if group in file else b"")
        if letters.dtype.kind != "S":
            return text_of(letters)
        try:
            return b"".join(letters).decode()
        except UnicodeDecodeError:
            return b"".join(letters).decode("latin-1")

    first = paths[min(paths)]
    sizes = [
        int(stated(first.removesuffix("/Data"), f"ImageSize{a}") or stated(f"{info}/Image", a) or n)
        for a, n in zip("ZYX", file[first].shape, strict=True)
    ]
    pixels = stack_of(file, paths, (max(times) + 1, max(channels) + 1, *sizes))
    interval = None
    with suppress(ValueError):
        stamps = [stated(f"{info}/TimeInfo", f"TimePoint{t + 1}") for t in times]
        moments = np.array(stamps, "datetime64[ms]")
        interval = even_step((moments - moments[0]) / np.timedelta64(1, "s"), unevenness=0.5)
    axes = [Axis("t", interval, "second"), Axis("c")]
    for letter, number, size in zip("zyx", "210", sizes, strict=True):
        low, high = (float(stated(f"{info}/Image", f"Ext{e}{number}") or 0) for e in ("Min", "Max"))
        axes.append(Axis(letter, (high - low) / size, stated(f"{info}/Image", "Unit") or "um"))
    raster = raster_along(axes, pixels, native={"Imaris metadata": True}, files=(pixels.location,))
    names, colours, ranges = (
        [stated(f"{info}/Channel {c}", key) for c in channels]
        for key in ("Name", "Color", "ColorRange")
    )
    colours = ["".join(f"{round(255 * float(n)):02X}" for n in each.split()) for each in colours]
    return channel_meaning(raster, names, colours, [tuple(map(float, r.split())) for r in ranges])
