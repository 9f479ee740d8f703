"""NumPy's own files. Start at `file`; `notes` keeps the text that the format has no room for."""

from semiblind.io.npy.file import create_npy, open_npy
from semiblind.io.npy.notes import attach_notes

__all__ = ["attach_notes", "create_npy", "open_npy"]
