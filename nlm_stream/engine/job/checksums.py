"""Checksums, by which a job knows its input and its output again."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from nlm_stream.engine.first_pass.survey import varies
from nlm_stream.engine.output.packed import task_box
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.formats.raster import Pixels
from nlm_stream.geometry import regions
from nlm_stream.geometry.blocks import Statistic, StoredBlock
from nlm_stream.geometry.regions import Region, extent, whole
from nlm_stream.storage.files import checksum

_SUMMED_VALUES = 2**20


def _of_block(block: StoredBlock) -> tuple[int, bool]:
    values = np.ascontiguousarray(block.values)
    if values.dtype.kind == "f":
        # CPUs differ in the NaN that they make.
        values = np.where(np.isnan(values), np.nan, values)
    crc = checksum(values)
    if block.valid is not None:
        crc = checksum(np.packbits(block.valid), crc)
    return crc, varies(block)


def _merge(a: tuple[int, bool], b: tuple[int, bool]) -> tuple[int, bool]:
    return checksum(b[0].to_bytes(4, "little"), a[0]), a[1] or b[1]


def _finish(part: tuple[int, bool]) -> int:
    return part[0]


def _enough(part: tuple[int, bool]) -> bool:
    return part[1]


CHECKSUM = Statistic(_of_block, _merge, _finish, _enough)
"""Of the first pass's sample, after flat-field correction, and of which pixels are valid."""


def fingerprint_of(*facts: Any) -> str:
    """A short text that is equal for equal facts, in any process."""
    return hashlib.sha256(repr(_ordered(facts)).encode()).hexdigest()[:16]


def _ordered(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _ordered(value.tolist())
    if isinstance(value, Mapping):
        return sorted((repr(key), _ordered(each)) for key, each in value.items())
    if is_dataclass(value):
        return _ordered({each.name: getattr(value, each.name) for each in fields(value)})
    return list(map(_ordered, value)) if isinstance(value, list | tuple) else value


def sum_of(pixels: Pixels, runner: Runner) -> int:
    """The sum of the pixels' bits. Unlike a CRC, it is the same in any order of axes."""
    box = regions.grow(task_box(pixels.chunks, pixels.shape), pixels.shape, _SUMMED_VALUES, ())
    parts = regions.cut(whole(pixels.shape), box)
    calls = [Call("sum", partial(_sum, pixels), (part,)) for part in parts]
    return sum(runner.gather(calls)) % 2**64


def _sum(pixels: Pixels, part: Region) -> int:
    boxes = regions.cut(part, regions.grow(pixels.chunks, extent(part), _SUMMED_VALUES, ()))
    bits = (pixels[box].view(f"u{pixels.dtype.itemsize}") for box in boxes)
    return sum(int(each.sum(dtype=np.uint64)) for each in bits)
