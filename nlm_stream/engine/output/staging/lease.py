"""One run at a time, on file systems with or without locks and on object stores.

A run writes a lease under a name of its own, and then lists the folder. Of two that do so together
at least one sees the other, and withdraws. Nothing else is asked of the storage.
"""

import logging
import os
import random
import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

import msgspec
import psutil

from nlm_stream.storage.locations import (
    check_owned,
    is_url,
    names_in,
    read_file,
    remove_file,
    write_atomically,
)

log = logging.getLogger(__name__)

LIFETIME = 120
"""Seconds after its last renewal at which another machine may take a job over."""
RENEWAL = 20
_TRIES = 8
_held: set[str] = set()
"""The leases of this process, which outlives a run that failed to remove its own."""


class Taken(Exception):
    """Another run has the job. The text says what is known of it."""


class _Holder(msgspec.Struct, kw_only=True):
    format_version: int = 1
    host: str
    pid: int
    renewed: float
    started: float | None = None
    """When the process did, since its number may be given to another."""


class Lease:
    def __init__(self, root: str) -> None:
        self.run = uuid.uuid4().hex[:8]
        self.location = f"{root}/lock-{self.run}"
        self._root = root
        self._lock: int | None = None
        self._made_lock = False
        self._of_the_dead: list[str] = []
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_fresh, daemon=True)

    @property
    def is_held(self) -> bool:
        return self.run in _held

    def acquire(self) -> None:
        """Raises `Taken`. Call `release` whatever comes of it."""
        try:
            self._acquire()
        except FileNotFoundError:
            if is_url(self._root):
                raise
            raise Taken("") from None  # A run that was just ending has removed the folder.

    def _acquire(self) -> None:
        if not is_url(self._root):
            self._made_lock = not Path(self._root, "lock").exists()
            self._lock = _lock_file(Path(self._root, "lock"))
        for _ in range(_TRIES):
            _held.add(self.run)
            self._write()
            others = self._others()
            if not any(map(_is_fresh, others.values())):
                # A run that was only asleep must find its lease gone when it wakes.
                for name in filter(others.get, others):
                    remove_file(f"{self._root}/{name}")
                self._of_the_dead = [name for name in others if not others[name]]
                self._renewer.start()
                return
            remove_file(self.location)
            _held.discard(self.run)
            # The other may have seen this one, and withdrawn too.
            time.sleep(random.uniform(0, 0.5))
            if holder := next(filter(_is_fresh, self._others().values()), None):
                raise Taken(_describe(holder))
        raise Taken("")

    def clear_others(self) -> None:
        """Remove the leases of dead runs. A run that is refused leaves them, as all else."""
        while self._of_the_dead:
            remove_file(f"{self._root}/{self._of_the_dead.pop()}")

    def check(self) -> None:
        """Fail if the lease has gone, as it does when a run sleeps for longer than it lasts."""
        check_owned(self.location)

    def release(self) -> None:
        self._released.set()
        if self._renewer.is_alive():
            self._renewer.join()
        try:
            if self.is_held:
                remove_file(self.location)
        except Exception as error:  # It expires by itself, and must not hide why the run ended.
            log.debug("Could not remove the lease: %s", error)
        finally:
            _held.discard(self.run)
            if self._lock is not None:
                with os.fdopen(self._lock), suppress(OSError):
                    if self._made_lock:
                        Path(self._root, "lock").unlink()

    def _others(self) -> dict[str, _Holder | None]:
        """Each other lease, with its holder unless that is known to be dead."""
        # On an object store, plain "lock" is the lease of 0.1.0.
        pattern = "lock(-[0-9a-f]{8})?" if is_url(self._root) else "lock-[0-9a-f]{8}"
        names = (name for name in names_in(self._root) if re.fullmatch(pattern, name))
        return {name: self._holder(name) for name in names if name != f"lock-{self.run}"}

    def _holder(self, name: str) -> _Holder | None:
        try:
            holder = msgspec.json.decode(read_file(f"{self._root}/{name}") or b"", type=_Holder)
        except (msgspec.MsgspecError, UnicodeError, RecursionError):
            return None
        # Lustre and NFS may grant a lock on each machine by itself, so having it proves nothing.
        if holder.host != socket.gethostname():
            return holder
        if holder.pid == os.getpid():
            return holder if name.removeprefix("lock-") in _held else None
        return holder if _is_running(holder) else None

    def _write(self) -> None:
        holder = _Holder(
            host=socket.gethostname(),
            pid=os.getpid(),
            renewed=time.time(),
            started=psutil.Process().create_time(),
        )
        within = None if is_url(self._root) else self._root
        write_atomically(self.location, msgspec.json.encode(holder), within)

    def _keep_fresh(self) -> None:
        while not self._released.wait(RENEWAL):
            try:
                # A lease that another run has removed must stay so.
                if read_file(self.location) is not None:
                    self._write()
            except Exception as error:  # The tiles' own writes report a store that stays down.
                log.debug("Could not renew the lease: %s", error)


def _lock_file(path: Path) -> int | None:
    """The descriptor that holds a lock on `path`, or None where there are no file locks."""
    try:
        import fcntl
    except ImportError:
        return None
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # It belongs to another user, who shares the folder.
        return None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # A run removes the file as it ends, and a lock on a removed file keeps nobody out.
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    except BlockingIOError:
        os.close(descriptor)
        raise Taken("") from None
    except OSError as error:
        log.debug("Going without a file lock: %s", error)
    os.close(descriptor)
    return None


def _is_fresh(holder: _Holder | None) -> bool:
    return holder is not None and time.time() - holder.renewed <= LIFETIME


def _is_running(holder: _Holder) -> bool:
    try:
        process = psutil.Process(holder.pid)
        same = holder.started is None or abs(process.create_time() - holder.started) < 10
        return same and process.status() != psutil.STATUS_ZOMBIE
    except (psutil.NoSuchProcess, ValueError, OverflowError):
        return False
    except psutil.AccessDenied:
        return True


def _describe(holder: _Holder) -> str:
    left = max(holder.renewed + LIFETIME - time.time(), 1)
    return (
        f" It is process {holder.pid} on {holder.host}. If that has died, try again in "
        f"{left:.0f} seconds, when its lease ends."
    )
