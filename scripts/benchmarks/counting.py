"""Counts of FFTs, and of what would keep a GPU waiting, which do not depend on the machine."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_ATEN = torch.ops.aten
_READS = (_ATEN._local_scalar_dense, _ATEN.nonzero, _ATEN.equal)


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


class DeviceCount(TorchDispatchMode):
    """Counts what a GPU would launch and wait for, in a float32 job that runs on the CPU.

    The host's own algebra is float64, and is left out. A view launches nothing. A wait is a value
    read from the device, or a copy of one to the host.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.views = self.waits = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = [x for x in tree_leaves(args) if isinstance(x, torch.Tensor)]
        if given and all(x.dtype != torch.float64 for x in given):
            self.views += func.is_view
            self.operations += not func.is_view
            is_copy = getattr(result, "dtype", None) == torch.float64
            self.waits += is_copy or func.overloadpacket in _READS
        return result
