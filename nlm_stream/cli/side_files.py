"""Guards the outputs that no file job writes: a model, a picture and the demo's folder."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nlm_stream import InputError
from nlm_stream.storage.locations import locate


def check_destination(
    destination: str, suffix: str, source: str, options: Mapping[str, Any], overwrite: bool
) -> Path:
    """The path to write, unless that would fail, touch an input, or replace a file unasked."""
    path = Path(os.path.expanduser(destination))  # noqa: PTH111 - it keeps an unknown ~name
    if "://" in destination or path.suffix.lower() != suffix:
        raise InputError(f"Cannot write {destination}. Name a local file that ends in {suffix}.")
    from nlm_stream.engine.output.staging.guards import check_sources_apart

    given = source, *(options.get(name) for name in ("mask", "flat", "dark", "repeat"))
    check_sources_apart([locate(path)], [locate(each) for each in given if each], overwrite)
    if path.is_dir():
        raise InputError(f"{destination} is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{destination} exists. Choose another name, or add --overwrite.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {destination}: {folder} is not a writable folder.")
    return path


def claim_demo_folder(folder: Path) -> None:
    """The demo replaces its own files, so it takes only an empty folder or one that it made."""
    marker = folder / ".nlm-stream-demo"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not marker.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} holds other files. Name a new folder for the demo.")
        marker.touch()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Name another.") from error
