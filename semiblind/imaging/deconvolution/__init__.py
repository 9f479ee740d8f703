"""Removing a known PSF.

Start at `deconvolver`, which takes users' arrays. `plan` cuts them into batches or tiles, and
`restore` solves each: by `sharp` for a stray-light PSF, and by `wide` for a kernel that needs a
penalty.
"""

from semiblind.imaging.deconvolution.deconvolver import Deconvolver, deconvolve
from semiblind.imaging.deconvolution.remarks import size_mismatch, size_ratio
from semiblind.imaging.deconvolution.restore import Restorer

__all__ = ["Deconvolver", "Restorer", "deconvolve", "size_mismatch", "size_ratio"]
