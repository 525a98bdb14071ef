"""The text that `nlm-stream info` prints."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nlm_stream.terminal import format_bytes, format_shape


def describe_file(source: str, images: Sequence[Mapping[str, Any]]) -> str:
    """`images` is what `describe` found."""
    several = len(images) > 1
    lines = [_line(source)]
    for image in images:
        if several or image["index"]:
            names = [repr(image[key]) for key in ("path", "name") if image[key]]
            role = ["(auxiliary)"] if image["auxiliary"] else []
            lines += ["", _line(" ".join([f"series {image['index']}:", *names, *role]))]
        lines += [f"  {name:<12}{_line(text)}" for name, text in _facts(image)]
    if sum(not image["auxiliary"] for image in images) > 1:
        lines += ["", "Choose one with --series, by its index or its path."]
    return "\n".join(lines)


def _facts(image: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    shape = image["shape"]
    yield "shape", format_shape(shape)
    if "axes" in image:
        doubt = " (guessed; --axes sets them)" if image["axes_guessed"] else ""
        yield "axes", image["axes"] + doubt
    yield "type", image["dtype"]
    if "axes" in image:
        yield "size", format_bytes(math.prod(shape) * np.dtype(image["dtype"]).itemsize)
        yield "voxel size", _steps(image, "zyx") or "unknown"
        if time_step := _steps(image, "t"):
            yield "time step", time_step
        yield "chunks", format_shape(image["chunks"]) if image["chunks"] else "none"
        if any(image["channel_names"]):
            yield "channels", ", ".join(map(repr, image["channel_names"]))
        if image["nodata"] is not None:
            yield "nodata", str(image["nodata"])
        yield from (("warning", warning) for warning in image["warnings"])
    if "error" in image:
        yield "refused", image["error"]


def _steps(image: Mapping[str, Any], letters: str) -> str:
    steps = zip(image["axes"], image["scale"], image["units"], strict=True)
    return ", ".join(
        f"{axis} {step:.6g} {unit or ''}".strip()
        for axis, step, unit in steps
        if axis in letters and step is not None
    )


def _line(text: str) -> str:
    """Text from a file must not pass for another line."""
    return text.replace("\n", r"\n")
