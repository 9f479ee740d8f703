"""Limits on input, set well above real use, so that a wrong or damaged file is refused quickly."""

import math
from collections.abc import Sequence

from semiblind._errors import InputError

MAX_PIXELS = 2**30
"""Pixels in one frame or volume: 32,768 × 32,768, or 1,024 × 1,024 × 1,024."""

MAX_PSF_BYTES = 256 * 2**20
"""The size of a PSF's JSON file, which may hold a kernel."""

MAX_CONFIG_BYTES = 2**20
"""The size of a TOML settings file."""

MAX_REGION_BYTES = 64 * 2**20
"""The size of a DS9 region file, or of a set of ImageJ ROIs when unpacked."""

MAX_TABLE_BYTES = 2**30
"""The size of a table of decays."""


def check_pixels(shape: Sequence[int], what: str) -> None:
    """Refuse a frame or volume of more than `MAX_PIXELS`, before anything is allocated for it."""
    if math.prod(map(int, shape)) > MAX_PIXELS:
        raise InputError(
            f"{what} has {' × '.join(map(str, shape))} pixels, more than the limit of "
            f"{MAX_PIXELS:,}; crop or bin it."
        )
