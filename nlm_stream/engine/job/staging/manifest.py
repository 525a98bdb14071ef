"""The record by which an unfinished job is recognised."""

import json
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from nlm_stream.engine.first_pass.survey import varies
from nlm_stream.geometry.blocks import Statistic, StoredBlock
from nlm_stream.methods.model.model import from_document
from nlm_stream.version import VERSION


@dataclass(frozen=True, kw_only=True)
class Manifest:
    format: Literal["nlm-stream job"] = "nlm-stream job"
    format_version: Literal[1] = 1
    identity: dict[str, Any]
    """All that must be the same for a run to resume this job, under names fit for a message."""
    model: dict[str, Any]
    token: Annotated[str, msgspec.Meta(pattern="^[0-9a-f]{8}$")] = field(
        default_factory=lambda: uuid.uuid4().hex[:8]
    )
    """Names the folder of tiles, so that a straggler from a discarded job cannot write into it."""
    phase: Literal["clearing", "tiles", "publishing"] = "clearing"

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self))

    def entering(self, phase: Literal["tiles", "publishing"]) -> "Manifest":
        return replace(self, phase=phase)

    def differences(self, identity: Mapping[str, Any]) -> list[str]:
        return [name for name, value in identity.items() if self.identity.get(name) != value]


def decode(content: bytes) -> Manifest | None:
    """None for one that is damaged, or of another version."""
    try:
        manifest = msgspec.json.decode(content, type=Manifest)
        from_document(manifest.model)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return None
    return manifest


def identity_of(**facts: Any) -> dict[str, Any]:
    """The facts and the release, as they will read back from a manifest."""
    text = json.dumps({"release": VERSION, **facts}, default=_plain)
    # NaN is no JSON, and unequal to itself.
    return json.loads(text, parse_constant=str)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)


def _of_block(block: StoredBlock) -> tuple[int, bool]:
    values = np.ascontiguousarray(block.values)
    if values.dtype.kind == "f":
        # CPUs differ in the NaN that they make.
        values = np.where(np.isnan(values), np.nan, values)
    crc = zlib.crc32(values.data)
    if block.valid is not None:
        crc = zlib.crc32(np.packbits(block.valid).data, crc)
    return crc, varies(block)


def _merge(a: tuple[int, bool], b: tuple[int, bool]) -> tuple[int, bool]:
    return zlib.crc32(b[0].to_bytes(4, "little"), a[0]), a[1] or b[1]


def _finish(part: tuple[int, bool]) -> int:
    return part[0]


def _enough(part: tuple[int, bool]) -> bool:
    return part[1]


CHECKSUM = Statistic(_of_block, _merge, _finish, _enough)
"""Of the first pass's sample, after flat-field correction, and of which pixels are valid."""
