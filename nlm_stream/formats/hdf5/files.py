"""Opening an HDF5 file, with the compression plugins that it needs."""

import errno
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra

h5py = import_extra("h5py", "hdf5")


def open_file(name: str) -> Any:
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
