"""Removing a known PSF.

Start at `deconvolver`, which takes users' arrays, and go on to `restore`, which solves a batch.
"""

from semiblind.imaging.deconvolution.deconvolver import Deconvolver, deconvolve
from semiblind.imaging.deconvolution.restore import Restored, Restorer

__all__ = ["Deconvolver", "Restored", "Restorer", "deconvolve"]
