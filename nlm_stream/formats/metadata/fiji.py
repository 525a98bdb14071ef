"""The attributes that Fiji's N5 plugin gives an ImageJ image in N5, zarr or HDF5."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nlm_stream.formats.metadata.calibration import Calibration, positive
from nlm_stream.formats.metadata.cf import text_of
from nlm_stream.formats.metadata.units import normalise_unit
from nlm_stream.formats.raster import Raster

_LENGTHS = {"t": "numFrames", "z": "numSlices", "c": "numChannels"}
_STEPS = {"t": "frameInterval", "z": "pixelDepth", "y": "pixelHeight", "x": "pixelWidth"}
_PACKED_COLOURS = "4"


def with_fiji_attributes(raster: Raster, attributes: Mapping[str, Any]) -> Raster:
    def stated(key: str) -> str:
        return text_of(attributes.get(key))

    if "pixelWidth" not in attributes:
        return raster
    if stated("ImagePlusType") == _PACKED_COLOURS and raster.pixels.dtype.itemsize == 4:
        refusal = "Fiji has packed this image's colours into one number. Export it as a composite."
        return replace(raster, refusal=refusal)
    lengths = {axis: positive(stated(key)) or 1 for axis, key in _LENGTHS.items()}
    # Axes of length 1 are mostly left out.
    for outer in lengths, {axis: length for axis, length in lengths.items() if length > 1}:
        if tuple(outer.values()) == raster.pixels.shape[:-2]:
            raster = replace(raster, axes="".join(outer) + "yx")
    unit = normalise_unit(stated("pixelUnit"))
    units = {"t": "second"} | (dict.fromkeys("zyx", unit) if unit else {})
    scale = {axis: step for axis in units if (step := positive(stated(_STEPS[axis])))}
    # ImageJ states which pixel lies at 0.
    position = {axis: -float(stated(f"{axis}Origin") or 0) * scale.get(axis, 1) for axis in "zyx"}
    found = Calibration(scale=scale, units={axis: units[axis] for axis in scale}, position=position)
    return raster if "?" in raster.axes else found.applied_to(raster)
