"""TIFF files: plain, ImageJ, OME and BigTIFF. Start at `reader` or `writer`."""

from semiblind.io.tiff.metadata import TiffMetadata
from semiblind.io.tiff.reader import open_tiff
from semiblind.io.tiff.writer import create_tiff

__all__ = ["TiffMetadata", "create_tiff", "open_tiff"]
