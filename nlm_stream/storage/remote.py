"""Objects on a web server or in a bucket, by URL.

Every request goes through `_ask`. It repeats one that fails in a way that may pass, and raises
otherwise: only "not found" is ever taken for an answer. A name is never expanded as a pattern.
"""

import logging
import os
import random
import re
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Answer = TypeVar("Answer")

PATIENCE = 10.0
"""For how many seconds after its first failure a request is repeated."""
_FIRST_WAIT, _LONGEST_WAIT = 0.05, 2.0
_SILENCE = 30
"""Seconds without a byte after which a web server's answer counts as lost."""
_AT_ONCE = 32
MOST_KEYS_A_DELETE = 1000
_PASSING_STATUSES = {408, 409, 429, *range(500, 600)} - {501, 505}
# By name, since these libraries are optional: aiohttp, botocore and http.client.
_PASSING_ERRORS = {
    *("ConnectionError", "TimeoutError", "ClientConnectionError", "ClientPayloadError"),
    *("HTTPClientError", "IncompleteReadError", "IncompleteRead", "ResponseParserError"),
    *("HttpProcessingError", "FlexibleChecksumError"),
}
_LASTING_ERRORS = {"ClientSSLError", "SSLError"}
_shared: dict[object, Any] = {}


def filesystem(url: str, **options: Any) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path within it. This sends no request."""
    fsspec = import_extra("fsspec", "s3")
    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3")
        configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        options["config_kwargs"] = {"max_pool_connections": 2 * _AT_ONCE} | configured
        options["max_concurrency"] = 1  # Otherwise each read first asks for the object's size.
    elif url.startswith(("http://", "https://")):
        options["timeout"] = import_extra("aiohttp", "s3").ClientTimeout(
            total=None, sock_connect=_SILENCE, sock_read=_SILENCE
        )
    # fsspec takes "::" for a link between two URLs, and would use only the part before it.
    literal = url.replace("::", "\0")
    try:
        # Other processes write to the same store, so a cached listing would be stale.
        system, path = fsspec.url_to_fs(literal, use_listings_cache=False, **options)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot reach {url}: {error}") from error
    if system.async_impl:
        # Older fsspec gives each thread its own, and each would spend 0.1 s on connecting.
        settings = sorted((name, os.environ[name]) for name in os.environ if name[:4] == "AWS_")
        key = type(system), os.getpid(), repr((system.storage_options, settings))
        system = _shared.setdefault(key, system)
    return system, path.replace("\0", "::")


def read(url: str, start: int | None = None, stop: int | None = None) -> bytes | None:
    """An object, a range of it, or with a negative `start` its end. None if it is not there."""
    try:
        content = bytes(
            _ask(url, lambda system, path: system.cat_file(path, start=start, end=stop))
        )
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return None
    except Exception as error:
        if _status(error) == 416:  # The range lies beyond the object's end.
            return b""
        raise
    return in_range(content, start, stop)


def in_range(content: bytes, start: int | None, stop: int | None) -> bytes:
    """The answer to a request for a range, which simple web servers ignore to send everything."""
    ignored = start is not None and len(content) > (stop or 0) - start
    return content[start:stop] if ignored else content


def write(url: str, content: bytes) -> None:
    _ask(url, lambda system, path: system.pipe_file(path, content))


def create(url: str, content: bytes) -> bool:
    """Write an object unless there is one. False also if the store refuses that condition."""
    try:
        _ask(url, lambda system, path: system.pipe_file(path, content, mode="create"))
    except Exception as error:
        if _may_pass(error):
            raise
        return False
    return True


def exists(url: str) -> bool:
    """Whether there is an object of this name, or any below it."""
    return bool(_ask(url, lambda system, path: system.exists(path)))


def names(url: str, folders_only: bool = False) -> list[str]:
    """What lies directly below a URL."""

    def listing(system: Any, path: str) -> list[str]:
        entries = system.ls(path, detail=True)
        wanted = (each for each in entries if each["type"] == "directory" or not folders_only)
        paths = (each["name"].rstrip("/") for each in wanted)
        return [each.rpartition("/")[2] for each in paths if each != path]

    try:
        return _ask(url, listing)
    except FileNotFoundError:
        return []


def keys(url: str) -> list[str]:
    """The path, from a URL, of every object below it."""

    def listing(system: Any, path: str) -> list[str]:
        found = system.find(path)
        below = (key for key in found if key.startswith(f"{path}/") and not key.endswith("/"))
        return [key[len(path) + 1 :] for key in below]

    return _ask(url, listing)


def remove(url: str) -> None:
    """Delete one object, which need not be there."""
    try:
        _ask(url, lambda system, path: system.rm_file(path))
    except FileNotFoundError:
        return


def remove_many(url: str, below: Sequence[str]) -> None:
    """Delete the objects at these paths from a URL.

    S3 reports success even if some could not be deleted, so list them again where that matters.
    """
    for start in range(0, len(below), MOST_KEYS_A_DELETE):
        some = below[start : start + MOST_KEYS_A_DELETE]
        if not _removed_at_once(url, some):
            concurrently(remove, [f"{url}/{key}" for key in some])


def _removed_at_once(url: str, some: Sequence[str]) -> bool:
    # fsspec's `rm` would expand a name with these signs, and delete whatever matches it.
    if any(re.search(r"[*?[]", name) for name in (url, *some)):
        return False
    try:
        _ask(url, lambda system, path: system.rm([f"{path}/{key}" for key in some]))
    except OSError as error:
        if _may_pass(error):
            raise
        return False  # Not every store has this request.
    return True


def concurrently(request: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """The answer for each item, with many requests under way at once."""
    if len(items) < 2:
        return [request(item) for item in items]
    with ThreadPoolExecutor(_AT_ONCE, "nlm-stream-request") as pool:
        return list(pool.map(request, items))


def patiently(request: Callable[[], Answer]) -> Answer:
    """Repeat a request for as long as its failure may pass, up to `PATIENCE`."""
    wait, deadline = _FIRST_WAIT, None
    while True:
        try:
            return request()
        except Exception as error:
            deadline = deadline or time.monotonic() + PATIENCE
            if not _may_pass(error) or time.monotonic() > deadline:
                raise
            log.debug("Asking again after %r", error)
        # Chance keeps the workers of a throttled job from asking again all at once.
        time.sleep(wait * random.uniform(0.5, 1))
        wait = min(2 * wait, _LONGEST_WAIT)


def _ask(url: str, request: Callable[[Any, str], Answer]) -> Answer:
    try:
        return patiently(lambda: request(*filesystem(url)))
    except Exception as error:
        if "NoCredentialsError" in _kinds(error):
            return _ask_anonymously(url, request)
        if isinstance(error, OSError | InputError):
            raise
        if _status(error) in (401, 403):
            raise PermissionError(f"the server refuses {url} ({_status(error)})") from error
        raise OSError(str(error) or type(error).__name__) from error


def _ask_anonymously(url: str, request: Callable[[Any, str], Answer]) -> Answer:
    try:
        return patiently(lambda: request(*filesystem(url, anon=True)))
    except PermissionError as error:
        raise PermissionError(f"no credentials were found, and {url} is not public") from error


def _may_pass(error: BaseException) -> bool:
    if status := _status(error):
        return status in _PASSING_STATUSES or "RequestTimeout" in str(error.__cause__)
    misspelt = any(
        isinstance(each, socket.gaierror) and each.errno == socket.EAI_NONAME
        for each in _causes(error)
    )
    kinds = _kinds(error)
    return bool(kinds & _PASSING_ERRORS) and not kinds & _LASTING_ERRORS and not misspelt


def _status(error: BaseException) -> int | None:
    """The HTTP status behind an error of aiohttp or botocore."""
    for each in _causes(error):
        response = getattr(each, "response", None)
        stated = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        status = stated.get("HTTPStatusCode") or getattr(each, "status", None)
        if isinstance(status, int) and status >= 300:
            return status
    return None


def _kinds(error: BaseException) -> set[str]:
    return {kind.__name__ for each in _causes(error) for kind in type(each).__mro__}


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ if error.__cause__ is not error else None
