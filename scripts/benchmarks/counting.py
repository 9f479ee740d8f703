"""A count of FFTs, which does not depend on the machine."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_ATEN = torch.ops.aten


class FFTCount(TorchDispatchMode):
    """Counts transforms in units of one real 2-D FFT of `pixels` points, either way.

    A transform along one axis of two counts half, and a complex one double.
    """

    def __init__(self, pixels: int) -> None:
        super().__init__()
        self.pixels, self.count = pixels, 0.0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.overloadpacket in (_ATEN._fft_r2c, _ATEN._fft_c2r, _ATEN._fft_c2c):
            real = result if args[0].is_complex() else args[0]
            self.count += real.numel() * (1 + real.is_complex()) * len(args[1]) / 2 / self.pixels
        return result
