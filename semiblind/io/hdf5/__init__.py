"""HDF5 and NeXus files. Start at `reader` or `writer`; `tree` finds things in a file."""

from semiblind.io.hdf5.reader import open_hdf5
from semiblind.io.hdf5.writer import create_hdf5

__all__ = ["create_hdf5", "open_hdf5"]
