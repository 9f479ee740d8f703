"""Keeping a solve in full precision, whatever the caller has set for training a network."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch


class _ExactProducts:
    """Turns TF32 off. Its setting is the whole process's, so the last thread out restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore = self._turn_off()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._restore:
                self._restore()

    @staticmethod
    def _turn_off() -> Callable[[], None] | None:
        # Torch has an old and a new switch, and raises if they are mixed: keep to the caller's.
        try:
            before, setter = (
                torch.get_float32_matmul_precision(),
                torch.set_float32_matmul_precision,
            )
            exact = "highest"
        except RuntimeError:
            matmul, exact = torch.backends.cuda.matmul, "ieee"
            before, setter = matmul.fp32_precision, partial(setattr, matmul, "fp32_precision")
        if before == exact:
            return None
        setter(exact)
        return partial(setter, before)


_EXACT_PRODUCTS = _ExactProducts()


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend a caller's autocast and TF32, whose ten bits would spoil a solve."""
    with _EXACT_PRODUCTS, ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
