"""A lock on an object store, which has none of its own: an object that its holder keeps fresh."""

import json
import logging
import os
import socket
import threading
import time
import uuid
from typing import Any

import psutil

from nlm_stream.formats.storage.locations import filesystem

log = logging.getLogger(__name__)

LIFETIME = 120
"""Seconds after its last renewal at which another machine may take a lease over."""
_RENEWAL = 20


class Lease:
    def __init__(self, url: str) -> None:
        self._system, self._path = filesystem(url)
        self._holder = {"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex}
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_fresh, daemon=True)

    def acquire(self) -> bool:
        if (other := self._read()) and _is_alive(other):
            return False
        self._write()
        # Of two runs that start together, the one that wrote last goes on.
        if self._read().get("id") != self._holder["id"]:
            return False
        self._renewer.start()
        return True

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        try:
            if self._read().get("id") == self._holder["id"]:
                self._system.rm_file(self._path)
        except Exception as error:  # It expires by itself, and must not hide why the run ended.
            log.debug("Could not remove the lock: %s", error)

    def _read(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._system.cat_file(self._path)))
        except (FileNotFoundError, ValueError, TypeError):
            return {}

    def _write(self) -> None:
        record = {"format_version": 1, **self._holder, "renewed": time.time()}
        self._system.pipe_file(self._path, json.dumps(record).encode())

    def _keep_fresh(self) -> None:
        while not self._released.wait(_RENEWAL):
            try:
                self._write()
            except Exception as error:  # The tiles' own writes report a store that stays down.
                log.debug("Could not renew the lock: %s", error)


def _is_alive(holder: dict[str, Any]) -> bool:
    if time.time() - holder.get("renewed", 0) > LIFETIME:
        return False
    return holder.get("host") != socket.gethostname() or psutil.pid_exists(holder.get("pid", -1))
