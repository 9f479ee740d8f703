"""Masks from images, circles, DS9 regions and ImageJ ROIs. Start at `combine`."""

from semiblind.io.masks.combine import read_mask

__all__ = ["read_mask"]
