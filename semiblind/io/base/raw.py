"""Uncompressed pixels at a known place in a file, which is how every output is written."""

import errno
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from semiblind._errors import InputError
from semiblind.io.base.source import Index


@dataclass(frozen=True)
class RawArray:
    """An array in a file. Each access maps it anew, as a lasting map would fill the memory."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"] = "C"

    def __post_init__(self) -> None:
        missing = self.offset + self.nbytes - self.path.stat().st_size
        if missing > 0:
            raise InputError(f"it is cut short by {missing:,} bytes; copy or export it again")

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self, index: Index) -> NDArray[Any]:
        return np.array(self._map("r")[index], self.dtype.newbyteorder("="))

    def write(self, index: Index, values: NDArray[Any]) -> None:
        self._map("r+")[index] = values

    def reserve(self) -> None:
        """Claim the disk space now: a full disk would kill a process that writes through a map."""
        if not hasattr(os, "posix_fallocate"):
            return
        with self.path.open("r+b") as file:
            try:
                os.posix_fallocate(file.fileno(), self.offset, self.nbytes)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # not every file system can
                    raise

    def _map(self, mode: Literal["r", "r+"]) -> NDArray[Any]:
        return np.memmap(self.path, self.dtype, mode, self.offset, self.shape, self.order)
