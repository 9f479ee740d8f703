# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A laboratory calibration
#
# A radiograph of a thick sample is too bright, for two reasons. The detector spreads light from
# the open beam into the shadow, and the sample scatters a smooth glow of its own. Both make the
# attenuation come out too low. A grid of opaque stops measures the two at once.
#
# We simulate a step wedge of 4 /cm, on a detector with an offset and uneven gains.

# %%
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import fftconvolve

import semiblind

rng = np.random.default_rng(0)
y, x = np.indices((256, 256))
steps = np.arange(1, 6) / 10  # cm
thickness = (x + 12) // 40 / 10 * ((abs(y - 128) < 90) & (x < 228))
grid = np.hypot(x % 51 - 25, y % 51 - 25) > 11

wings = (1 + np.hypot(*np.ogrid[-255:256, -255:256]) ** 2 / 25) ** -1.3
glow = 0.08 * np.exp(-((x - 150) ** 2 + (y - 128) ** 2) / 160**2)
gains = rng.normal(1, 0.03, x.shape)


def expose(transmission: np.ndarray, glow: ArrayLike = 0, photons: int = 20_000) -> np.ndarray:
    stray = fftconvolve(np.pad(transmission, 255, "symmetric"), wings / wings.sum(), "valid")
    light = photons * gains * (0.8 * transmission + 0.2 * stray + glow)
    return rng.normal(100 + rng.poisson(light), 3).astype("float32")


dark_frame = expose(np.ones(x.shape), photons=0)
open_beam = expose(np.ones(x.shape))
with_stops = expose(np.exp(-4 * thickness) * grid, glow)
sample = expose(np.exp(-4 * thickness), glow, photons=16_000)  # the beam has weakened

figure, panels = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
frames = {"Open beam": open_beam, "Sample and stops": with_stops, "Sample": sample}
for axes, (title, frame) in zip(panels, frames.items(), strict=True):
    image = axes.imshow(frame, vmin=0, vmax=22_000, cmap="gray")
    axes.set(title=title, xlabel="x (pixels)", ylabel="y (pixels)")
figure.colorbar(image, ax=panels, label="Counts")
plt.show()

# %% [markdown]
# ## Measure
#
# The dark frame is the `bias`, and the open beam is the `flat`. `"auto"` finds the stops, and
# `background=True` fits the sample's glow together with the detector's PSF.

# %%
sensor = {"bias": dark_frame, "flat": open_beam}
fit = semiblind.estimate_psf(with_stops, "auto", background=True, self_check=True, **sensor)
fit

# %%
fit.plot()

# %% [markdown]
# ## Correct
#
# The PSF belongs to the detector, and serves any frame. The glow belongs to this sample, and grows
# with the dose, which a beam monitor gives: here 0.8 of that with the stops.

# %%
dose = 0.8
corrected = semiblind.deconvolve(sample, fit, background=fit.background, dose=dose, **sensor)

beam = dose * np.median(open_beam - dark_frame)
transmissions = {
    "Dark and flat only": (sample - dark_frame) / (dose * (open_beam - dark_frame)),
    "Less the stray light and the glow": corrected / beam,
}

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(steps, 4 * steps, color="black", linewidth=0.8, label="Truth: 4.00 /cm")
for name, transmission in transmissions.items():
    depth = [-np.log(transmission[thickness == step].mean()) for step in steps]
    axes.plot(steps, depth, "o", label=f"{name}: {np.polyfit(steps, depth, 1)[0]:.2f} /cm")
axes.set(xlabel="Thickness (cm)", ylabel="−log(transmission)")
axes.legend()
plt.show()

# %% [markdown]
# Take the logarithm last: stray light adds to the counts, not to the attenuation.
