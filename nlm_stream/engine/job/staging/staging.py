"""`OUT.partial`, where a job lives until it is complete.

It holds the lease, the manifest `job.json`, and `tiles-<token>`. The manifest's phase is written
before each step that cannot be undone, so a run may be killed between any two lines.
"""

import logging
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from nlm_stream.engine.job.staging import guards
from nlm_stream.engine.job.staging.lease import Lease, Taken
from nlm_stream.engine.job.staging.manifest import Manifest, decode, other_release
from nlm_stream.engine.job.tasks import explain, failures
from nlm_stream.engine.runners.runner import batches
from nlm_stream.errors import InputError
from nlm_stream.files import is_clutter, sync, sync_tree
from nlm_stream.formats.storage import remote
from nlm_stream.formats.storage.locations import (
    ZARR_METADATA,
    is_url,
    names_in,
    read_file,
    write_atomically,
)
from nlm_stream.termination import stopping_cleanly

log = logging.getLogger(__name__)

_MANIFEST = "job.json"
_TILES = re.compile(r"tiles-[0-9a-f]{8}")
_LITTER = re.compile(r"lock|discarded-[0-9a-f]{8}|(job\.json|lock-\w+)\.\w+\.partial")
"""What a killed run leaves, and a run without file locks."""
_OURS = re.compile(rf"lock-[0-9a-f]{{8}}|job\.json|{_TILES.pattern}|{_LITTER.pattern}")


class Staging(ABC):
    def __init__(self, destination: str, overwrite: bool) -> None:
        self.destination = destination
        self.overwrite = overwrite
        self.root = f"{destination}.partial"
        self.lease = Lease(self.root)
        self._manifest = f"{self.root}/{_MANIFEST}"
        self._record: bytes | None = None

    def check(self, inputs: Sequence[str]) -> None:
        """Look at what is there, and refuse the destination if need be. This writes nothing."""
        with self._refusing():
            guards.check_apart(self.destination, inputs)
            guards.check_apart(self.root, inputs)
            entries = self._entries()
            self._record = read_file(self._manifest) if _MANIFEST in entries else None
            if release := other_release(self._record or b""):
                raise InputError(
                    f"{self.root} holds an unfinished job of another release, and only {release} "
                    f"can finish it. Run that, or delete {self._all_of_the_job} to start again."
                )
            ours = self.manifest() or all(_OURS.fullmatch(n) or is_clutter(n) for n in entries)
            if not ours:
                raise InputError(
                    f"{self.root} is in the way, and is not an unfinished job of nlm-stream. "
                    "Move it, or choose another name for the output."
                )
            if not self._destination_is_ours():
                guards.check_replaceable(self.destination, self.overwrite)

    def has_job(self) -> bool:
        """As of the last `check`, and so is `manifest`."""
        return self._record is not None

    def manifest(self) -> Manifest | None:
        """None if there is no job, or if its record is damaged."""
        return decode(self._record or b"")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. Whatever this made is removed again, unless it holds a job."""
        with stopping_cleanly():
            try:
                with self._refusing():
                    self._make_root()
                    self.lease.acquire()
                yield
            finally:
                held = self.lease.is_held
                self.lease.release()
                if held:
                    self._remove_root()

    def begin(self, manifest: Manifest) -> Manifest:
        """Take over the job's tiles, or record a new job and remove those of any other."""
        with self._writing():
            self.lease.check()
            if manifest.phase == "clearing":
                self._clear(manifest)
                return self._save(replace(manifest, phase="tiles"))
            self._take_over(manifest)
            return manifest

    def finishing(self, manifest: Manifest) -> Manifest:
        """Call this once the tiles are done, before anything is made from them."""
        return manifest

    def publish(self, manifest: Manifest, finished: str | None) -> None:
        """Put the finished output in its place, unless an earlier run has, and remove the rest."""
        with self._writing():
            self.lease.check()
            if finished:
                self._move_into_place(manifest, finished)
            self._remove_job()

    def _save(self, manifest: Manifest) -> Manifest:
        within = None if is_url(self.root) else self.root
        write_atomically(self._manifest, manifest.encode(), within)
        return manifest

    def _writing(self) -> AbstractContextManager[None]:
        return failures(f"Writing {self.destination}")

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Taken as holder:
            raise InputError(
                f"Another run is writing {self.destination}. Wait for it to end, stop it, or "
                f"choose another name.{holder}"
            ) from None
        except Exception as error:  # Each object store's client has errors of its own.
            cure = "the address and your credentials" if is_url(self.root) else "the path"
            raise InputError(
                f"Cannot write {self.destination}. {explain(error)} Check {cure}, and that you "
                "may write there."
            ) from error

    @property
    @abstractmethod
    def folder(self) -> str:
        """Where this run works. It exists for as long as the run's tasks may write."""

    @abstractmethod
    def receipts(self, manifest: Manifest) -> str:
        """The folder for the receipts of the job's tiles."""

    def surroundings(self) -> list[str]:
        """What exists already of the place where the output will be."""
        return []

    def can_resume(self) -> bool:
        """False if something else has come to lie where the job's tiles were."""
        return True

    def is_published(self, manifest: Manifest) -> bool:
        """Whether all that is left of the job is to tidy up."""
        return False

    def _make_root(self) -> None:  # noqa: B027
        pass

    def _remove_root(self) -> None:  # noqa: B027
        pass

    def _move_into_place(self, manifest: Manifest, finished: str) -> None:  # noqa: B027
        pass

    @property
    @abstractmethod
    def _all_of_the_job(self) -> str: ...

    @abstractmethod
    def _destination_is_ours(self) -> bool: ...

    @abstractmethod
    def _entries(self) -> list[str]: ...

    @abstractmethod
    def _clear(self, manifest: Manifest) -> None: ...

    @abstractmethod
    def _take_over(self, manifest: Manifest) -> None: ...

    @abstractmethod
    def _remove_job(self) -> None: ...


class FolderStaging(Staging):
    """On a file system: the output appears by one rename.

    Each run gives the folder of tiles a new name, so the tasks of an earlier one cannot reach it.
    """

    _all_of_the_job = "that folder"

    @property
    def folder(self) -> str:
        return f"{self.root}/tiles-{self.lease.run}"

    def receipts(self, manifest: Manifest) -> str:
        return f"{self.folder}/receipts"

    def surroundings(self) -> list[str]:
        return [str(next(each for each in Path(self.root).parents if each.exists()))]

    def is_published(self, manifest: Manifest) -> bool:
        if manifest.finished is None or not guards.is_taken(self.destination):
            return False
        return manifest.finished == _stamp(self.destination)

    def _destination_is_ours(self) -> bool:
        manifest = self.manifest()
        return manifest is not None and self.is_published(manifest)

    def _entries(self) -> list[str]:
        root = Path(self.root)
        if root.is_dir() and not root.is_symlink():
            return names_in(self.root)
        folder = Path(self.surroundings()[0])
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder} is not a folder")
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"{folder} is read-only")
        return [root.name] if guards.is_taken(self.root) else []

    def _make_root(self) -> None:
        root = Path(self.root)
        self._made = [folder for folder in root.parents if not folder.exists()]
        root.mkdir(parents=True, exist_ok=True)

    def _remove_root(self) -> None:
        with suppress(OSError):
            names = names_in(self.root)
            if all(_LITTER.fullmatch(name) or is_clutter(name) for name in names):
                for name in names:
                    _remove(Path(self.root, name))
                for folder in Path(self.root), *self._made:
                    folder.rmdir()

    def _clear(self, manifest: Manifest) -> None:
        self._remove_tiles()
        self._take_over(manifest)

    def _take_over(self, manifest: Manifest) -> None:
        for name in filter(_TILES.fullmatch, names_in(self.root)):
            Path(self.root, name).rename(self.folder)
            break
        Path(self.receipts(manifest)).mkdir(parents=True, exist_ok=True)

    def _remove_tiles(self) -> None:
        for name in filter(_TILES.fullmatch, names_in(self.root)):
            # Under its old name, tasks that still write into it would keep it from going.
            _remove(Path(self.root, name).rename(f"{self.root}/discarded-{os.urandom(4).hex()}"))

    def _move_into_place(self, manifest: Manifest, finished: str) -> None:
        ready, destination = Path(finished), Path(self.destination)
        # Otherwise the rename can reach the disk first, and a power cut leave empty files.
        sync_tree(finished)
        self.lease.check()
        self._save(replace(manifest, phase="publishing", finished=_stamp(finished)))
        guards.check_replaceable(self.destination, self.overwrite)
        # A file replaces a file in one step. A folder needs the name to be free.
        if guards.is_taken(self.destination) and (ready.is_dir() or destination.is_dir()):
            destination.rename(Path(self.folder, f"replaced-{os.urandom(4).hex()}"))
        ready.replace(destination)
        sync({destination.parent, *(folder.parent for folder in self._made)})

    def _remove_job(self) -> None:
        self._remove_tiles()
        Path(self._manifest).unlink()


def _stamp(path: str) -> tuple[int, int]:
    status = os.lstat(path)
    return status.st_ino, status.st_mtime_ns


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        # What a network file system holds back must not fail the job. The next run removes it.
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


class ObjectStaging(Staging):
    """On an object store, which cannot rename: zarr is written in place, its metadata last."""

    @property
    def _all_of_the_job(self) -> str:
        return f"it and {self.destination}"

    @property
    def folder(self) -> str:
        return self.lease.location

    def receipts(self, manifest: Manifest) -> str:
        return f"{self.root}/tiles-{manifest.token}"

    def can_resume(self) -> bool:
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
            remote.remove_many(self.root, list(filter(_TILES.match, remote.keys(self.root))))
        except OSError as error:
            log.warning("The output is complete, but %s is left: %s", self.root, explain(error))


def _depth(key: str) -> int:
    return key.count("/")


def staging_for(destination: str, overwrite: bool) -> Staging:
    return (ObjectStaging if is_url(destination) else FolderStaging)(destination, overwrite)
