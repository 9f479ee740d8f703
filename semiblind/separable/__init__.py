"""`fit_separable`: the solver on any basis that is written in torch. Start at `fit`."""

from semiblind.separable.fit import fit_separable
from semiblind.separable.measurements import check_counts, check_known, weigh
from semiblind.separable.result import SeparableFit
from semiblind.separable.standard_errors import Information, StandardErrors, standard_errors

__all__ = [
    "Information",
    "SeparableFit",
    "StandardErrors",
    "check_counts",
    "check_known",
    "fit_separable",
    "standard_errors",
    "weigh",
]
