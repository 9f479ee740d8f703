"""Deconvolution with kernels that do not invert safely."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import data as samples
from skimage.restoration import richardson_lucy

from semiblind import Deconvolver, SemiblindWarning, deconvolve
from semiblind.io import read_image
from tests.imaging.reference import blur, gaussian, transit


def decibels(estimate, truth):
    return -10 * np.log10(np.mean((estimate - truth) ** 2))


def best_richardson_lucy(frame, kernel, truth, fix=lambda z: z):
    counts = (1, 2, 3, 5, 8, 12, 20, 30, 50, 80)
    runs = (richardson_lucy(frame.clip(0), kernel, count, clip=False) for count in counts)
    return max(decibels(fix(run), truth) for run in runs)


def star_field():
    rng, sky = np.random.default_rng(0), np.zeros((128, 128))
    sky[tuple(rng.integers(8, 120, (2, 60)))] = rng.pareto(1.5, 60) + 0.3
    return ndimage.gaussian_filter(sky, 1)


SCENES = {
    "photograph": lambda: samples.camera()[::4, ::4] / 255,
    "sun": lambda: transit((128, 128))[0][0],
    "phantom": lambda: samples.shepp_logan_phantom()[::3, ::3],
}


def lead_over_richardson_lucy(truth, width, rng):
    kernel = gaussian(width)
    frame = blur(truth, kernel, "zero")
    frame = (frame + rng.normal(0, 0.01 * frame.max(), frame.shape)).astype("f4")
    result = Deconvolver(kernel, boundary="zero").solve(frame)
    assert result.converged
    return decibels(result.images, truth) - best_richardson_lucy(frame, kernel, truth)


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("width", [1, 2.5])
def test_untuned_it_matches_richardson_lucy_at_its_best(scene, width, rng):
    assert lead_over_richardson_lucy(SCENES[scene](), width, rng) > -0.5


@pytest.mark.parametrize("name", ["formats/fits/m13.fits", "formats/fits/aia_171_fulldisk.fits"])
def test_it_does_so_on_real_scenes(data, name, rng):
    truth = read_image(data / name).data.astype(float)
    assert lead_over_richardson_lucy(truth - truth.min(), 2, rng) > -0.5


def test_on_a_few_stars_in_an_empty_sky_it_trails_by_no_more_than_documented(rng):
    assert lead_over_richardson_lucy(star_field(), 2.5, rng) > -2


def test_the_bars_phantom(data):
    folder = data / "formats" / "microscopy"
    truth, volume, kernel = (
        tifffile.imread(folder / f"bars_{n}.tif") for n in ("actual", "data", "kernel")
    )

    def same_flux(z):  # the published volume is not in the truth's units
        return z * truth.sum() / z.sum()

    result = Deconvolver(kernel).solve(volume)
    rival = best_richardson_lucy(volume, kernel / kernel.sum(), truth, same_flux)
    assert result.converged
    assert decibels(same_flux(result.images), truth) > rival - 0.5


def test_the_strength_is_reported_follows_the_noise_and_can_be_set(rng):
    frame = blur(SCENES["photograph"](), gaussian(1.5), "reflect")
    frames = frame + np.array([0.003, 0.03])[:, None, None] * rng.normal(size=frame.shape)
    with pytest.warns(SemiblindWarning, match="regularised, at a strength chosen"):
        clean = deconvolve(frames, gaussian(1.5))
    quiet, noisy = Deconvolver(gaussian(1.5)).solve(frames).regularization
    assert noisy > 10 * quiet
    np.testing.assert_allclose(
        deconvolve(frames[1], gaussian(1.5), regularization=noisy), clean[1], atol=2e-3
    )


def test_the_poisson_loss_is_better_on_a_faint_extended_scene(rng):
    truth = SCENES["sun"]() / 10
    counts = rng.poisson(blur(truth, gaussian(1.5), "reflect").clip(0))
    plain, poisson = (
        Deconvolver(gaussian(1.5), loss=loss).solve(counts) for loss in ("gaussian", "poisson")
    )
    assert poisson.converged
    assert decibels(poisson.images, truth) > decibels(plain.images, truth) > decibels(counts, truth)


def test_a_3d_kernel_deconvolves_volumes_and_a_2d_one_planes(rng):
    truth = ndimage.gaussian_filter(1e3 * (rng.random((2, 16, 24, 24)) < 0.004), (0, 0.7, 0.7, 0.7))
    volumes = blur(truth, gaussian(1, axes=3), "reflect") + rng.normal(0, 0.05, truth.shape)
    whole, planes = (Deconvolver(gaussian(1, axes)).solve(volumes.astype("f4")) for axes in (3, 2))
    assert (whole.regularization.shape, planes.regularization.shape) == ((2,), (2, 16))
    assert decibels(whole.images, truth) > decibels(planes.images, truth) + 3


@pytest.mark.parametrize("level", [0, 0.5])
def test_a_flat_frame_with_a_hole_stays_flat(level):
    frame = np.full((20, 20), level, "f4")
    frame[5, 5] = np.nan
    np.testing.assert_allclose(Deconvolver(gaussian(2)).solve(frame).images, frame, atol=2e-3)


def test_the_noise_growth_counts_the_detailed_part_of_a_mostly_flat_frame(rng):
    scene = np.full((128, 128), 100.0)
    scene[:, :40] += rng.uniform(0, 400, (128, 40))
    frame = blur(scene, gaussian(1), "reflect") + rng.normal(size=scene.shape)
    solver, noise = Deconvolver(gaussian(1)), rng.normal(0, 0.3, scene.shape)
    result = solver.solve(frame)
    grown = (solver.solve(frame + noise).images - result.images).std() / noise.std()
    assert result.noise_growth == pytest.approx(grown, rel=0.3)
