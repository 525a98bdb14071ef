"""A job on an object store."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby

from nlm_stream.engine.failures import explain
from nlm_stream.engine.output.staging.base import TILES, Staging
from nlm_stream.engine.output.staging.manifest import Manifest
from nlm_stream.engine.runners.runner import batches
from nlm_stream.storage import remote
from nlm_stream.storage.locations import ZARR_METADATA, names_in

log = logging.getLogger(__name__)


class ObjectStaging(Staging):
    """A bucket cannot rename, so zarr is written in place, its metadata last."""

    @property
    def _all_of_the_job(self) -> str:
        return f"it and {self.destination}"

    @property
    def folder(self) -> str:
        return self.lease.location

    def receipts(self, manifest: Manifest) -> str:
        return f"{self.root}/tiles-{manifest.token}"

    def _can_resume(self) -> bool:
        return self._destination_is_ours()

    def finishing(self, manifest: Manifest) -> Manifest:
        with self._writing():
            self.lease.check()
            return self._save(replace(manifest, phase="publishing"))

    def _destination_is_ours(self) -> bool:
        manifest = self.manifest()
        if manifest is None or manifest.phase != "tiles":
            return self.has_job()
        # The job has written no metadata yet, so this is a store that somebody has put there since.
        return not set(names_in(self.destination)) & set(ZARR_METADATA)

    def _entries(self) -> list[str]:
        # Asked to list what is not there, s3fs lists all that lies beside it.
        there = self.lease.is_held or remote.exists(self.root)
        return names_in(self.root) if there else []

    def _clear(self, manifest: Manifest) -> None:
        if self.has_job() or self.overwrite:
            self._save(manifest)
            if old := remote.keys(self.destination):
                self._remove_old_output(old)

    def _remove_old_output(self, keys: list[str]) -> None:
        self.lease.check()
        # Metadata goes first, from the top, so that what is half deleted does not open.
        metadata = [key for key in keys if key.rpartition("/")[2] in ZARR_METADATA]
        for _, level in groupby(sorted(metadata, key=_depth), _depth):
            self._remove_each(level)
        for some in batches(keys, remote.MOST_KEYS_A_DELETE):
            self.lease.check()
            remote.remove_many(self.destination, some)
        if left := remote.keys(self.destination):
            self.lease.check()
            self._remove_each(left)  # Alone, each raises with its cause.

    def _remove_each(self, keys: Iterable[str]) -> None:
        remote.concurrently(remote.remove, [f"{self.destination}/{key}" for key in keys])

    def _take_over(self, manifest: Manifest) -> None:
        if manifest.phase == "publishing":
            # Tiles may be done again, and until then the output must not open.
            self._remove_each(ZARR_METADATA)

    def _remove_job(self) -> None:
        # The manifest goes first: without its receipts, the job would be done all over again.
        remote.remove(self._manifest)
        try:
            remote.remove_many(self.root, list(filter(TILES.match, remote.keys(self.root))))
        except OSError as error:
            log.warning("The output is complete, but %s is left: %s", self.root, explain(error))


def _depth(key: str) -> int:
    return key.count("/")
