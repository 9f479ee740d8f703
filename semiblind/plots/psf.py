"""Figures of a PSF."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from semiblind.imaging.psf import PSF, Curve
from semiblind.plots.figure import new_figure

_WIDTH_95 = 1.96


def plot_psf(psf: PSF) -> Figure:
    """The kernel (the middle plane of a 3-D one), its profile and its enclosed energy."""
    figure = new_figure(13, 4)
    image_axes, profile_axes, energy_axes = figure.subplots(1, 3)
    kernel = psf.kernel().detach().cpu().numpy()
    plane = kernel if kernel.ndim == 2 else kernel[len(kernel) // 2]
    top = kernel.max()
    floor = min(max(plane.min(), top * 1e-10), top / 10)
    (bottom, high), (left, right) = ((-(n // 2) - 0.5, n - n // 2 - 0.5) for n in plane.shape)
    image = image_axes.imshow(
        plane.clip(floor),
        norm=LogNorm(floor, top),
        cmap="inferno",
        extent=(left, right, high, bottom),
    )
    image_axes.set(title="Kernel", xlabel="x (pixels)", ylabel="y (pixels)")
    figure.colorbar(image, ax=image_axes, label="Share of the light per pixel")
    draw_profile(profile_axes, psf)
    draw_enclosed_energy(energy_axes, psf)
    return figure


def draw_profile(axes: Axes, psf: PSF, truth: PSF | None = None) -> None:
    """The wings on log-log axes."""
    curve = psf.profile()
    _draw(axes, curve, None if truth is None else truth.profile(), relative=True)
    axes.set(title="PSF profile", ylabel="Share of the light per pixel")
    if (lit := curve.value[curve.value > 0]).size:
        axes.set(yscale="log", ylim=(max(lit.min(), lit.max() * 1e-14) / 10, lit.max() * 3))


def draw_enclosed_energy(axes: Axes, psf: PSF, truth: PSF | None = None) -> None:
    """The share of the light within each radius."""
    _draw(
        axes,
        psf.enclosed_energy(),
        None if truth is None else truth.enclosed_energy(),
        relative=False,
    )
    low, high = axes.get_ylim()
    axes.set(title="Enclosed energy", ylabel="Share of the light within the radius")
    axes.set_ylim(max(low, 0), min(high, 1.02))


def _draw(axes: Axes, curve: Curve, truth: Curve | None, *, relative: bool) -> None:
    axes.plot(curve.radius, curve.value, label="PSF")
    if curve.stderr is not None:
        half = _WIDTH_95 * curve.stderr
        band = curve.value - half, curve.value + half
        if relative:  # the model is linear in the logarithm of the wings
            factor = np.exp((half / curve.value.clip(1e-300)).clip(max=30))
            band = curve.value / factor, curve.value * factor
        axes.fill_between(curve.radius, *band, alpha=0.3, label="95% band")
    if truth is not None:
        axes.plot(truth.radius, truth.value, "k--", linewidth=1, label="Truth")
    axes.set(xscale="log", xlabel="Radius (pixels)")
    axes.grid(alpha=0.25)
    axes.legend()
