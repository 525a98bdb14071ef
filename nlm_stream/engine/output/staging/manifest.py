"""The record by which an unfinished job is recognised."""

import json
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from nlm_stream.storage.files import checksum
from nlm_stream.version import VERSION

FORMAT, FORMAT_VERSION = "nlm-stream job", 3
"""Version 3 has the fields of version 2, and another form of receipt beside it."""


@dataclass(frozen=True, kw_only=True)
class Manifest:
    identity: dict[str, Any]
    """All that must be the same for a run to resume this job, under names fit for a message."""
    model: dict[str, Any]
    token: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{8}\Z")] = field(
        default_factory=lambda: uuid.uuid4().hex[:8]
    )
    """Tells this job's receipts from those of a discarded one."""
    phase: Literal["clearing", "tiles", "publishing"] = "clearing"
    finished: tuple[int, int] | None = None
    """The inode and the time of the complete output, by which it is known after its rename."""

    def encode(self) -> bytes:
        document = {"format": FORMAT, "format_version": FORMAT_VERSION, **vars(self)}
        text = json.dumps(document | {"checksum": _checksum_of(document)})
        return msgspec.json.format(text.encode())

    def differences(self, identity: Mapping[str, Any]) -> list[str]:
        return [name for name, value in identity.items() if self.identity.get(name) != value]


class _Stamp(msgspec.Struct):
    """What the manifest of every release has, and must keep, in the same place."""

    format: Literal["nlm-stream job"]
    format_version: int
    identity: Any = None
    """Its "release" is the version that wrote it."""


def other_release(content: bytes) -> str | None:
    """The release that wrote a manifest, in words, unless it is this one or cannot be told."""
    try:
        stamp = msgspec.json.decode(content, type=_Stamp)
    except (ValueError, msgspec.MsgspecError, RecursionError):
        return None
    release = stamp.identity.get("release") if isinstance(stamp.identity, dict) else None
    if release != VERSION and re.fullmatch(r"[0-9][\w.+!-]{0,40}", str(release)):
        return f"nlm-stream {release}"
    if stamp.format_version > FORMAT_VERSION:
        return f"a later nlm-stream than {VERSION} (job format {stamp.format_version})"
    return None


def decode(content: bytes) -> Manifest | None:
    """None for one that is damaged, or of version 1."""
    try:
        document = dict(json.loads(content))
        if document.pop("checksum") != _checksum_of(document):
            return None
        return msgspec.convert(document, Manifest) if document["format_version"] > 1 else None
    except (ValueError, TypeError, KeyError, msgspec.MsgspecError, RecursionError):
        return None


def _checksum_of(document: Mapping[str, Any]) -> int:
    return checksum(json.dumps(document, sort_keys=True).encode())


def identity_of(**facts: Any) -> dict[str, Any]:
    """The facts and the release, as they will read back from a manifest."""
    text = json.dumps({"release": VERSION, **facts}, default=_plain)
    # NaN is no JSON, and unequal to itself.
    return json.loads(text, parse_constant=str)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)
