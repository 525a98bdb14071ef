"""`OUT.partial`, where a job lives until it is complete.

It holds `lock`, the manifest `job.json`, and the tiles in `tiles-<token>`. The manifest's phase
is written before each step that cannot be undone, so a run may be killed between any two lines.
"""

import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from nlm_stream.engine.job.staging import guards
from nlm_stream.engine.job.staging.manifest import Manifest, decode
from nlm_stream.engine.job.tasks import explain
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.formats.storage.locations import (
    ZARR_METADATA,
    exists,
    filesystem,
    is_url,
    write_atomically,
)

_OURS = re.compile(r"lock.*|job\.json.*|tiles-[0-9a-f]{8}|\.DS_Store|\.nfs.*")


class Staging(ABC):
    def __init__(self, destination: str, overwrite: bool) -> None:
        self.destination = destination
        self.overwrite = overwrite
        self.root = f"{destination}.partial"
        self.lock = f"{self.root}/lock"
        self._manifest = f"{self.root}/job.json"

    def check(self, inputs: Sequence[str]) -> None:
        """Refuse the destination if need be. This writes nothing."""
        with self._refusing():
            guards.check_apart(self.destination, inputs)
            guards.check_apart(self.root, inputs)
            if not all(map(_OURS.fullmatch, self._entries())):
                raise InputError(
                    f"{self.root} is in the way, and is not an unfinished job of nlm-stream. "
                    "Move it, or choose another name for the output."
                )
            if not self._destination_is_ours(self.manifest()):
                guards.check_replaceable(self.destination, self.overwrite)

    def has_job(self) -> bool:
        return exists(self._manifest)

    def manifest(self) -> Manifest | None:
        """None if there is no job, or if it cannot be understood."""
        return decode(self._read(self._manifest)) if self.has_job() else None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. Whatever this made is removed again, unless it holds a job."""
        with self._refusing():
            release = self._acquire()
        if release is None:
            raise InputError(
                f"Another run is writing {self.destination}. Wait for it to end, stop it, or "
                "choose another name."
            )
        try:
            yield
        finally:
            release()

    def begin(self, manifest: Manifest) -> Manifest:
        """Record the job, and remove the tiles of any other."""
        if manifest.phase != "clearing":
            return manifest
        with self._failing():
            self._save(manifest)
            self._clear(manifest)
            return self._save(manifest.entering("tiles"))

    def publish(self, manifest: Manifest, finished: str | None) -> None:
        """Put the finished output in its place, unless an earlier run has, and remove the rest."""
        with self._failing():
            if finished:
                self._move_into_place(manifest, finished)
            self._remove_job(manifest)

    def _save(self, manifest: Manifest) -> Manifest:
        write_atomically(self._manifest, manifest.encode())
        return manifest

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # Each object store's client has errors of its own.
            cure = "the address and your credentials" if is_url(self.root) else "the path"
            raise InputError(
                f"Cannot write {self.destination}. {explain(error)} Check {cure}, and that you "
                "may write there."
            ) from error

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise ProcessingError(f"Writing {self.destination} failed. {explain(error)}") from error

    @abstractmethod
    def folder(self, manifest: Manifest) -> str:
        """Where the job's tiles are."""

    def surroundings(self) -> list[str]:
        """What exists already of the place where the output will be."""
        return []

    def can_resume(self, manifest: Manifest) -> bool:
        """False if somebody has removed its tiles."""
        return True

    def resume_point(self, manifest: Manifest) -> str | None:
        """The complete output, if an earlier run got as far as that."""
        return None

    def is_published(self, manifest: Manifest) -> bool:
        """Whether all that is left of the job is to tidy up."""
        return False

    @abstractmethod
    def _destination_is_ours(self, manifest: Manifest | None) -> bool: ...

    @abstractmethod
    def _entries(self) -> list[str]: ...

    @abstractmethod
    def _read(self, location: str) -> bytes: ...

    @abstractmethod
    def _acquire(self) -> Callable[[], None] | None:
        """The function that releases the lock, or None if it is held."""

    @abstractmethod
    def _clear(self, manifest: Manifest) -> None: ...

    @abstractmethod
    def _move_into_place(self, manifest: Manifest, finished: str) -> None: ...

    @abstractmethod
    def _remove_job(self, manifest: Manifest) -> None: ...


class FolderStaging(Staging):
    """On a file system: the output appears by one rename."""

    def folder(self, manifest: Manifest) -> str:
        return f"{self.root}/tiles-{manifest.token}"

    def surroundings(self) -> list[str]:
        return [str(next(each for each in Path(self.root).parents if each.exists()))]

    def can_resume(self, manifest: Manifest) -> bool:
        if manifest.phase == "publishing":
            return self._ready(manifest).exists() or self.is_published(manifest)
        return Path(self.folder(manifest)).is_dir()

    def _ready(self, manifest: Manifest) -> Path:
        return Path(self.folder(manifest), "ready")

    def is_published(self, manifest: Manifest) -> bool:
        moved = manifest.phase == "publishing" and not self._ready(manifest).exists()
        return moved and guards.is_taken(self.destination)

    def _destination_is_ours(self, manifest: Manifest | None) -> bool:
        return manifest is not None and self.is_published(manifest)

    def _entries(self) -> list[str]:
        root = Path(self.root)
        if root.is_dir() and not root.is_symlink():
            return [entry.name for entry in root.iterdir()]
        folder = Path(self.surroundings()[0])
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder} is not a folder")
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"{folder} is read-only")
        return [root.name] if os.path.lexists(root) else []

    def _read(self, location: str) -> bytes:
        return Path(location).read_bytes()

    def _acquire(self) -> Callable[[], None] | None:
        root = Path(self.root)
        made = [root, *(folder for folder in root.parents if not folder.exists())]
        root.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.lock, blocking=False)
        try:
            lock.acquire()
        except Timeout:
            return None

        def release() -> None:
            lock.release()
            with suppress(OSError):
                if not self.has_job():
                    Path(self.lock).unlink(missing_ok=True)
                    for folder in made:
                        folder.rmdir()

        return release

    def _clear(self, manifest: Manifest) -> None:
        self._remove_tiles()
        Path(self.folder(manifest)).mkdir()

    def _remove_tiles(self) -> None:
        for folder in Path(self.root).glob("tiles-*"):
            shutil.rmtree(folder)

    def resume_point(self, manifest: Manifest) -> str | None:
        return str(self._ready(manifest)) if self._ready(manifest).exists() else None

    def _move_into_place(self, manifest: Manifest, finished: str) -> None:
        ready, destination = self._ready(manifest), Path(self.destination)
        Path(finished).rename(ready)
        self._save(manifest.entering("publishing"))
        guards.check_replaceable(self.destination, self.overwrite)
        # A file replaces a file in one step. A folder needs the name to be free.
        if guards.is_taken(self.destination) and (ready.is_dir() or destination.is_dir()):
            destination.rename(ready.with_name(f"replaced-{os.urandom(4).hex()}"))
        ready.replace(destination)

    def _remove_job(self, manifest: Manifest) -> None:
        self._remove_tiles()
        for each in sorted(Path(self.root).glob("job.json*"), reverse=True):
            each.unlink()


class ObjectStaging(Staging):
    """On an object store, which cannot rename: zarr is written in place, its metadata last."""

    def folder(self, manifest: Manifest) -> str:
        return self.root

    def _destination_is_ours(self, manifest: Manifest | None) -> bool:
        return self.has_job()

    def _entries(self) -> list[str]:
        system, path = filesystem(self.root)
        names = system.ls(path, detail=False) if system.exists(path) else []
        return [name.rstrip("/").rpartition("/")[2] for name in names]

    def _read(self, location: str) -> bytes:
        system, path = filesystem(location)
        return bytes(system.cat_file(path))

    def _acquire(self) -> Callable[[], None] | None:
        from nlm_stream.engine.job.staging.lease import Lease

        lease = Lease(self.lock)
        return lease.release if lease.acquire() else None

    def _clear(self, manifest: Manifest) -> None:
        # Metadata goes first, so that what is half deleted does not open.
        for location in *(f"{self.destination}/{name}" for name in ZARR_METADATA), self.destination:
            self._remove(location)

    def _move_into_place(self, manifest: Manifest, finished: str) -> None:
        pass

    def _remove_job(self, manifest: Manifest) -> None:
        self._remove(self._manifest)

    def _remove(self, location: str) -> None:
        system, path = filesystem(location)
        if keys := system.find(path):
            system.rm(keys)


def staging_for(destination: str, overwrite: bool) -> Staging:
    return (ObjectStaging if is_url(destination) else FolderStaging)(destination, overwrite)
