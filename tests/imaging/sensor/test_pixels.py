import numpy as np
import pytest
import torch
from scipy import ndimage

from semiblind.imaging.sensor import find_spikes, inpaint, noise_level
from tests.imaging.reference import blur, observe, power_law


def test_hot_pixels_and_tracks_are_spikes_but_a_line_of_real_light_is_not(rng):
    scene, hits = np.zeros((2, 48, 48))
    scene[10, 5:30] = 50
    hits[range(25, 35), range(20, 30)] = hits[40, 40] = hits[0, 47] = 50
    frame = blur(scene, power_law((96, 96)), "zero") + hits + rng.normal(0, 0.05, scene.shape)
    assert np.array_equal(find_spikes(torch.tensor(frame)), hits > 0)


@pytest.mark.parametrize("mean", [0.02, 0.5, 100])
def test_photon_noise_has_no_spikes(mean, rng):
    assert not find_spikes(torch.tensor(rng.poisson(mean, (100, 100))).float()).any()


def test_the_noise_level_ignores_the_scene():
    frames = torch.tensor(observe((128, 128), noise=0.3).frames)
    np.testing.assert_allclose(noise_level(frames), 0.3, rtol=0.1)


def test_inpainting_continues_a_ramp_and_leaves_good_pixels(rng):
    ramp = torch.tensor(np.add.outer(np.arange(21.0), 2 * np.arange(30.0)))
    bad = torch.zeros_like(ramp, dtype=torch.bool)
    bad[5, 7] = bad[12:14, 20:22] = True
    filled = inpaint(ramp.masked_fill(bad, torch.nan), bad)
    assert torch.equal(filled[~bad], ramp[~bad])
    torch.testing.assert_close(filled, ramp, atol=0.1, rtol=0)


def test_spots_of_four_pixels_are_spikes_even_at_an_edge_but_a_star_between_pixels_is_not(rng):
    scene, spots = np.full((2, 64, 64), 0.0)
    scene[:, 32:], scene[20:22, 10:12] = 1000, 20000
    for y, x in (0, 0), (5, 31), (40, 10), (50, 50), (62, 20):
        spots[y : y + 2, x : x + 2] = rng.uniform(10000, 30000, (2, 2))
    frame = rng.poisson(ndimage.gaussian_filter(scene, 0.5) + 20) + spots
    assert np.array_equal(find_spikes(torch.tensor(frame)), spots > 0)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 3), (3, 4, 2, 2)])
def test_tiny_frames_have_no_spikes(shape, rng):
    assert not find_spikes(torch.tensor(rng.uniform(1, 1.1, shape)).round()).any()


def test_the_noise_of_large_frames_comes_from_a_sample(rng):
    frames = torch.tensor(rng.normal(size=(2, 700, 500)) * [[[1]], [[3]]])
    np.testing.assert_allclose(noise_level(frames), [1, 3], rtol=0.03)
