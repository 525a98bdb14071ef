"""A folder or a glob of TIFF, PNG or JPEG files that make one image."""

from nlm_stream.formats.slices.reader import READER
from nlm_stream.formats.slices.writer import WRITER

__all__ = ["READER", "WRITER"]
