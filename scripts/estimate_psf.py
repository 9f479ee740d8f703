"""Estimate a PSF from your own frames, with no training. Copy this and adapt it.

python scripts/estimate_psf.py configs/solar_transit.toml fit frame1.fits frame2.fits
"""

import argparse
import tomllib
from pathlib import Path

import numpy as np

import semiblind
from semiblind.io import read_image, write_image
from semiblind.io.context import place_context

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("config", type=Path, help="its [estimate] table holds keywords of estimate_psf")
parser.add_argument("folder", type=Path, help="a new folder for the results")
parser.add_argument("files", type=Path, nargs="+", help="one frame each")
args = parser.parse_args()

options = tomllib.loads(args.config.read_text(encoding="utf-8-sig"))["estimate"]
if args.folder.exists():
    parser.error(f"{args.folder} exists; name a new folder")

# The command reads these from text and files, where Python takes numbers and arrays.
limits = (text.split("=") for text in options.get("bounds", []))  # such as "alpha=0.2,1"
options["bounds"] = {name: [float(n) for n in pair.split(",")] for name, pair in limits}
for name in ("bias", "flat"):
    if isinstance(options.get(name), str):
        options[name] = read_image(args.config.parent / options[name]).data

images = [read_image(file) for file in args.files]
if "context" in options:
    options["context"] = place_context(
        [read_image(args.config.parent / options["context"])], images
    )
frames = np.stack([image.data for image in images])
dark = options.pop("dark")  # "auto", "circle:X,Y,R", or an array that is True where it is black
fit = semiblind.estimate_psf(frames, dark, **options)
print(fit)

args.folder.mkdir(parents=True)
fit.psf.pixel_size = images[0].pixel_size
fit.psf.save(args.folder / "psf.json")
fit.plot().savefig(args.folder / "report.png")
for number, (image, corrected) in enumerate(zip(images, fit.images, strict=True)):
    write_image(args.folder / f"corrected_{number}.fits", corrected, like=image)
    if fit.background is not None:
        write_image(args.folder / f"background_{number}.fits", fit.background[number], like=image)
