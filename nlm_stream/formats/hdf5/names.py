"""Which paths name an HDF5 file, or something in one. This needs no library."""

import re

from nlm_stream.storage.locations import is_url, split_at_file

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx", ".nc", ".nc4", ".mat", ".mnc", ".ims")
_IN_A_URL = re.compile(rf"(.+?://[^/]*/.+?(?:{'|'.join(map(re.escape, SUFFIXES))}))/(.+)", re.I)


def split(location: str) -> tuple[str, str]:
    """The file and the path inside it, which may be empty. In a URL only a suffix can tell."""
    if is_url(location) and ".zarr" not in location and (parts := _IN_A_URL.fullmatch(location)):
        return parts[1], parts[2]
    return split_at_file(location)
