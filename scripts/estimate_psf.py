"""Estimate a PSF from your own frames, with no training. Copy this and adapt it.

python scripts/estimate_psf.py configs/solar_transit.toml fit frame1.fits frame2.fits
"""

import sys
import tomllib
from pathlib import Path

import numpy as np

import semiblind
from semiblind.io import read_image, write_image

config, folder, *files = map(Path, sys.argv[1:])
options = tomllib.loads(config.read_text(encoding="utf-8-sig"))["estimate"]
limits = (text.split("=") for text in options.pop("bounds", []))  # such as "alpha=0.2,1"
bounds = {name: [float(number) for number in pair.split(",")] for name, pair in limits}
folder.mkdir(parents=True)

images = [read_image(file) for file in files]
frames = np.stack([image.data for image in images])
dark = options.pop("dark")  # "auto"; or build an array that is True where the scene is black

fit = semiblind.estimate_psf(frames, dark, bounds=bounds, **options)
print(fit)

fit.psf.pixel_size = images[0].pixel_size
fit.psf.save(folder / "psf.json")
fit.plot().savefig(folder / "report.png")
for number, (image, corrected) in enumerate(zip(images, fit.images, strict=True)):
    write_image(folder / f"corrected_{number}.fits", corrected, like=image)
