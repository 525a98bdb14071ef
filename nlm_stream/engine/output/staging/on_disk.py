"""A job on a file system."""

import os
import shutil
import stat
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nlm_stream.engine.output.staging import guards
from nlm_stream.engine.output.staging.base import LITTER, TILES, Staging
from nlm_stream.engine.output.staging.manifest import Manifest
from nlm_stream.storage.files import is_clutter, sync, sync_tree
from nlm_stream.storage.locations import names_in


class FolderStaging(Staging):
    """The output appears by one rename.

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

    def is_published(self) -> bool:
        manifest = self.manifest()
        if manifest is None or not guards.is_taken(self.destination):
            return False
        return manifest.finished == _stamp(self.destination)

    def _entries(self) -> list[str]:
        # One look, since another run may make or remove it at any time.
        with suppress(FileNotFoundError, NotADirectoryError):
            is_folder = stat.S_ISDIR(os.lstat(self.root).st_mode)
            return names_in(self.root) if is_folder else [Path(self.root).name]
        folder = Path(self.surroundings()[0])
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder} is not a folder")
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"{folder} is read-only")
        return []

    def _make_root(self) -> None:
        root = Path(self.root)
        self._made = [folder for folder in root.parents if not folder.exists()]
        root.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            root.mkdir()

    def _remove_root(self) -> None:
        with suppress(OSError):
            names = names_in(self.root)
            if all(LITTER.fullmatch(name) or is_clutter(name) for name in names):
                for name in names:
                    _remove(Path(self.root, name))
                for folder in Path(self.root), *self._made:
                    folder.rmdir()

    def _clear(self, manifest: Manifest) -> None:
        self._remove_tiles()
        self._take_over(manifest)

    def _take_over(self, manifest: Manifest) -> None:
        for name in filter(TILES.fullmatch, names_in(self.root)):
            Path(self.root, name).rename(self.folder)
            break
        Path(self.receipts(manifest)).mkdir(parents=True, exist_ok=True)

    def _remove_tiles(self) -> None:
        for name in filter(TILES.fullmatch, names_in(self.root)):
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
