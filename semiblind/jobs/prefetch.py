"""Getting the next data ready while the device works on the last."""

import os
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from semiblind._arrays import as_tensor

T = TypeVar("T")

_READ_AHEAD_BYTES = 2**28


def prefetch(items: Iterator[T]) -> Generator[T, None, None]:
    """Yield `items`, none of which may be None, while a thread works one ahead.

    Closing the generator waits for that thread, so that the file it reads can then be closed.
    """
    with ThreadPoolExecutor(1, "semiblind-reader") as reader:
        pending = reader.submit(next, items, None)
        while (item := pending.result()) is not None:
            pending = reader.submit(next, items, None)
            yield item


def read_ahead(path: Path) -> None:
    """Ask the system to start loading a file into its cache, where it takes such advice."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, _READ_AHEAD_BYTES, os.POSIX_FADV_WILLNEED)


def upload(frames: NDArray[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Copy to a CUDA device through pinned memory, on a stream beside the one that computes."""
    pinned = as_tensor(frames, "frames", dtype, "cpu").pin_memory()
    transfer = _transfer_stream(device)
    with torch.cuda.stream(transfer):
        uploaded = pinned.to(device, non_blocking=True)
    transfer.synchronize()
    uploaded.record_stream(torch.cuda.default_stream(device))  # or its memory is reused too soon
    return uploaded


@cache
def _transfer_stream(device: torch.device) -> torch.cuda.Stream:
    """One for each device, since torch keeps a pool of memory for every stream."""
    return torch.cuda.Stream(device)
