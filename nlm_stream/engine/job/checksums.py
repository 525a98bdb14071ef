"""Checksums of pixels, by which a job knows its input again."""

import numpy as np

from nlm_stream.engine.first_pass.survey import varies
from nlm_stream.geometry.blocks import Statistic, StoredBlock
from nlm_stream.storage.files import checksum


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
