"""Text tables of decay curves.

`delimited` finds the block of numbers, `headings` reads the lines above it, and `columns` gives it
its meaning. `decays` finds the curves and their IRF, in a table or an image.
"""

from semiblind.io.tables.columns import Table, write_table
from semiblind.io.tables.decays import read_decays, read_irf

__all__ = ["Table", "read_decays", "read_irf", "write_table"]
