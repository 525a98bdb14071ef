"""`OUT.partial`, where a job lives until it is complete.

It holds the lease, the manifest `job.json`, and the tiles. The manifest's phase is written
before each step that cannot be undone, so a run may be killed between any two lines.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

from nlm_stream.engine.failures import explain, failures
from nlm_stream.engine.output.staging import guards
from nlm_stream.engine.output.staging.lease import Lease, Taken
from nlm_stream.engine.output.staging.manifest import Manifest, decode, other_release
from nlm_stream.errors import InputError
from nlm_stream.storage.files import is_clutter
from nlm_stream.storage.locations import is_url, read_file, write_atomically
from nlm_stream.termination import stopping_cleanly

_MANIFEST = "job.json"
TILES = re.compile(r"tiles-[0-9a-f]{8}")
LITTER = re.compile(r"lock|discarded-[0-9a-f]{8}|(job\.json|lock-\w+)\.\w+\.partial")
"""What a killed run leaves, and a run without file locks."""
_OURS = re.compile(rf"lock-[0-9a-f]{{8}}|job\.json|{TILES.pattern}|{LITTER.pattern}")
_IN_WORDS = {
    "input": "input's shape, type or voxel size",
    "pixels": "pixels of the input, mask, flat or dark",
    "chunks": "tile or chunks",
}


class Busy(InputError):
    """Another run is writing the output."""


class Staging(ABC):
    def __init__(self, destination: str, overwrite: bool) -> None:
        self.destination = destination
        self.overwrite = overwrite
        self.root = f"{destination}.partial"
        self.lease = Lease(self.root)
        self._manifest = f"{self.root}/{_MANIFEST}"
        self._record: bytes | None = None

    def check_apart(self, inputs: Sequence[str]) -> None:
        """Refuse a destination whose writing would touch one of these files."""
        with self._refusing():
            # Only what is replaced can hold the target of a link, and finding links takes time.
            replaces = self.overwrite and guards.is_taken(self.destination)
            files = guards.with_links(inputs) if replaces else inputs
            guards.check_apart([self.destination, self.root], files)

    def look(self) -> None:
        """Read what is there, and refuse what no run of this release left. This writes nothing."""
        with self._refusing():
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

    def check_free(self, but: str = "") -> None:
        """After `look`: refuse a destination that may not be replaced. `but` is what ails it."""
        with self._refusing():
            if not self._destination_is_ours():
                guards.check_replaceable(self.destination, self.overwrite, but)

    def has_job(self) -> bool:
        """As of the last `look`, and so is `manifest`."""
        return self._record is not None

    def manifest(self) -> Manifest | None:
        """None if there is no job, or if its record is damaged."""
        return decode(self._record or b"")

    def resumable(self, parts: Iterable[Mapping[str, Any]]) -> Manifest | None:
        """The unfinished job, if it has each of these parts of an identity. Another is refused."""
        old = self.manifest()
        changed = next(filter(None, map(old.differences, parts)), []) if old else []
        if old and not changed:
            return old if self._can_resume() else None
        if not self.has_job() or self.overwrite:
            return None
        what = ", ".join(_IN_WORDS.get(name, name) for name in changed)
        why = f"that differs from this one ({what}). Run it as it was to resume it, or give"
        if not changed:
            why = "whose record is damaged, so that no release can resume it. Give"
        raise InputError(
            f"{self.root} holds an unfinished job {why} --overwrite (overwrite=True in Python) to "
            "discard it."
        )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. Whatever this made is removed again, unless it holds a job."""
        with stopping_cleanly():
            try:
                with self._refusing():
                    self._make_root()
                    self.lease.acquire()
                # Another run may have finished since the last look.
                self.look()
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
            self.lease.clear_others()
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
            self.lease.clear_others()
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
            raise Busy(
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

    def _can_resume(self) -> bool:
        """False if something else has come to lie where the job's tiles were."""
        return True

    def is_published(self) -> bool:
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

    def _destination_is_ours(self) -> bool:
        return self.is_published()

    @abstractmethod
    def _entries(self) -> list[str]: ...

    @abstractmethod
    def _clear(self, manifest: Manifest) -> None: ...

    @abstractmethod
    def _take_over(self, manifest: Manifest) -> None: ...

    @abstractmethod
    def _remove_job(self) -> None: ...
