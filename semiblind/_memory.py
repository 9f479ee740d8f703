"""How much memory a computation may take."""

import math
import re
from functools import cache
from typing import TYPE_CHECKING

from semiblind._errors import InputError

if TYPE_CHECKING:
    import torch

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?", re.IGNORECASE)


def parse_size(size: float | str) -> int:
    """Bytes from a number or from text.

    >>> parse_size("1.5 GB"), parse_size("2MiB")
    (1500000000, 2097152)
    """
    if isinstance(size, str) and (match := _SIZE.fullmatch(size.strip())):
        number, prefix, binary = match.groups()
        size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix.lower() or " ")
    if isinstance(size, str) or not 1 <= size < math.inf:
        raise InputError(f"memory is {size!r}; give a size such as '500MB' or '4GB'.")
    return int(size)


@cache
def warm_allocator() -> None:
    """Have the C library reuse arrays of a few MB, instead of asking the system for each anew.

    glibc reuses blocks up to the largest size yet freed, which it caps at 32 MiB. Until one has
    been, page faults take up to a third of a small fit's time. This block is never touched.
    """
    import numpy as np

    np.empty(31 << 20, np.uint8)


def budget(memory: float | str | None, device: "torch.device") -> int:
    """The bytes asked for, else half of what is free on `device`."""
    if memory is not None:
        return parse_size(memory)
    if device.type == "cuda":
        import torch

        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return (torch.cuda.mem_get_info(device)[0] + cached) // 2
    import psutil

    return psutil.virtual_memory().available // 2
