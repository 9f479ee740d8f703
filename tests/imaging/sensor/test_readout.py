import pickle

import numpy as np
import pytest
import torch
from scipy import special

from semiblind import Deconvolver, InputError, deconvolve, estimate_psf, simulate_transit
from semiblind.cli import main
from semiblind.imaging.sensor import Sensor
from semiblind.io import read_image

SHAPE = (24, 30)
KERNEL = np.array([[0, 0.05, 0], [0.05, 0.8, 0.05], [0, 0.05, 0]])


def observe(frames, **options):
    sensor, frames = Sensor(**options), torch.tensor(np.array(frames, float, ndmin=3))
    maps = sensor.maps(frames.shape, 2, frames.dtype, frames.device)
    return sensor.observe(frames, *maps, shared_unit=True)


def restored(frames, **options):
    observed = observe(frames, **options)
    return observed.restore(observed.data).numpy()


@pytest.fixture
def gain(rng):
    gain = rng.uniform(0.7, 1.3, SHAPE)
    return gain / np.median(gain)


def test_a_gain_is_used_as_it_is_and_a_raw_flat_loses_its_bias_and_level(gain, rng):
    light, bias = rng.uniform(50, 90, (2, *SHAPE)), rng.uniform(290, 310, SHAPE)
    raw = gain * light + bias
    np.testing.assert_allclose(restored(raw, bias=bias, flat=gain / 2), 2 * light)
    exposures = [level * gain + bias for level in (9000, 11000)]
    np.testing.assert_allclose(restored(raw, bias=bias, flat=exposures), light)
    assert "level of 1e+04" in observe(raw, bias=bias, flat=exposures).notes[0]


def test_dead_pixels_of_the_flat_are_missing(gain):
    gain[3, :5] = 0, -1, np.nan, np.inf, 0.01
    observed = observe(np.ones(SHAPE), flat=gain)
    assert observed.missing.nonzero().tolist() == [[0, 3, x] for x in range(5)]
    assert observed.data.isfinite().all()
    assert "dead at 5" in observed.notes[0]
    assert not observed.warnings


def test_despike_cleans_a_raw_flat(rng):
    flat = rng.poisson(10000, SHAPE)
    flat[5, 5] = 60000
    np.testing.assert_allclose(restored(np.ones(SHAPE), flat=flat, despike=True), 1, atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flat": 2.0}, "give an image"),
        ({"flat": np.ones((5, 5))}, "same window"),
        ({"flat": np.zeros(SHAPE)}, "no light"),
        ({"flat": np.full(SHAPE, 100), "bias": 100}, "no light above the bias"),
        ({"flat": np.full(SHAPE, 100), "bias": np.ones((5, 5))}, "same window"),
    ],
)
def test_a_bad_flat_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        observe(np.ones(SHAPE), **options)


def test_the_poisson_loss_is_the_likelihood_of_the_raw_counts(gain, rng):
    light = rng.uniform(20, 40, (1, *SHAPE))
    raw = rng.poisson(gain * light + 5)
    observed = observe(raw, loss="poisson", bias=5, flat=gain)
    loss = observed.loss("poisson", 0, least_counts=0.5)
    mean = torch.tensor(light) / observed.scale
    value = loss.value(mean, observed.data) * observed.scale
    np.testing.assert_allclose(value, special.kl_div(raw, gain * light + 5), atol=1e-9)
    weight = loss.weight(mean, observed.data) / observed.scale
    np.testing.assert_allclose(weight, gain**2 / (gain * light + 5))


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_a_flat_changes_nothing_of_what_is_estimated(loss, rng):
    transit = simulate_transit(48, boundary="periodic")
    flat = rng.uniform(0.8, 1.2, (48, 48))
    options = {"flat": flat, "bias": 3, "loss": loss, "gain": 1e4, "boundary": "periodic"}
    fit = estimate_psf(transit.frames * flat + 3, transit.dark, **options)
    assert fit.psf.alpha.item() == pytest.approx(transit.psf.alpha.item(), abs=0.005)


def test_a_deconvolver_with_a_flat_pickles_and_passes_gradients(gain, rng):
    light = rng.uniform(1, 2, SHAPE)
    gain[0, 0] = 0
    solver = pickle.loads(pickle.dumps(Deconvolver(KERNEL, flat=gain)))
    frame = torch.tensor(light * gain, requires_grad=True)
    result = solver(frame)
    np.testing.assert_allclose(result.detach()[5:], deconvolve(light, KERNEL)[5:], atol=1e-3)
    result.nansum().backward()
    assert frame.grad.isfinite().all()


def test_dark_frames_are_averaged_unless_there_is_one_for_each(rng):
    frames, darks = rng.uniform(5, 6, (2, *SHAPE)), rng.uniform(0, 1, (3, *SHAPE))
    np.testing.assert_allclose(restored(frames, bias=darks), frames - darks.mean(0))
    np.testing.assert_allclose(restored(frames, bias=darks[:2]), frames - darks[:2])


def test_the_command_averages_folders_patterns_stacks_and_repeats(gain, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "darks").mkdir()
    light, darks = rng.uniform(50, 90, (3, *SHAPE)), rng.uniform(90, 110, (3, *SHAPE))
    np.save("in.npy", gain * light + darks.mean(0))
    np.save("stack.npy", darks)
    np.save("kernel.npy", KERNEL)
    for n, dark in enumerate(darks):
        np.save(f"darks/{n}.npy", dark)
        np.save(f"flat{n}.npy", 1000 * gain + dark)
    command = "deconvolve in.npy --psf kernel.npy -o out.npy --overwrite --flat flat*.npy --bias"
    for bias in "darks", "stack.npy", "darks/0.npy --bias darks/[12].npy":
        assert main(f"{command} {bias}".split()) == 0
        np.testing.assert_allclose(np.load("out.npy"), deconvolve(light, KERNEL), rtol=1e-3)
    assert main(f"{command} darks --bias 3".split()) == 2


@pytest.mark.parametrize("loss", ["gaussian", "huber", "poisson"])
def test_gain_and_read_noise_give_the_variance_under_every_loss(loss):
    observed = observe(np.full(SHAPE, 100), loss=loss, gain=4, read_noise=3)
    variance = observed.count * (observed.data + observed.background) * observed.scale**2
    np.testing.assert_allclose(variance, 100 / 4 + 3**2)


@pytest.mark.parametrize(("fill", "bias"), [(-32768, None), (-999, None), (1e30, None), (0, 700)])
def test_a_block_of_one_extreme_value_is_missing(fill, bias, rng):
    frame = rng.normal(5, 3, SHAPE) + (bias or 0)
    frame[:8], frame[20, 20] = fill, np.nan
    observed = observe(frame, bias=bias)
    assert observed.missing.sum() == 8 * SHAPE[1] + 1
    assert f"holds {fill:g}" in observed.notes[0]
    assert not observed.warnings


def test_black_sky_drawn_shapes_and_clipped_negatives_are_data(rng):
    square = np.pad(np.full((10, 10), 1000.0), 8)
    sky = square * rng.uniform(1, 2, square.shape)
    for frame in square, sky, 0 * square, rng.normal(0, 100, SHAPE).clip(-100):
        observed = observe(frame)
        assert observed.missing is None
        assert not observed.warnings + observed.notes


def test_a_small_clipped_source_with_a_sharp_edge_is_named(rng):
    frame = rng.poisson(100, SHAPE)
    assert not observe(frame).warnings
    frame[5:8, 5:8] = 4095
    assert "plateau at 4095" in observe(frame).warnings[0]


def test_real_frames(data):
    def real(name):
        return observe(read_image(data / "solar" / name).data)

    assert "plateau at 4095" in real("xrt_HinodeXRT.fits").warnings[0]
    assert real("aia1600_venus_full.fits").missing.sum() == 648 * 2048
    for name in "xrt_venus_20120605_215839.fits", "swap_lv1_20120101_001607.fits":
        assert real(name).missing is None
        assert not real(name).warnings
