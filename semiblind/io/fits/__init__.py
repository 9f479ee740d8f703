"""FITS files. Start at `file`; `header` reads, mends and carries over the cards."""

from semiblind.io.fits.file import GZIP_MAGIC, FitsMetadata, create_fits, open_fits

__all__ = ["GZIP_MAGIC", "FitsMetadata", "create_fits", "open_fits"]
