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
            unsaid = ("", str(image["index"]))
            names = [repr(image[key]) for key in ("path", "name") if image[key] not in unsaid]
            role = [f"({image['role'] or 'auxiliary'})"] if image["auxiliary"] else []
            lines += ["", _line(" ".join([f"series {image['index']}:", *names, *role]))]
        lines += [f"  {name:<12}{_line(text)}" for name, text in _facts(image)]
    if sum(not image["auxiliary"] for image in images) > 1:
        lines += ["", "Choose one with --series, by its index, path or name."]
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
        yield "voxel size", _along(image, "scale", "zyx") or "unknown"
        if time_step := _along(image, "scale", "t"):
            yield "time step", time_step
        if image["origin"]:
            yield "origin", _along(image, "origin", "tzyx")
        yield "chunks", format_shape(image["chunks"]) if image["chunks"] else "none"
        if any(image["channel_names"]):
            yield "channels", ", ".join(map(repr, image["channel_names"]))
        if image["nodata"] is not None:
            yield "nodata", str(image["nodata"])
        if image["masked"]:
            yield "mask", "the file marks some pixels as missing"
        if image["other_metadata"]:
            yield "also holds", ", ".join(image["other_metadata"])
        yield from (("warning", warning) for warning in image["warnings"])
    if "error" in image:
        yield "refused", image["error"]


def _along(image: Mapping[str, Any], key: str, letters: str) -> str:
    steps = zip(image["axes"], image[key], image["units"], strict=True)
    return ", ".join(
        f"{axis} {step:.6g} {unit or ''}".strip()
        for axis, step, unit in steps
        if axis in letters and step is not None
    )


def _line(text: str) -> str:
    """Text from a file must not pass for another line."""
    return text.replace("\n", r"\n")
