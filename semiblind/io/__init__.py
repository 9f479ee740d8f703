"""Image files to arrays with their metadata, and back."""

from semiblind.io.image import Image, read_image, write_image

__all__ = ["Image", "read_image", "write_image"]
