"""Jacobian-vector products: their values, their precision, and their use from several threads."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from semiblind.optim.autograd import jacobian_products


def profile(y):
    """Takes the kinds of step that a PSF model takes, with a 0 / 0 that `where` hides."""
    r = torch.arange(12, dtype=y.dtype).view(3, 4)
    ripple = torch.where(r > 0, (r * y[0]).sin() / (r * y[0]), 1)
    slopes = y.index_select(0, torch.arange(12) % 3).view(3, 4)
    wings = (1 + r) ** -slopes * (y[1] * 1.4).erfc()
    return torch.fft.irfft2(torch.fft.rfft2(ripple) * torch.fft.rfft2(wings / wings.sum()))


def inputs(seed, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    y, *rows = torch.rand(5, 3, generator=generator, dtype=dtype) + 0.2
    return y, torch.stack(rows)


def differences(y, rows):
    return torch.stack([(profile(y + 1e-6 * v) - profile(y - 1e-6 * v)) / 2e-6 for v in rows])


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_products_match_finite_differences(mode):
    with mode():
        y, rows = inputs(0)
        found = jacobian_products(profile, y, rows)
    assert not found.requires_grad
    torch.testing.assert_close(found, differences(y, rows), rtol=0, atol=1e-8)


@pytest.mark.parametrize("function", [torch.ones_like, torch.round, torch.Tensor.detach])
def test_a_function_without_a_slope_gives_zeros(function):
    y, rows = inputs(1)
    assert torch.equal(jacobian_products(function, y, rows), torch.zeros_like(rows))


def test_float32_stays_float32_throughout():
    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            seen.add(getattr(result, "dtype", None))
            return result

    y, rows = inputs(2, torch.float32)
    with Watch():
        jacobian_products(profile, y, rows)
    assert torch.float32 in seen
    assert torch.float64 not in seen


def test_threads_that_overlap_do_not_disturb_each_other():
    together = Barrier(4, timeout=60)

    def waiting(y):
        together.wait()
        return profile(y)

    cases = [inputs(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda case: jacobian_products(waiting, *case), cases))
    for case, found in zip(cases, results, strict=True):
        torch.testing.assert_close(found, differences(*case), rtol=0, atol=1e-8)


def test_the_first_call_imports_nothing_large():
    script = (
        "import sys, torch; from semiblind.optim.autograd import jacobian_products;"
        "before = set(sys.modules);"
        "jacobian_products(lambda y: (1.4 * y).exp(), torch.ones(2), torch.eye(2));"
        "print(len(set(sys.modules) - before))"
    )
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 10
