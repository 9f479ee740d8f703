"""Text tables of decay curves.

`delimited` finds the block of numbers, `columns` gives it its meaning, and `decays` puts curves
and their IRF on one time axis.
"""

from semiblind.io.tables.columns import Table, write_table
from semiblind.io.tables.decays import read_decays, read_irf

__all__ = ["Table", "read_decays", "read_irf", "write_table"]
