"""Every series of a file into one OME-Zarr: a plate, or a group in bioformats2raw's layout."""

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from nlm_stream.engine.batch.entries import Entry
from nlm_stream.engine.batch.running import run_batch, settings_for
from nlm_stream.engine.failures import failures
from nlm_stream.engine.job.report import Report, combined
from nlm_stream.engine.output.staging.manifest import Manifest, identity_of
from nlm_stream.engine.output.staging.staging import staging_for
from nlm_stream.engine.request import Request
from nlm_stream.engine.runners.choice import runner_for
from nlm_stream.errors import InputError
from nlm_stream.formats.registry import list_series
from nlm_stream.formats.zarr.groups import bioformats_groups, plate_groups, write_groups
from nlm_stream.methods.model.model import Model, to_document
from nlm_stream.options import Options, checked, identity_part
from nlm_stream.storage.locations import is_url, locate


def run_all_series(
    path: str | os.PathLike[str],
    indices: Sequence[int],
    destination: object,
    method: object,
    given: Options,
) -> Report:
    """Each image is a job of its own, inside an output that appears only when all are done."""
    started, source, settings = time.perf_counter(), locate(path), settings_for(method, given)
    place = locate(destination) if isinstance(destination, str | os.PathLike) else ""
    if not place.lower().endswith(".zarr"):
        raise InputError(
            f"Only an OME-Zarr holds all series, and {destination} is none. End its name in "
            ".ome.zarr, or use batch (denoise_files in Python) for one output a series."
        )
    found = list_series(source)
    chosen = [found[index] for index in indices]
    plate = plate_groups(source, [series.path for series in chosen])
    paths = [series.path if plate else str(number) for number, series in enumerate(chosen)]
    names = [series.name or series.path.strip("/") or PurePath(source).stem for series in chosen]

    def entries_in(root: str) -> list[Entry]:
        entries = []
        for index, inside, name in zip(indices, paths, names, strict=True):
            # Opened by its index, each of a plate's thousands of images would list all the others.
            image, series = (f"{source}/{inside}", None) if plate else (source, index)
            entries.append(Entry(image, series, f"{root}/{inside}", f"series {index}", name))
        return entries

    files = dict.fromkeys([source])
    outputs, results, options = [], [], checked(given)
    with runner_for(options["client"], options["workers"], [source]) as runner:
        for entry in entries_in(place):
            (spec := settings.spec(entry)).check_fits(runner)
            files |= dict.fromkeys(spec.request.files)
            outputs.append(spec.output)
            results.append((str(entry.ome_name), spec.result))
    groups = plate or bioformats_groups(results)
    staging = staging_for(place, options["overwrite"])
    staging.check_apart(list(files))
    staging.look()
    staging.check_free()
    if options["dry_run"]:
        reports = run_batch(entries_in(f"{staging.root}/dry-run"), settings)
        return combined(reports, place, time.perf_counter() - started)

    with staging.locked():
        staging.check_free()
        identity = _identity(spec.request, paths)
        old = staging.resumable([identity])
        published = bool(old) and staging.is_published()
        manifest = staging.begin(old or Manifest(identity=identity, model={}))
        root = place if published or is_url(place) else f"{staging.folder}/store"
        # All that lies there is this job's, so an image that is no longer right is done again.
        reports = run_batch(entries_in(root), settings.changed(overwrite=True))
        with failures(f"Writing {place}"):
            # The first images may have waited for days.
            for output, entry in zip(outputs, entries_in(root), strict=True):
                replace(output, destination=entry.destination).published()
            if not published:
                manifest = staging.finishing(manifest)
                write_groups(root, groups, options["zarr_format"] or 3, staging.folder)
        staging.publish(manifest, None if published else root)
    return combined(reports, place, time.perf_counter() - started)


def _identity(request: Request, paths: Sequence[str]) -> dict[str, Any]:
    """Each image's own job compares the pixels, those of a mask, a flat and a dark too."""
    method = request.method
    chosen = to_document(method) if isinstance(method, Model) else repr(method)
    options = identity_part(request.options) | dict.fromkeys(request.extras, True)
    return identity_of(**options, method=chosen, series=paths)
