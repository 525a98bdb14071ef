"""TIFF in all its dialects: plain, ImageJ, OME, whole-slide and GeoTIFF."""

from nlm_stream.formats.tiff.reader import READER
from nlm_stream.formats.tiff.writing.ome import OME_WRITER
from nlm_stream.formats.tiff.writing.plain import WRITER

__all__ = ["OME_WRITER", "READER", "WRITER"]
