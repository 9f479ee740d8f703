# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Lifetimes from under a thousand photons a pixel
#
# A dye in a cell decays with a lifetime of 2.6 ns, or of 0.6 ns where it is bound to a partner.
# We want to see where it is bound. No pixel has the photons to measure two lifetimes, but all
# pixels share them, and that is enough.

# %%
import matplotlib.pyplot as plt
import numpy as np

import semiblind

rng = np.random.default_rng(0)
time = 0.05 * np.arange(250)  # ns


def response(delay: float) -> np.ndarray:
    return np.exp(-(((time - 1.5 - delay) / 0.15) ** 2))


y, x = np.mgrid[-1:1:48j, -1:1:48j]
cell = x**2 + (1.2 * y) ** 2 < 0.9
bound = 0.15 + 0.7 * np.exp(-((x - 0.3) ** 2 + (y + 0.1) ** 2) / 0.12)
amplitudes = 20 * cell[..., None] * np.stack([1 - bound, bound], axis=-1)

irf, late = response(0), response(0.08) / response(0).sum()  # the detector has drifted by 80 ps
shapes = [np.convolve(late, np.exp(-time / lifetime))[: len(time)] for lifetime in (2.6, 0.6)]
counts = rng.poisson(amplitudes @ shapes + 0.2 * cell[..., None])

figure, (image, pixel) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
figure.colorbar(image.imshow(counts.sum(-1), cmap="gray"), label="Photons")
image.set(title="The cell", xlabel="x (pixels)", ylabel="y (pixels)")
pixel.plot(time, counts[24, 14], ".", label="One pixel")
pixel.plot(time, 20 * irf, label="Instrument response (scaled)")
pixel.set(xlabel="Time (ns)", ylabel="Counts")
pixel.legend()
plt.show()

# %% [markdown]
# ## One lifetime is not enough
#
# The summed curve shows a misfit that no single pixel could, and the result says so.

# %%
single = semiblind.fit_decays(time, counts, components=1, irf=irf)
single

# %%
single.plot(time_unit="ns")

# %% [markdown]
# ## Two are
#
# The residuals are now noise. The fit has found both lifetimes and the drift, with no start given.

# %%
fit = semiblind.fit_decays(time, counts, components=2, irf=irf)
fit

# %%
fit.plot(time_unit="ns")

# %% [markdown]
# ## Where the dye is bound
#
# Components run from slow to fast, so the bound share is that of the last amplitude.

# %%
total = np.where(cell, fit.amplitudes.sum(-1), np.nan)
maps = {"Truth": np.where(cell, bound, np.nan), "Fit": fit.amplitudes[..., -1] / total}

figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for panel, (title, share) in zip(panels, maps.items(), strict=True):
    shown = panel.imshow(share, vmin=0, vmax=1, cmap="magma")
    panel.set(title=title, xlabel="x (pixels)", ylabel="y (pixels)")
figure.colorbar(shown, ax=panels, label="Bound share")
plt.show()

# %% [markdown]
# ## Why the Poisson loss is the default
#
# Weighting by the observed counts favours the bins that happen to be low. That shortens the
# slow lifetime by far more than its standard error.

# %%
weighted = semiblind.fit_decays(time, counts, components=2, irf=irf, loss="weighted")
for name, result in {"Poisson": fit, "Weighted least squares": weighted}.items():
    print(f"{name}: {result.lifetimes.round(2)} ± {result.stderr['lifetimes'].round(2)} ns")
