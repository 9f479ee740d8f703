import numpy as np
import pytest
import torch

from semiblind.imaging.sensor.pixels import find_plateau, find_spikes, inpaint, noise_level
from semiblind.io import read_image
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


def test_only_the_saturated_sample_has_a_plateau(data):
    def plateau(name):
        return find_plateau(torch.tensor(read_image(data / "solar" / name).data.astype("f4"))[None])

    assert plateau("xrt_HinodeXRT.fits") == 4095
    assert plateau("xrt_venus_20120605_215839.fits") is None
