"""Deconvolving Dask arrays, block by block. Dask is imported by whoever made the array."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from semiblind._arrays import DType, choose_dtype
from semiblind._errors import InputError
from semiblind.imaging.sensor import Sensor

Solver = Callable[[Any], Any]


def is_dask_array(values: Any) -> bool:
    """Whether this is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(values, module.Array)


def deconvolve_lazily(
    deconvolver: Solver, images: Any, ndim: int, sensor: Sensor, dtype: DType
) -> Any:
    """A lazy array whose blocks are whole images. Each worker chooses its own device."""
    import dask

    for name in ("bias", "valid"):
        if math.prod(np.shape(getattr(sensor, name))[:-ndim]) > 1:
            raise InputError(
                f"With a Dask array, {name} must be the same for all images; apply one that "
                f"varies to the array first, with NaN for bad pixels."
            )
    leading = images.ndim - ndim
    if max(images.numblocks[leading:]) > 1:
        images = images.rechunk(("auto",) * leading + (-1,) * ndim)
    precision = choose_dtype(dtype, images, torch.device("cpu"))
    meta = torch.empty((0,) * images.ndim, dtype=precision).numpy()
    # As one node of the graph, the PSF travels to each worker once.
    shared = dask.delayed(deconvolver, name="deconvolver-" + dask.base.tokenize(deconvolver))
    return images.map_blocks(_deconvolve_block, shared, dtype=meta.dtype, meta=meta)


def _deconvolve_block(block: Any, deconvolver: Solver) -> Any:
    return deconvolver(block)
