"""The forms in which images and kernels come: axes, colours, channels, beads, modules and tiles."""

import threading
import time
from types import SimpleNamespace

import dask.array
import numpy as np
import PIL.Image
import pytest
import torch
from scipy import ndimage

from scripts.benchmarks.wide_cases import balls
from semiblind import (
    Convolution,
    Deconvolver,
    InputError,
    PowerLawPSF,
    SemiblindWarning,
    deconvolve,
)
from semiblind.imaging.deconvolution import Restorer
from semiblind.imaging.psf import from_bead
from semiblind.imaging.psf.rescale import rescale
from tests.devices.pretend import pretend
from tests.imaging.reference import BOUNDARIES, blur, gaussian, power_law

KERNELS = np.stack([power_law((9, 9), alpha) for alpha in (0.9, 0.8, 0.7)])
SCENE = 1 + np.random.default_rng(0).random((3, 12, 14)) * [[[100]], [[50]], [[20]]]
FRAMES = blur(SCENE, KERNELS[0], "reflect")
CHANNELS = np.stack([blur(x, k, "reflect") for x, k in zip(SCENE, KERNELS, strict=True)])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, lambda x: dask.array.from_array(x, 2)])
def test_colours_come_last_unless_axes_say_otherwise(kind):
    photo, truth = FRAMES.transpose(1, 2, 0), SCENE.transpose(1, 2, 0)
    np.testing.assert_allclose(deconvolve(kind(photo), KERNELS[0]), truth, atol=1e-5)
    sideways = deconvolve(kind(FRAMES.transpose(2, 0, 1)), KERNELS[0], axes="xty")
    np.testing.assert_allclose(sideways, SCENE.transpose(2, 0, 1), atol=1e-5)


def test_a_bias_follows_the_images_axes(rng):
    bias = rng.random((12, 14, 3))
    clean = deconvolve(FRAMES.transpose(1, 2, 0) + bias, KERNELS[0], bias=bias)
    np.testing.assert_allclose(clean, SCENE.transpose(1, 2, 0), atol=1e-5)


def test_a_pil_image_keeps_its_opacity(rng):
    pixels = np.dstack([*FRAMES.round(), rng.integers(0, 255, (12, 14))]).astype("u1")
    clean = deconvolve(PIL.Image.fromarray(pixels), KERNELS[0])
    np.testing.assert_allclose(clean[..., :3], SCENE.transpose(1, 2, 0), atol=1)
    assert np.array_equal(clean[..., 3], pixels[..., 3])


@pytest.mark.parametrize(
    ("images", "kernels", "axes"),
    [
        (np.stack([CHANNELS] * 2), KERNELS[None], None),
        (CHANNELS[:, None], KERNELS[:, None], None),
        (CHANNELS, KERNELS[:, None], None),
        (CHANNELS, KERNELS * 2, "CYX"),
        (dask.array.from_array(CHANNELS, 1), KERNELS[None], None),
    ],
)
def test_each_channel_or_image_gets_its_own_kernel(images, kernels, axes):
    clean = np.asarray(deconvolve(images, kernels, axes=axes)).reshape(-1, *SCENE.shape)
    np.testing.assert_allclose(clean - SCENE, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "axes", "cause"),
    [
        (KERNELS[None, :2], None, r"\(1, 2\) kernels"),
        (gaussian(1, axes=3), "CYX", "no Z"),
        (KERNELS[0], "YX", "one letter for each axis"),
    ],
)
def test_kernels_that_do_not_fit_the_axes_are_refused(kernel, axes, cause):
    with pytest.raises(InputError, match=cause):
        deconvolve(CHANNELS, kernel, axes=axes)


def test_a_stack_of_kernels_is_not_taken_for_a_volume_in_silence():
    with pytest.warns(SemiblindWarning, match="each channel"):
        Deconvolver(KERNELS)


def test_a_convolution_takes_a_batch_of_kernels_and_so_does_vmap(rng):
    scene, kernels, other = (torch.tensor(x) for x in (SCENE, KERNELS, rng.random(SCENE.shape)))
    module = Convolution(kernels[None])
    np.testing.assert_allclose(module(scene), CHANNELS)
    assert (module(scene) * other).sum() == pytest.approx((scene * module.adjoint(other)).sum())
    mapped = torch.vmap(lambda image, kernel: Convolution(kernel)(image))(scene, kernels)
    np.testing.assert_allclose(mapped, CHANNELS)


@pytest.mark.parametrize("layer", [Convolution, Deconvolver])
@pytest.mark.parametrize("shape", [(9, 9), (1, 3, 9, 9)])
def test_a_parameter_trains_within_a_sequential(layer, shape):
    kernel = torch.nn.Parameter(torch.tensor(KERNELS[1]).expand(shape).clone())
    model = torch.nn.Sequential(layer(kernel), torch.nn.ReLU())
    given, wanted = map(torch.tensor, (SCENE, FRAMES)[:: 1 if layer is Convolution else -1])
    optimizer, losses = torch.optim.Adam(model.parameters(), 3e-4), []
    for _ in range(6):
        optimizer.zero_grad()
        losses.append((model(given) - wanted).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 2


def test_torch_func_gets_one_message():
    for transform in (torch.func.grad, torch.vmap):
        with pytest.raises(InputError, match=r"torch\.func"):
            transform(lambda x: deconvolve(x, KERNELS[0]).sum())(torch.tensor(FRAMES))


def test_a_fit_stands_for_its_psf():
    psf = PowerLawPSF((9, 9), alpha=0.95)
    assert np.array_equal(deconvolve(FRAMES, SimpleNamespace(psf=psf)), deconvolve(FRAMES, psf))


def test_a_raw_bead_gets_a_warning_and_can_be_made_ready(rng):
    kernel = np.pad(gaussian(1.5), 10)
    bead = rng.poisson(100 + 3000 * ndimage.shift(kernel, (3.4, -2.3)).clip(0) / kernel.max())
    with pytest.warns(SemiblindWarning, match="offset.*bead"):
        Deconvolver(bead)
    assert np.abs(Deconvolver(bead, bead=True).psf().numpy() - kernel).sum() < 0.05
    with pytest.raises(InputError, match="No bead"):
        from_bead(rng.poisson(100, (21, 21)))


def test_a_ring_shifts_nothing_unless_it_is_off_centre():
    ring = np.exp(-((np.hypot(*(np.mgrid[:21, :21] - 10)) - 5) ** 2) / 2)
    Deconvolver(ring)
    with pytest.warns(SemiblindWarning, match="shifts"):
        Deconvolver(np.pad(ring, (0, 16)))


def test_each_axis_is_rescaled_by_its_own_factor():
    kernel = rescale(torch.tensor(gaussian(3, axes=3)), [0.5, 1, 2]).numpy()
    offsets = np.indices(kernel.shape).T - np.array(kernel.shape) // 2
    widths = np.sqrt((offsets.T**2 * kernel).sum((1, 2, 3)))
    np.testing.assert_allclose(widths, [1.5, 3, 6], rtol=0.04)


@pytest.mark.parametrize("boundary", [None, *BOUNDARIES])
def test_a_volume_too_large_for_the_memory_goes_in_tiles(boundary, rng):
    kernel, truth = gaussian(0.8, axes=3), 0.2 + balls(0, (8, 12, 150), 12)
    volume = blur(truth, kernel, boundary or "reflect") + rng.normal(0, 0.01, truth.shape)
    whole, tiled = (
        Deconvolver(kernel, boundary=boundary, memory=memory).solve(volume.astype("f4"))
        for memory in (None, "1.5MB")
    )
    assert "tiles" in tiled.notes[0]
    assert rms(tiled.images - truth) < 1.1 * rms(whole.images - truth) < rms(volume - truth)
    assert tiled.light_change == pytest.approx(whole.light_change, abs=0.02)


def test_a_plan_that_cufft_cannot_make_halves_the_batch(monkeypatch):
    solve = Restorer.solve_and_check

    def cramped(self, observed):
        if len(observed.data) > 1:
            raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")
        return solve(self, observed)

    monkeypatch.setattr(Restorer, "solve_and_check", cramped)
    np.testing.assert_allclose(deconvolve(FRAMES, KERNELS[0]), SCENE, atol=1e-5)


def test_dasks_threads_take_turns_on_mps(monkeypatch):
    solve, inside, crowds = Restorer.solve_and_check, set(), []

    def watched(self, observed):
        inside.add(threading.get_ident())
        time.sleep(0.02)
        crowds.append(len(inside))
        inside.remove(threading.get_ident())
        return solve(self, observed)

    monkeypatch.setattr(Restorer, "solve_and_check", watched)
    lazy = dask.array.from_array(FRAMES.astype("f4"), (1, -1, -1))
    with pretend("mps"):
        deconvolve(lazy, KERNELS[0]).compute(num_workers=3)
    assert crowds == [1, 1, 1]


@pytest.mark.filterwarnings("ignore:Clipping")
def test_a_workers_warnings_reach_the_client():
    from distributed import Client

    lazy = deconvolve(dask.array.from_array(FRAMES - 30, (3, -1, -1)), KERNELS[0])
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with Client(**options) as client:
        with pytest.warns(SemiblindWarning, match="signed"):  # the worker is a thread of ours
            lazy.compute()
        deadline = time.monotonic() + 10
        while not (events := client.get_events("warn")) and time.monotonic() < deadline:
            time.sleep(0.02)
    assert len(events) == 1
