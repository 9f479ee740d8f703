"""Removing a known PSF.

Start at `deconvolver`, which takes users' arrays. `plan` cuts them into batches or tiles, and
`restore` solves each: by `sharp` for a stray-light PSF, and by `wide` for a kernel that needs a
penalty.
"""

from semiblind.imaging.deconvolution.additions import size_mismatch
from semiblind.imaging.deconvolution.deconvolver import Deconvolver, deconvolve
from semiblind.imaging.deconvolution.restore import Restored, Restorer

__all__ = ["Deconvolver", "Restored", "Restorer", "deconvolve", "size_mismatch"]
