"""From the stored numbers of a DICOM frame to the values that they stand for."""

from collections.abc import Collection
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.dicom.frames import Frame


class Meaning(NamedTuple):
    slope: float
    intercept: float
    table: bytes
    """The Modality LUT as uint16, which stands in place of the slope and the intercept."""
    first: int
    """The stored number of the table's first entry."""
    padding: tuple[float, ...]
    """The lowest and the highest stored number that lie outside the scanned field, if any do."""

    @classmethod
    def of(cls, frame: Frame) -> Self:
        stated, dtype = frame.stated, frame.data.dtype
        order = ">" if frame.data.syntax == "1.2.840.10008.1.2.2" else "<"

        def stored(number: Any) -> Any:
            # Its sign is that of the pixels, whatever the file says or leaves unsaid.
            number = np.frombuffer(number, f"{order}u2")[0] if isinstance(number, bytes) else number
            return np.array(number).astype(dtype).item()

        prefix = frame.data.options["pixel_keyword"].removesuffix("Data")
        value, limit = (frame.first(f"{prefix}Padding{end}") for end in ("Value", "RangeLimit"))
        ends = () if value is None else (value, value if limit is None else limit)
        padding = tuple(sorted(map(stored, ends)))
        if (entries := stated.get("LUTData")) is None:
            slope = frame.first("DoseGridScaling", "RescaleSlope") or 1
            return cls(float(slope), float(stated.get("RescaleIntercept", 0)), b"", 0, padding)
        count, first, _ = stated["LUTDescriptor"]
        count = count % 2**16 or 2**16
        if isinstance(entries, bytes):
            entries = np.frombuffer(entries, f"{order}u2" if len(entries) >= 2 * count else "u1")
        if np.size(entries) < count:
            raise ValueError("its Modality LUT is shorter than it states")
        return cls(1, 0, np.ravel(entries)[:count].astype("<u2").tobytes(), stored(first), padding)

    def values(self, stored: NDArray[Any]) -> NDArray[Any]:
        if self.table:
            places = stored.astype(np.intp) - self.first
            return np.frombuffer(self.table, "<u2").take(places, mode="clip")
        if (self.slope, self.intercept) == (1, 0):
            return stored
        return stored.astype(np.float64) * self.slope + self.intercept

    def valid(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        low, high = self.padding or (1, 0)
        return ~((low <= stored) & (stored <= high))


def value_type(stored: Collection[np.dtype[Any]], meanings: Collection[Meaning]) -> np.dtype[Any]:
    """The stored type if nothing is rescaled, else the smallest type that holds every value."""
    tables = [bool(meaning.table) for meaning in meanings]
    dtype = np.result_type(*[np.uint16] * any(tables), *(() if all(tables) else stored))
    rescalings = np.array([(meaning.slope, meaning.intercept) for meaning in meanings])
    if (rescalings == (1, 0)).all():
        return dtype
    whole = dtype.itemsize <= 2 and (rescalings == rescalings.round()).all()
    exact = whole and (np.abs(rescalings) @ (2**16, 1)).max() <= 2**24
    return np.dtype(np.float32 if exact else np.float64)


def nodata_of(meanings: Collection[Meaning]) -> float | None:
    """The value that all padding and no other pixel has, if there is one."""
    only, *others = meanings
    if others or only.table or len(set(only.padding)) != 1:
        return None
    return only.values(np.array(only.padding[0])).item()
