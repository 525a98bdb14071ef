"""Which format a path holds, and which of its images to open."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral
from pathlib import Path
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Reader, Writer, reading
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.formats.storage.locations import is_url, is_zarr, locate, split_at_file


@dataclass(frozen=True)
class Format:
    """A module of this package, which is imported only when a file needs it."""

    module: str
    reads: tuple[str, ...] = ()
    signatures: tuple[bytes, ...] = ()
    writes: tuple[str, ...] = ()
    writer_name: str = "WRITER"
    nested: bool = False
    """Whether a path may go on inside the file."""

    @property
    def reader(self) -> Reader:
        return import_module(f"nlm_stream.formats.{self.module}").READER

    @property
    def writer(self) -> Writer:
        return getattr(import_module(f"nlm_stream.formats.{self.module}"), self.writer_name)


_TIFF = (".tif", ".tiff")
_MRC = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali")
ZARR = Format("zarr.reader", (".zip", ".ozx"), (b"PK\3\4",), nested=True)
SLICES = Format("slices")
FORMATS = (
    ZARR,
    SLICES,
    Format("tiff", writes=(".ome.tif", ".ome.tiff"), writer_name="OME_WRITER"),
    Format("tiff", (*_TIFF, ".svs"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), writes=_TIFF),
    Format("pictures.png", (".png",), (b"\x89PNG",), writes=(".png",)),
    Format("pictures.jpeg", (".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
    Format("nifti", (".nii", ".nii.gz"), writes=(".nii", ".nii.gz")),
    Format("mrc", (*_MRC, ".mrc.gz", ".map.gz"), writes=(".mrc",)),
    Format("npy", (".npy",), (b"\x93NUMPY",)),
    Format("hdf5.reader", (".h5", ".hdf5", ".hdf", ".nxs", ".nx"), (b"\x89HDF",), nested=True),
)

_BIOFORMATS = "Convert it to OME-Zarr, for example with bioformats2raw."
_FOREIGN = {
    ".czi": ("a Zeiss CZI file", _BIOFORMATS),
    ".nd2": ("a Nikon ND2 file", _BIOFORMATS),
    ".lif": ("a Leica LIF file", _BIOFORMATS),
    ".dcm": ("a DICOM file", "Convert it to NIfTI, for example with dcm2niix."),
    ".npz": ("an archive of numpy arrays", "Unzip it, and name one of its .npy files."),
}
_MOST_LISTED = 20


def list_series(source: str | os.PathLike[str]) -> Sequence[Series]:
    """The images in a file, folder, glob or URL."""
    location = locate(source)
    with reading(location):
        series = _detect(location).reader.series(location)
    if not series:
        raise InputError(f"{location} holds no image. It needs numbers along two axes or more.")
    return series


def open_raster(
    source: str | os.PathLike[str], series: int | str | None = None, role: str = ""
) -> Raster:
    """Open one image: `series` is an index or a path from `list_series`.

    With a `role`, such as "flat", the file's own image of that kind is taken if it has one.
    """
    location = locate(source)
    found = list_series(location)
    if role:
        return _read(location, _choose_for(role, location, found))
    return _read(location, _choose(location, found, series))


def _read(location: str, chosen: Series) -> Raster:
    with reading(location):
        return _detect(location).reader.read(location, chosen)


def wrap_zarr(array: Any) -> Raster:
    """A zarr array that the caller has opened, with what its own metadata says."""
    from nlm_stream.formats.zarr.reader import wrap

    return wrap(array)


def _detect(location: str) -> Format:
    if is_url(location):
        return _detect_url(location)
    file, inside = split_at_file(location)
    path = Path(file)
    if path.is_dir():
        return _detect_folder(path)
    if path.is_file():
        found = _detect_file(path)
        if inside and not found.nested:
            raise InputError(f"{location} does not exist: {file} is a file. Name that file alone.")
        return found
    if path.exists():
        raise InputError(f"{location} is not a regular file. Save the image to a file first.")
    if re.search(r"[*?]|\[.+\]", location):
        return SLICES
    if Path(f"{location}.partial").is_dir():
        raise InputError(f"{location} is unfinished. Run the job that writes it again to resume.")
    raise InputError(f"{location} does not exist. Check the path.")


def _detect_url(url: str) -> Format:
    if any(url.lower().endswith(known.reads) for known in FORMATS):
        raise InputError(f"Only unzipped zarr is read from a URL. Download {url} first.")
    return ZARR


def _detect_folder(path: Path) -> Format:
    if is_zarr(str(path)) or is_zarr(str(path / "data.zarr")):
        return ZARR
    if path.suffix.lower() == ".n5" or (path / "attributes.json").is_file():
        raise InputError(
            f"{path} is an N5 container, which is not read. "
            "Convert it to zarr, for example with tensorstore."
        )
    return ZARR if path.suffix.lower() == ".zarr" else SLICES


def _detect_file(path: Path) -> Format:
    name = path.name.lower()
    if path.suffix.lower() in _FOREIGN:
        what, cure = _FOREIGN[path.suffix.lower()]
        raise InputError(f"{path} is {what}, which is not read. {cure}")
    if name in ("zarr.json", ".zarray", ".zgroup", ".zattrs"):
        raise InputError(f"{path} is only a zarr store's metadata. Name its folder, {path.parent}.")
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    matches = [known for known in FORMATS if start.startswith(known.signatures)]
    matches += [known for known in FORMATS if name.endswith(known.reads)]
    if not matches:
        raise InputError(
            f"{path} is in no format that can be read. Convert it to zarr, TIFF, PNG, JPEG, "
            "NIfTI, MRC, HDF5 or .npy."
        )
    return matches[0]


def _choose_for(role: str, location: str, found: Sequence[Series]) -> Series:
    fitting = [series for series in found if series.role == role] or _main(found)
    if len(fitting) > 1:
        paths = ", ".join(repr(series.path) for series in fitting[:_MOST_LISTED])
        raise InputError(
            f"{location} holds {len(fitting)} images that could be the {role}: {paths}. "
            "Add one's path after that of a zarr store or an HDF5 file, or save it by itself."
        )
    return fitting[0]


def _main(found: Sequence[Series]) -> Sequence[Series]:
    return [series for series in found if not series.auxiliary] or found


def _choose(location: str, found: Sequence[Series], wanted: int | str | None) -> Series:
    if wanted is None:
        images = _main(found)
        if len(images) == 1:
            return images[0]
        raise InputError(f"{location} holds {len(images)} images. {_menu(found)}")
    if isinstance(wanted, str):
        for series in found:
            if series.path.strip("/") == wanted.strip("/"):
                return series
        wanted = int(wanted) if re.fullmatch(r"[0-9]{1,9}", wanted) else wanted
    if isinstance(wanted, Integral) and not isinstance(wanted, bool) and 0 <= wanted < len(found):
        return found[int(wanted)]
    raise InputError(f"{location} has no series {wanted!r}. {_menu(found)}")


def _menu(found: Sequence[Series]) -> str:
    lines = ["Choose one with --series (series= in Python), by its index or its path:"]
    for index, series in enumerate(found[:_MOST_LISTED]):
        name = f"  {series.name!r}" if series.name else ""
        lines.append(f"  {index}  {series.path!r}  {series.shape} {series.dtype}{name}")
    if len(found) > _MOST_LISTED:
        lines.append(f"  and {len(found) - _MOST_LISTED} more, which `nlm-stream info` lists")
    return "\n".join(lines)
