"""Wide kernels on frames that are not as the model says, and the checks on each result."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from scripts.benchmarks.counting import DeviceCount
from scripts.benchmarks.wide_cases import FLAWS, balls, spoil, stars
from semiblind import Deconvolver, SemiblindWarning, deconvolve
from semiblind.imaging.blur import MarginBlur
from tests.imaging.reference import blur, gaussian, power_law, transit

KERNEL, STRAY = gaussian(1.5), power_law((33, 33), 0.8)
SCENES = {
    "sun": lambda seed: transit((64, 72), seed=seed, sky=3)[0][0],
    "cells": lambda seed: balls(seed, (64, 72), 15),
    "stars": lambda seed: stars(seed, 150, 0.8, 0.002)[:64, :72],
}


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def solve(frames, kernel=KERNEL, **options):
    return Deconvolver(kernel, **options).solve(np.asarray(frames, "f4"))


def test_the_margin_operator_is_scipys_blur_and_has_its_adjoint(rng):
    kernel = rng.random((5, 4))
    operator = MarginBlur((9, 11), torch.tensor(kernel), [2, 2])
    scene, frame = (torch.tensor(rng.random((2, *n))) for n in (operator.grid.size, (9, 11)))
    expected = operator.crop(torch.tensor(blur(scene, kernel, "zero")))
    torch.testing.assert_close(operator.apply(scene), expected)
    torch.testing.assert_close((scene * operator.adjoint(frame)).sum(), (expected * frame).sum())


@settings(max_examples=20)
@given(
    scene=st.sampled_from(list(SCENES)),
    shape=st.sampled_from(["Gaussian 1", "Gaussian 2.5", "defocus", "motion", "Airy"]),
    flaw=st.sampled_from(FLAWS),
    seed=st.integers(0, 999),
)
def test_the_defaults_make_no_image_worse(scene, shape, flaw, seed):
    case = spoil(scene, SCENES[scene](seed), shape, flaw, np.random.default_rng(seed))
    result = solve(case.frame, case.kernel)
    assert result.converged
    assert case.error(result.images) < 1.02 * case.error(case.frame)


def test_a_margin_suits_a_cut_from_a_volume_and_a_named_boundary_keeps_its_meaning(rng):
    kernel, sample = gaussian(2, axes=3), balls(0, (30, 24, 24), 12)
    stack, truth = (x[10:-10] for x in (blur(sample, kernel, "reflect"), sample))
    stack = stack + rng.normal(0, 0.003, stack.shape)
    free, mirrored = (solve(stack, kernel, boundary=b).images for b in (None, "reflect"))
    assert rms(free - truth) < 0.95 * min(rms(mirrored - truth), rms(stack - truth))


def test_excluding_a_saturated_spot_leaves_the_rest_alone(rng):
    scene = 40 + 160 * balls(1, (96, 96), 30)
    scene[10:15, 10:15] = 20000
    frame = (blur(scene, KERNEL, "reflect") + rng.normal(size=scene.shape)).clip(0, 4095)
    clean = solve(frame, saturation=4095).images
    assert rms((clean - scene)[40:, 40:]) < 0.9 * rms((frame - scene)[40:, 40:])


@pytest.mark.parametrize("options", [{}, {"gain": 1}], ids=str)
def test_bright_stars_leave_the_sky_quiet(options, rng):
    scene = np.zeros((96, 96))
    scene[30::22, 12::22] = np.geomspace(1e3, 1e6, 12).reshape(3, 4)
    frame = rng.poisson(blur(scene, KERNEL, "reflect").clip(0) + 200)
    clean = solve(frame, **options).images
    assert clean[:15].std() < 3 * frame[:15].std()
    assert clean.max() > 2 * frame.max()


@pytest.mark.parametrize("stated", [{"noise": 5}, {"gain": 0.5}], ids=str)
def test_a_stated_noise_is_believed(stated, rng):
    frame = blur(SCENES["sun"](0), KERNEL, "reflect") + rng.normal(0, 0.1, (64, 72))
    assert solve(frame, **stated).regularization > 10 * solve(frame).regularization


@pytest.mark.parametrize("loss", ["gaussian", "poisson", "huber"])
@pytest.mark.parametrize(("sky", "peak", "limit"), [(3, 3, 0.02), (0, 3, 0.05), (0, 100, 0.05)])
def test_light_is_conserved(loss, sky, peak, limit, rng):
    truth = sky + peak * SCENES["cells"](0)
    counts = rng.poisson(blur(truth, KERNEL, "reflect").clip(0))
    result = solve(counts, loss=loss)
    assert result.converged
    assert result.images.sum() == pytest.approx(counts.sum(), rel=limit)
    assert result.light_change == pytest.approx(result.images.sum() / counts.sum() - 1, abs=1e-4)
    assert rms(result.images - truth) < rms(counts - truth)


def test_the_huber_loss_ignores_hot_pixels(rng):
    truth = SCENES["sun"](0)
    frame = blur(truth, KERNEL, "reflect") + rng.normal(0, 0.3, truth.shape)
    hot = frame + 300 * (rng.random(truth.shape) < 0.003)
    result = solve(hot, loss="huber")
    assert rms(result.images - truth) < 1.2 * rms(solve(frame).images - truth)
    assert "lacks" in solve(frame + 3 * (hot - frame), loss="huber").warnings[0]


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_a_frame_is_the_same_alone_in_a_stack_and_under_autocast(loss, rng):
    clean = blur(transit((32, 32), frames=16, sky=3)[0], KERNEL, "reflect")
    frames = rng.poisson(clean * np.r_[100, np.ones(15)][:, None, None]).astype("f4")
    alone = solve(frames[0], loss=loss).images
    with torch.autocast("cpu", dtype=torch.float16):
        stacked = solve(frames, loss=loss).images[0]
    assert rms(stacked - alone) < 2e-3 * rms(alone)


def test_a_batch_takes_few_launches_and_waits(rng):
    frames = blur(transit((48, 48), frames=4)[0], KERNEL, "reflect") + rng.normal(0, 0.3, (48, 48))
    with DeviceCount() as count:
        solve(frames)
    assert 100 < count.operations < 7000
    assert 0 < count.waits < 66


def test_clipping_a_black_sky_is_reported_and_signed_avoids_it(rng):
    frame = blur(np.pad(np.full((10, 10), 50.0), 27), STRAY, "reflect") + rng.normal(0, 3, (64, 64))
    with pytest.warns(SemiblindWarning, match=r"adds \d+% to the light.*signed"):
        clipped = deconvolve(frame, STRAY)
    assert solve(frame, STRAY).clipped == pytest.approx((clipped == 0).mean(), abs=0.01)
    assert deconvolve(frame, STRAY, signed=True).sum() == pytest.approx(frame.sum())


@pytest.mark.parametrize(("kernel", "limit"), [(STRAY, 1e-4), (KERNEL, 0.8)], ids=["sharp", "wide"])
def test_a_signed_image_keeps_its_negative_half(kernel, limit):
    scene = balls(0, (130, 130), 30) - balls(1, (130, 130), 30)
    frame = blur(scene, kernel, "reflect")
    assert "signed" in solve(frame, kernel).warnings[0]
    result = solve(frame, kernel, signed=True)
    assert not result.warnings
    assert rms(result.images - scene) < limit * rms(frame - scene)


@pytest.mark.parametrize(("kernel", "strength"), [(STRAY, "auto"), (gaussian(1), 1e-3)])
def test_the_noise_grows_about_as_reported(kernel, strength, rng):
    frame = 100 + rng.normal(size=(64, 64))
    result = solve(frame, kernel, regularization=strength, boundary="periodic")
    assert result.noise_growth == pytest.approx(result.images.std() / frame.std(), rel=0.25)


def test_too_weak_a_penalty_gets_a_warning(rng):
    frame = blur(SCENES["sun"](0), KERNEL, "reflect") + rng.normal(0, 1, (64, 72))
    assert not solve([frame, 0 * frame]).warnings
    assert "noise grows" in solve(frame, regularization=1e-6, max_iterations=1).warnings[0]
