"""FITS files.

Start at `file`. `header` reads, mends and carries over the cards, and `placement` finds a frame
in a wider view.
"""

from semiblind.io.fits.file import FitsMetadata, create_fits, open_fits

__all__ = ["FitsMetadata", "create_fits", "open_fits"]
