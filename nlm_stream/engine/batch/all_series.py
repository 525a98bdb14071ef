"""Every series of a file into one OME-Zarr: a plate, or a group in bioformats2raw's layout."""

import os
import time
from collections.abc import Sequence
from pathlib import PurePath

from nlm_stream.engine.batch.entries import Entry
from nlm_stream.engine.batch.running import run_batch, settings_for
from nlm_stream.engine.job.job import other_job
from nlm_stream.engine.job.report import Report, combined
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.output.staging.manifest import Manifest, identity_of
from nlm_stream.engine.output.staging.staging import Staging, staging_for
from nlm_stream.errors import InputError
from nlm_stream.formats.registry import list_series
from nlm_stream.formats.zarr.groups import bioformats_groups, plate_groups, write_groups
from nlm_stream.methods.model.model import Model, to_document
from nlm_stream.options import Options, identity_part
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
        return [
            Entry(source, index, f"{root}/{inside}", f"series {index}", name)
            for index, inside, name in zip(indices, paths, names, strict=True)
        ]

    # A plate may have thousands of images, which are alike. One shows whether the options suit.
    specs = [settings.spec(entry) for entry in entries_in(place)[: 1 if plate else None]]
    options = specs[0].request.options
    staging = staging_for(place, options["overwrite"])
    staging.check(specs[0].request.files)
    if options["dry_run"]:
        reports = run_batch(entries_in(f"{staging.root}/dry-run"), settings)
        return combined(reports, place, time.perf_counter() - started)

    results = [(name, spec.result) for name, spec in zip(names, specs, strict=False)]
    with staging.locked():
        staging.check(specs[0].request.files)
        manifest = staging.begin(_manifest(staging, specs[0], paths))
        published = staging.is_published(manifest)
        root = place if published or is_url(place) else f"{staging.folder}/store"
        reports = run_batch(entries_in(root), settings)
        if not published:
            manifest = staging.finishing(manifest)
            groups = plate or bioformats_groups(results)
            write_groups(root, groups, options["zarr_format"] or 3, staging.folder)
        staging.publish(manifest, None if published else root)
    return combined(reports, place, time.perf_counter() - started)


def _manifest(staging: Staging, first: JobSpec, paths: Sequence[str]) -> Manifest:
    """That of the unfinished output, if it was begun for the same images and options."""
    request, method = first.request, first.request.method
    chosen = to_document(method) if isinstance(method, Model) else repr(method)
    # Each image's own job compares the pixels, those of a mask, a flat and a dark too.
    options = identity_part(request.options) | dict.fromkeys(request.extras, True)
    identity = identity_of(**options, method=chosen, series=paths)
    old = staging.manifest()
    changed = old.differences(identity) if old else []
    if old and not changed and staging.can_resume():
        return old
    if staging.has_job() and (changed or not old) and not staging.overwrite:
        raise other_job(staging.root, changed)
    return Manifest(identity=identity, model={})
