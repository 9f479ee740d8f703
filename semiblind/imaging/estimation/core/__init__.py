"""The optical core, measured on an occulter's edge. Dark pixels alone say nothing of it.

Start at `fit`. `segments` finds the edge and cuts it into pieces.
"""

from semiblind.imaging.estimation.core.fit import Core, measure_core

__all__ = ["Core", "measure_core"]
