"""Which format a path holds, and which of its images to open."""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.dicom import files as dicom
from nlm_stream.formats.fetched import Fetched
from nlm_stream.formats.format import Reader, Writer, reading
from nlm_stream.formats.hdf5 import names as hdf5
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.storage.locations import (
    ZARR_METADATA,
    is_url,
    is_zarr,
    locate,
    split_at_file,
)

log = logging.getLogger(__name__)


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
_OME_TIFF = (".ome.tif", ".ome.tiff")
_TIFF_DIALECTS = (".svs", ".lsm", ".stk", ".ndpi", ".btf", ".tf8", ".qptiff")
_MRC = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali")
_FITS = (".fits", ".fit", ".fts", ".fz", ".fits.fz", ".fits.gz", ".fit.gz")
ZARR = Format("zarr.reader", (".zip", ".ozx"), (b"PK\3\4",), nested=True)
SLICES = Format("slices")
TIFF = Format(
    "tiff", _TIFF + _TIFF_DIALECTS, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), writes=_TIFF
)
HDF5 = Format("hdf5.reader", hdf5.SUFFIXES, (b"\x89HDF",), nested=True)
DICOM = Format("dicom.reader", dicom.SUFFIXES)
N5 = Format("n5")
FORMATS = (
    ZARR,
    SLICES,
    Format("tiff", writes=_OME_TIFF, writer_name="OME_WRITER"),
    TIFF,
    Format("pictures.png", (".png",), (b"\x89PNG",), writes=(".png",)),
    Format("pictures.jpeg", (".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
    Format("pictures.bmp", (".bmp",)),
    Format("nifti", (".nii", ".nii.gz"), writes=(".nii", ".nii.gz")),
    Format("mrc", (*_MRC, ".mrc.gz", ".map.gz"), writes=(".mrc",)),
    Format("npy", (".npy",), (b"\x93NUMPY",)),
    HDF5,
    Format("hdf5.writer", writes=(".h5", ".hdf5")),
    Format("czi", (".czi",), (b"ZISRAWFILE",)),
    Format("nd2", (".nd2",), (b"\xda\xce\xbe\n",)),
    Format("lif", (".lif", ".lof")),
    Format("nrrd", (".nrrd", ".nhdr"), (b"NRRD000",)),
    Format("fits", _FITS, (b"SIMPLE  =",)),
    DICOM,
    N5,
)
SUFFIXES = (".zarr", ".n5", *(suffix for known in FORMATS for suffix in known.reads))
"""Of all that is read."""

_BIOFORMATS = "Convert it to OME-Zarr, for example with bioformats2raw."
_FOREIGN = {
    (".npz",): ("an archive of numpy arrays", "Unzip it, and name one of its .npy files."),
    (".hdr", ".img"): (
        "part of a pair of header and pixels, as in Analyze, NIfTI or ENVI",
        "Convert it to one .nii or TIFF file, for example with nib-convert or gdal_translate.",
    ),
    (".mha", ".mhd"): ("a MetaImage", "Convert it to NRRD, for example with 3D Slicer."),
    (".xlef", ".xlif"): ("part of a Leica project", "Save it as one .lif file in LAS X."),
    (".oib", ".oif", ".oir", ".vsi", ".zvi", ".dm3", ".dm4"): ("an instrument's file", _BIOFORMATS),
}
"""By suffix: what a file is, and the cure."""
_OLDER = {
    (b"CDF\1", b"CDF\2", b"CDF\5"): (
        "netCDF-3 or MINC 1",
        "Convert it with `nccopy -k nc4`, or with `mincconvert -2`.",
    ),
    (b"\x0e\3\x13\1",): ("HDF4", "Convert it to HDF5 with h4toh5."),
    (b"MATLAB 5.0",): ("a MAT-file from before version 7.3", "Save it again with -v7.3."),
}
"""By signature, since these share their suffixes with formats in HDF5."""
_FILES_TRIED = 50
"""How many files of a folder are opened to tell whether it holds DICOM."""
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
    chosen = _choose_for(role, location, found) if role else choose(location, found, series)
    with reading(location):
        raster = _detect(location).reader.read(location, chosen)
    if is_url(location) and _detect(location) is not ZARR:
        valid = raster.valid and Fetched(raster.valid)
        raster = replace(raster, pixels=Fetched(raster.pixels), valid=valid)
    if raster.refusal and role != "mask":
        raise InputError(raster.refusal)
    if series is None and not role and (others := sum(not s.auxiliary for s in found) - 1) > 0:
        warning = f"Passed over {others} more image(s) in {location}. --series all takes each."
        raster = replace(raster, warnings=(*raster.warnings, warning))
    roles = {each.role for each in found} & {"flat", "dark"}
    if roles and not (role or chosen.auxiliary or raster.copied):
        flags = " ".join(f"--{each} {location}" for each in sorted(roles, reverse=True))
        log.info("This file also holds flats or darks. To apply them, give %s.", flags)
    return raster


def files_of(source: str) -> set[str]:
    """Where the pixels of any image of a file are stored."""
    found = list_series(source)
    with reading(source):
        read = _detect(source).reader.read
        return {file for series in found for file in read(source, series).files}


def wrap_zarr(array: Any) -> Raster:
    """A zarr array that the caller has opened, with what its own metadata says."""
    from nlm_stream.formats.zarr.reader import wrap

    return wrap(array)


def wrap_hdf5(dataset: Any) -> Raster:
    """An h5py dataset that the caller has opened, with what its file says of it."""
    from nlm_stream.formats.hdf5.reader import wrap

    return wrap(dataset)


def suffix_of(path: str | os.PathLike[str]) -> str:
    """The whole suffix that tells a format, such as ".ome.tif", in lower case. Empty if none."""
    name = Path(path).name.lower()
    return max(filter(name.endswith, (*SUFFIXES, *_OME_TIFF, ".ome.zarr")), key=len, default="")


def is_image(path: str | os.PathLike[str]) -> bool:
    """Whether a member of a folder is an input: an image file, a store or a folder of DICOM.

    A damaged file counts, so that it is reported.
    """
    member = Path(path)
    if member.name.startswith(".") or member.suffix == ".partial":
        return False
    if member.is_dir():
        return _detect_folder(member) is not SLICES
    if suffix_of(member) == ".zip":
        return _is_zipped_zarr(member)
    with suppress(OSError):
        if suffix_of(member) == ".mat":
            return _has_user_block(member)
        if not suffix_of(member) and member.is_file() and member.name.upper() != "DICOMDIR":
            return dicom.is_dicom(member)
    return bool(suffix_of(member))


def _is_zipped_zarr(path: Path) -> bool:
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(ZARR_METADATA) for name in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return ".zarr" in path.name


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
        return DICOM if _holds_dicom(location) else SLICES
    if Path(f"{location}.partial").is_dir():
        raise InputError(f"{location} is unfinished. Run the job that writes it again to resume.")
    raise InputError(f"{location} does not exist. Check the path.")


def _detect_url(url: str) -> Format:
    name = hdf5.split(url)[0].lower()
    for known in filter(lambda known: name.endswith(known.reads), FORMATS):
        if known in (TIFF, HDF5):
            return known
        raise InputError(f"Only TIFF, HDF5 and unzipped zarr are read from a URL. Download {url}.")
    return ZARR


def _detect_folder(path: Path) -> Format:
    if is_zarr(str(path)) or is_zarr(str(path / "data.zarr")) or path.suffix.lower() == ".zarr":
        return ZARR
    if _is_n5(path):
        return N5
    return DICOM if _holds_dicom(str(path)) else SLICES


def _is_n5(folder: Path) -> bool:
    if any(part.lower().endswith(".n5") for part in folder.parts):
        return True
    attributes = folder / "attributes.json"
    return attributes.is_file() and bool(re.search(rb'"(n5|blockSize)"', attributes.read_bytes()))


def _holds_dicom(location: str) -> bool:
    """Whether DICOM files outnumber other images among the first files of a folder or a glob."""
    balance = 0
    with suppress(OSError):  # A stray file that cannot be opened is no reason to refuse slices.
        for path in islice(dicom.candidates(location), _FILES_TRIED):
            if balance < 0 and Path(location) in path.parents[1:]:
                break  # Its own slices count, whatever its subfolders hold.
            is_other = suffix_of(path) not in ("", *DICOM.reads)
            balance += -1 if is_other else dicom.is_dicom(path)
    return balance > 0


def _detect_file(path: Path) -> Format:
    name = path.name.lower()
    if name in ("zarr.json", ".zarray", ".zgroup", ".zattrs", "attributes.json", "dicomdir"):
        raise InputError(f"{path} only describes other files. Name its folder, {path.parent}.")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    # DICOM's preamble is free for other uses, and may hold a TIFF header.
    if not name.endswith(_TIFF) and dicom.is_dicom(path):
        return DICOM
    matches = [known for known in FORMATS if start.startswith(known.signatures)]
    if matches and not name.endswith(".npz"):
        return matches[0]
    foreign = [refusal for suffixes, refusal in _FOREIGN.items() if name.endswith(suffixes)]
    foreign += [refusal for signatures, refusal in _OLDER.items() if start.startswith(signatures)]
    for what, cure in foreign:
        raise InputError(f"{path} is {what}, which is not read. {cure}")
    matches = [known for known in FORMATS if name.endswith(known.reads)]
    if matches or _has_user_block(path):
        return matches[0] if matches else HDF5
    raise InputError(
        f"{path} is in no format that can be read. Convert it to zarr, TIFF, NIfTI or HDF5."
    )


def _has_user_block(path: Path) -> bool:
    """Whether HDF5 starts after a header of another kind, whose size is a power of two."""
    with path.open("rb") as file:
        for power in range(9, 21):
            file.seek(2**power)
            if file.read(4) in HDF5.signatures:
                return True
    return False


def _choose_for(role: str, location: str, found: Sequence[Series]) -> Series:
    fitting = [series for series in found if series.role == role] or _usual(found)
    if len(fitting) > 1:
        paths = ", ".join(repr(series.path) for series in fitting[:_MOST_LISTED])
        raise InputError(
            f"{location} holds {len(fitting)} images that could be the {role}: {paths}. "
            "Add one's path after that of a zarr store or an HDF5 file, or save it by itself."
        )
    return fitting[0]


def _usual(found: Sequence[Series]) -> Sequence[Series]:
    """Those that may be meant where none is named."""
    main = [series for series in found if not series.auxiliary] or found
    return [series for series in main if series.default] or main


def choose(location: str, found: Sequence[Series], wanted: int | str | None) -> Series:
    """The series with this path, index or name, or by default the only main one."""
    if wanted is None:
        images = _usual(found)
        if len(images) == 1:
            return images[0]
        raise InputError(f"{location} holds {len(images)} images. {_menu(found)}")
    if isinstance(wanted, str):
        for series in found:
            if series.path.strip("/") == wanted.strip("/"):
                return series
        named = [series for series in found if series.name == wanted]
        if len(named) == 1 and wanted and not wanted.isdigit():
            return named[0]
        wanted = int(wanted) if re.fullmatch(r"[0-9]{1,9}", wanted) else wanted
    if isinstance(wanted, Integral) and not isinstance(wanted, bool) and 0 <= wanted < len(found):
        return found[int(wanted)]
    raise InputError(f"{location} has no series {wanted!r}. {_menu(found)}")


def _menu(found: Sequence[Series]) -> str:
    lines = ["Choose one with --series (series= in Python), by its index, path or name:"]
    for index, series in enumerate(found[:_MOST_LISTED]):
        name = f"  {series.name!r}" if series.name else ""
        lines.append(f"  {index}  {series.path!r}  {series.shape} {series.dtype}{name}")
    if len(found) > _MOST_LISTED:
        lines.append(f"  and {len(found) - _MOST_LISTED} more, which `nlm-stream info` lists")
    return "\n".join(lines)
