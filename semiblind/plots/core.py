"""The figure of a measured optical core."""

from matplotlib.axes import Axes

from semiblind.imaging.estimation import Core


def draw_mtf(axes: Axes, core: Core, pixel_size: tuple[float, str] | None = None) -> None:
    """The transfer function that the edge shows, beside that of the fitted Gaussian."""
    size, unit = pixel_size or (1.0, "pixel")
    if unit == "um":  # detectors are specified in cycles per millimetre
        size, unit = size / 1000, "mm"
    label = f"Gaussian, FWHM\n{core.fwhm:.2f} ± {core.stderr:.2f} pixels"
    axes.plot(core.frequency / size, core.mtf, ".", label="Measured")
    axes.plot(core.frequency / size, core.fitted_mtf, label=label)
    axes.set(title="MTF of the core", ylabel="Contrast kept", ylim=(0, 1.35))
    axes.set_yticks([0, 0.2, 0.4, 0.6, 0.8, 1])  # the legend has the room above, clear of any curve
    axes.set_xlabel(f"Cycles per {unit}", parse_math=False)
    axes.set_xlim(0, core.frequency[-1] / size)
    axes.legend(loc="upper right", fontsize="small")
