"""Reading the files that sensor options name."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from semiblind._errors import InputError
from semiblind.io.base import Header
from semiblind.io.image import Image, read_image
from semiblind.io.masks import read_mask


def read_calibration(
    options: Mapping[str, Any], shape: Sequence[int], image: Image | Header
) -> dict[str, Any]:
    """`options` with arrays for frames of `shape` in place of `bias` and `valid` files."""
    keywords = dict(options)
    if isinstance(path := options.get("bias"), Path):
        keywords["bias"] = bias = read_image(path).data
        if bias.shape[-2:] != tuple(shape[-2:]):
            raise InputError(
                f"The dark frame {path} has shape {bias.shape}, but the frames have shape "
                f"{tuple(shape[-2:])}; give one taken with the same window and binning."
            )
    if "valid" in options:
        keywords["valid"] = read_mask(options["valid"], shape, image)
    return keywords
