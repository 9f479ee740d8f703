"""Every public function and command keeps the rules of CUDA and of MPS, and gives the CPU's answer.

The pretend device is slow, so the inputs are tiny.
"""

import json
import weakref

import numpy as np
import pytest
import torch

from semiblind import (
    Context,
    Convolution,
    Deconvolver,
    PowerLawPSF,
    deconvolve,
    estimate_psf,
    fit_decays,
    fit_separable,
    simulate_transit,
)
from semiblind.cli import main
from tests.devices.pretend import pretend
from tests.imaging.reference import observe

TIME = np.linspace(0, 8, 260)  # more samples than CUDA's batched QR takes
IRF = np.exp(-(((TIME - 1) / 0.15) ** 2))


@pytest.fixture(params=["cuda", "mps"])
def gpu(request):
    """Deterministic mode only adds rules, so it is always on."""
    return pretend(request.param, deterministic=True)


@pytest.fixture(scope="module")
def transit():
    return simulate_transit(32, noise=0.05, boundary="periodic")


@pytest.fixture
def counts(rng):
    return rng.poisson(rng.uniform(50, 300, (18, 1)) * np.exp(-0.7 * TIME)).astype("f4")


def agree(gpu, compute, *inputs, tolerance=1e-3):
    """Compute tensors from tensors on the CPU and on the device, where the results must stay."""
    expected = compute(*map(torch.tensor, inputs))
    with gpu as device:
        found = compute(*(torch.tensor(values).to(device) for values in inputs))
        assert {result.device for result in found} == {device}
        found = [result.cpu() for result in found]
    for result, wanted in zip(found, expected, strict=True):
        assert (result - wanted).norm() <= tolerance * wanted.norm()


@pytest.mark.parametrize("case", ["plain", "irf", "batches"])
def test_fit_decays(gpu, counts, case):
    options = {
        "plain": {},
        "irf": {"irf": IRF, "period": 9, "loss": "weighted", "weights": 1 + TIME},
        "batches": {"memory": 1, "dtype": "float32"},
    }[case]
    if case == "irf":
        counts = np.array([np.convolve(curve, IRF)[:260] for curve in counts[:3]], "f4")
        counts[0], counts[1, 7] = np.nan, np.nan

    def compute(counts):
        fit = fit_decays(TIME, counts, components=1, **options)
        assert "rate" in repr(fit)
        return fit.rates, fit.mean_lifetime[1:], fit.stderr["amplitudes"][1:], fit.fitted[1:]

    agree(gpu, compute, counts)


@pytest.mark.parametrize("loss", ["poisson", "huber"])
def test_fit_separable(gpu, counts, loss):
    def compute(time, counts):
        fit = fit_separable(
            lambda y: torch.exp(-time[:, None] * y), counts, [0.6], loss=loss, z_bounds=(0, None)
        )
        assert fit.converged
        return fit.y, fit.z, fit.stderr["y"]

    agree(gpu, compute, TIME.astype("f4"), counts[:2])


@pytest.mark.parametrize("boundary", ["periodic", "zero", "reflect"])
def test_convolution_and_deconvolve_with_their_gradients(gpu, rng, boundary):
    psf = PowerLawPSF((16, 16), alpha=0.8, boundary=boundary).requires_grad_(False)

    def compute(scene):
        blurred = Convolution(psf)(scene.requires_grad_())
        restored = deconvolve(blurred, psf)
        return blurred, restored, *torch.autograd.grad(restored.square().sum(), scene)

    agree(gpu, compute, rng.uniform(1, 2, (2, 16, 16)).astype("f4"))


@pytest.mark.filterwarnings("ignore::semiblind.SemiblindWarning")
def test_deconvolve_with_a_wide_kernel_and_gaps(gpu, transit):
    frame, kernel = transit.frames[0].astype("f4"), np.outer(*2 * [np.hanning(5)]) / 4
    frame[3, 4] = np.nan
    agree(gpu, lambda x: [deconvolve(x, kernel, max_iterations=2).nan_to_num()], frame)


@pytest.mark.parametrize("model", [{}, {"core_width": 0.3, "ellipticity": (0, 0)}], ids=str)
def test_estimate_psf(gpu, transit, model):
    def compute(frames):
        options = {"psf": PowerLawPSF(beta=[2, 2], **model), "max_iterations": 1}
        return [estimate_psf(frames, transit.dark, boundary="periodic", **options).images]

    agree(gpu, compute, transit.frames.astype("f4"))


OPTIONS = {
    "the boundary": {"loss": "huber", "offset": True, "self_check": True},
    "angular": {"boundary": "zero", "psf": PowerLawPSF(beta=[2, 2], angular=np.zeros((2, 4)))},
    "a known kernel": {"boundary": "zero", "psf": PowerLawPSF(known_kernel=[[1, 98, 1]])},
    "all else": {"varying": True, "background": True, "offset": True, "loss": "poisson"},
    "on the host": {"varying": True, "background": True, "loss": "poisson", "memory": 240_000},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_options_of_estimate_psf(gpu, name):
    case, options = observe((40, 40), "zero", noise=0.02, sky=3, frames=2), OPTIONS[name]

    def compute(frames, flat):
        more = {"context": Context(frames, (2, 2))} if "varying" in options else {}
        inner = np.s_[..., 2:38, 2:38] if more else ...
        fit = estimate_psf(frames[inner], case.dark[inner], flat=flat[inner], **options, **more)
        assert "Stray light" in repr(fit)
        return [fit.images, *([fit.background + 1] if more else [])]

    case.frames[0, 20, 30] = np.nan
    agree(
        gpu,
        lambda *x: [r.nan_to_num() for r in compute(*x)],
        case.frames.astype("f4"),
        np.ones((40, 40), "f4"),
        tolerance=0.01,
    )


def test_deconvolve_with_all_that_a_fit_adds(gpu, rng):
    psf = PowerLawPSF((48, 48), angular=rng.normal(0, 0.2, (2, 4)), varying=[0.2, 0, 0, 0.1, 0])
    psf.core_fwhm = 1.5, 0.1

    def compute(field, glow):
        options = {"context": Context(field, (4, 4)), "background": glow, "max_iterations": 2}
        images = field[4:20, 4:20].clone().requires_grad_()
        plain = Deconvolver(psf.requires_grad_(False), **options).solve(images).images
        sharp = Deconvolver(psf, sharpen=True, regularization=0.01, **options).solve(
            images.detach()
        )
        gradient = torch.autograd.grad(plain.square().sum(), images)[0]
        return plain.detach(), gradient, sharp.images, Convolution(psf).adjoint(field)

    agree(gpu, compute, rng.uniform(4, 5, (24, 24)).astype("f4"), rng.random((16, 16), "f4"))


class Peak(weakref.WeakSet):
    """The storages on the device, and the most bytes that they have held at once."""

    most = 0

    def add(self, storage):
        super().add(storage)
        self.most = max(self.most, sum(alive.nbytes() for alive in self))


def test_memory_bounds_the_device_however_many_frames_there_are(monkeypatch):
    case = observe((256, 256), "zero", noise=0.05, frames=12)  # large enough to be split
    frames, limit = case.frames.astype("f4"), 44 * 4 * 256**2
    options = {"boundary": "zero"}
    roomy = estimate_psf(frames, case.dark, **options)
    monkeypatch.setattr("tests.devices.pretend._DEVICE_STORAGES", peak := Peak())
    with pretend("cuda") as device:
        tight = estimate_psf(frames, case.dark, device=device, memory=limit, **options)
    assert limit / 10 < peak.most < limit
    assert abs(tight.psf.alpha - roomy.psf.alpha) < 0.05 * roomy.stderr["alpha"]
    np.testing.assert_allclose(tight.images, roomy.images, atol=0.02)


def test_the_commands(gpu, transit, counts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in {"frames": transit.frames, "dark": transit.dark, "one": counts[0]}.items():
        np.save(name, values.astype("f4"))
    lines = [
        "demo --size 16 --noise 0 -o demo",
        "estimate frames.npy --dark dark.npy --boundary periodic --max-iterations 1 -o fit",
        "deconvolve frames.npy --psf fit/psf.json -o out.npy",
        "decays one.npy --time-step 0.030888 -n 1 -o decays",
    ]
    with gpu as device:
        statuses = [main([*line.split(), "--device", device.type, "-q"]) for line in lines]
    assert max(statuses) < 2
    assert np.load("out.npy")[transit.dark].mean() < transit.frames[transit.dark].mean() / 5
    assert json.loads((tmp_path / "decays/result.json").read_text())["rates"] == [
        pytest.approx(0.7, rel=0.05)
    ]
