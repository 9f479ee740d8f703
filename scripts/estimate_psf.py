"""Estimate a PSF from your own frames, with no training. Copy this and adapt it.

python scripts/estimate_psf.py configs/solar_transit.toml fit frame1.fits frame2.fits
"""

import argparse
import tomllib
from pathlib import Path

import numpy as np

import semiblind
from semiblind.io import read_image, write_image

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("config", type=Path, help="its [estimate] table holds keywords of estimate_psf")
parser.add_argument("folder", type=Path, help="a new folder for the results")
parser.add_argument("files", type=Path, nargs="+", help="one frame each")
args = parser.parse_args()

options = tomllib.loads(args.config.read_text(encoding="utf-8-sig"))["estimate"]
limits = (text.split("=") for text in options.pop("bounds", []))  # such as "alpha=0.2,1"
bounds = {name: [float(number) for number in pair.split(",")] for name, pair in limits}
if options.pop("dark") != "auto" or args.folder.exists():
    parser.error('this script needs dark = "auto" and a new folder; the command can do more')

images = [read_image(file) for file in args.files]
frames = np.stack([image.data for image in images])
dark = "auto"  # or an array that is True where the scene is black
fit = semiblind.estimate_psf(frames, dark, bounds=bounds, **options)
print(fit)

args.folder.mkdir(parents=True)
fit.psf.pixel_size = images[0].pixel_size
fit.psf.save(args.folder / "psf.json")
fit.plot().savefig(args.folder / "report.png")
for number, (image, corrected) in enumerate(zip(images, fit.images, strict=True)):
    write_image(args.folder / f"corrected_{number}.fits", corrected, like=image)
