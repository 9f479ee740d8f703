"""Deconvolving many files: streaming, `--resume` and the Dask cluster.

Start at `run`. A `recipe` is what all files share, and `stream` does one of them.
"""

from semiblind.jobs.recipe import Recipe
from semiblind.jobs.run import deconvolve_files
from semiblind.jobs.stream import Outcome

__all__ = ["Outcome", "Recipe", "deconvolve_files"]
