"""Opening an HDF5 file, with the compression plugins that it needs."""

import errno
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra
from nlm_stream.formats.fetched import Status, open_bytes, status_of
from nlm_stream.storage.locations import is_url

h5py = import_extra("h5py", "hdf5")

_one_remote_file = threading.RLock()


def open_file(name: str, status: Status | None = None) -> Any:
    """For a `with` statement. `status` is as for `open_bytes`."""
    if is_url(name):
        return _open_url(name, status or status_of(name))
    try:
        return h5py.File(name, "r")
    except OSError as error:
        if error.errno == errno.EMFILE:
            raise InputError(
                f"Cannot open {name}: too many open files. Raise the limit with `ulimit -n`."
            ) from error
        if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
            return h5py.File(name, "r", locking=False)  # The file system has no locks.
        if error.errno == errno.EAGAIN or "already open for write" in str(error):
            raise InputError(
                f"{name} is open for writing in some program. Close it there, or, if that "
                "program has crashed, run `h5clear -s` on the file."
            ) from error
        raise


@contextmanager
def _open_url(url: str, status: Status) -> Iterator[Any]:
    """h5py holds its lock while it waits for fsspec's thread, whose garbage may need that lock."""
    with _one_remote_file:
        collects = gc.isenabled()
        gc.disable()
        try:
            with h5py.File(open_bytes(url, status), "r") as file:
                yield file
        finally:
            if collects:
                gc.enable()


def location_of(file: Any) -> str:
    """The absolute path or the URL of an open file."""
    return unquote(file.filename) if is_url(file.filename) else str(Path(file.filename).absolute())


def refuse_other_files(file: Any, path: str) -> None:
    """From a URL, HDF5 would seek what lies in other files in this one."""
    if is_url(file.filename):
        dataset = file.get(path)
        is_linked = dataset is None or dataset.file.filename != file.filename
        if is_linked or dataset.is_virtual or dataset.external:
            raise InputError(
                f"{location_of(file)}/{path} has its pixels in other files, which a URL does not "
                "reach. Name the file that holds them, or download them all."
            )


def filters_of(dataset: Any) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]


def load_filters(dataset: Any) -> None:
    """Register the compression plugins if the dataset, or what it is made of, may need them."""
    filters = filters_of(dataset)
    if all(h5py.h5z.filter_avail(number) for number in filters) and not dataset.is_virtual:
        return
    import_extra("hdf5plugin", "hdf5")
    for number in filters:
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{dataset.file.filename} is compressed with HDF5 filter {number}, which is not "
                "installed. Point HDF5_PLUGIN_PATH at that plugin."
            )
