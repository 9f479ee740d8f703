"""Users' own objects, such as a SunPy Map or a DataArray, taken apart and put together again.

Start at `unwrap`. `kinds` knows each library's objects by their attributes, so none is imported.
"""

from semiblind._objects.unwrapped import Unwrapped, unwrap

__all__ = ["Unwrapped", "unwrap"]
