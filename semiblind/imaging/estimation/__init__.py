"""Finding an unknown PSF: the start, the fit, its errors, its self-check and its result.

Start at `estimate`, which names the steps in order.
"""

from semiblind.imaging.estimation.core import Core
from semiblind.imaging.estimation.estimate import estimate_psf
from semiblind.imaging.estimation.result import PSFFit, parameter_rows, remarks, title

__all__ = ["Core", "PSFFit", "estimate_psf", "parameter_rows", "remarks", "title"]
