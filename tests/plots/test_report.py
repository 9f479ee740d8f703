import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.nddata import CCDData

from semiblind import InputError, PowerLawPSF, estimate_psf
from semiblind.imaging.estimation import Core
from semiblind.imaging.estimation.result import Shadow
from semiblind.imaging.psf.kernels import as_psf
from semiblind.plots.report import plot_report
from tests.imaging.reference import gaussian, observe


@pytest.fixture(scope="module")
def fit():
    case = observe(noise=0.02)
    case.frames[1, 0, 0] = np.nan
    return estimate_psf(torch.tensor(case.frames), case.dark, boundary="periodic")


def test_before_and_after_share_a_scale_and_every_axis_has_a_label(fit):
    panels = [axes for axes in fit.plot(frame=1).axes if axes.get_title()]
    before, after = (axes.images[0] for axes in panels[:2])
    assert before.norm is after.norm
    np.testing.assert_allclose(after.get_array().filled(np.nan), fit.images[1], rtol=1e-6)
    assert len(panels) == 6
    assert all(
        axes.get_xlabel() and (axes.get_ylabel() or not len(axes.get_yticks())) for axes in panels
    )


def test_a_users_text_stays_text(fit):
    marked = replace(fit, warnings=[r"<b>$\broken$</b>"])
    assert plot_report(marked, unit=r"$\broken$")._repr_png_().startswith(b"\x89PNG")
    assert "&lt;b&gt;" in marked._repr_html_()
    assert "<b>" not in marked._repr_html_()


def test_a_frame_that_is_not_there(fit):
    with pytest.raises(InputError, match="3 frames"):
        fit.plot(frame=3)


@pytest.mark.parametrize("kernel", [np.ones((1, 1)), gaussian(1), gaussian(1, axes=3)])
def test_any_kernel_can_be_drawn(kernel):
    assert as_psf(kernel).plot()._repr_png_().startswith(b"\x89PNG")


def test_every_optional_part_of_a_fit_gets_its_panel(fit, rng):
    psf = PowerLawPSF((500, 128), angular=rng.normal(size=(2, 8)), varying=[0.5, 0, 0, 0, 0])
    frequency, glow = np.linspace(0, 0.5, 9), rng.random((3, 64, 64))
    core = Core(2.0, 0.1, frequency, 1 - frequency)
    figure = replace(fit, psf=psf.requires_grad_(False), background=glow, core=core).plot(frame=2)
    kernel, strength, background, _ = [axes for axes in figure.axes if axes.get_title()][6:]
    assert kernel.images[0].get_extent() == [-64.5, 63.5, 249.5, -250.5]
    np.testing.assert_allclose(strength.images[0].get_array()[0, [0, -1]], [0.61, 1.64], atol=0.01)
    np.testing.assert_allclose(background.images[0].get_array(), glow[2], rtol=1e-6)
    assert figure._repr_png_().startswith(b"\x89PNG")


def panels_of(fit, frame=0):
    (figure := fit.plot(frame)).draw_without_rendering()
    return [axes for axes in figure.axes if axes.get_title()]


def test_astronomers_images_have_their_first_row_at_the_bottom(fit):
    ccds = [CCDData(image.numpy(), unit="adu") for image in fit.images]
    assert fit.plot().axes[0].yaxis_inverted()
    assert not replace(fit, images=ccds).plot().axes[0].yaxis_inverted()


def test_the_panels_say_what_they_show(fit):
    psf = copy.deepcopy(fit.psf)
    psf.preparation = {"context": True}
    panels = panels_of(replace(fit, psf=psf, background=np.ones((3, 64, 64))), -1)
    assert all("Frame 2" in panels[index].get_title() for index in (0, 1, 2, 6))
    observed, predicted = panels[3].get_legend_handles_labels()[1]
    assert "from outside" in observed
    assert "glow" in predicted


def test_ticks_and_legends_can_be_read(fit):
    depth, frequency = np.linspace(12, 23, 9), np.linspace(0, 0.5, 9)
    changes = {"psf": PowerLawPSF((64, 64), beta=0.0), "shadow": Shadow(depth, depth, depth)}
    panels = panels_of(replace(fit, core=Core(2.0, 0.1, frequency, 1 - frequency), **changes))
    for axis in (panels[3].xaxis, panels[4].yaxis):
        low, high = axis.get_view_interval()
        assert sum(low <= tick <= high for tick in axis.get_ticklocs()) >= 2
    labels = [label.get_window_extent() for label in panels[1].child_axes[0].get_yticklabels()]
    assert all(box.count_overlaps(labels) == 1 for box in labels)
    legend = panels[6].get_legend().get_window_extent().transformed(panels[6].transData.inverted())
    assert legend.x0 > 0
    assert legend.y0 > 1
