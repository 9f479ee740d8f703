"""Image files to arrays with their metadata, and back.

Start at `image`. `formats` picks the reader or writer, each of which has a file or a folder.
"""

from semiblind.io.image import Image, read_image, write_image

__all__ = ["Image", "read_image", "write_image"]
