"""Dark masks: finding them for `--dark auto`, and checking those that users give.

Start at `search`. `proposals` and `circles` suggest shapes, `edges` and `outline` measure them, and
`examine` judges them. `masks` and `lit` check any mask, however it was made.
"""

from semiblind.imaging.occulters.edges import trace_edge
from semiblind.imaging.occulters.lit import lit_pixels
from semiblind.imaging.occulters.masks import bounding_box, check_dark
from semiblind.imaging.occulters.search import find_occulters

__all__ = [
    "bounding_box",
    "check_dark",
    "find_occulters",
    "lit_pixels",
    "trace_edge",
]
