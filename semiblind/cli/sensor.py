"""The options that describe the sensor, which `estimate` and `deconvolve` share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from semiblind.cli import options

if TYPE_CHECKING:
    from semiblind.io import Image

_NAMES = ("loss", "noise", "gain", "read_noise", "bias", "valid", "saturation", "despike")


def add_sensor(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of the library's sensor keywords."""
    group = parser.add_argument_group("sensor")
    group.add_argument(
        "--loss",
        type=str.lower,
        choices=["gaussian", "poisson", "huber"],
        help="noise model (default: gaussian)",
    )
    group.add_argument(
        "--noise", type=float, metavar="SIGMA", help="noise in data units (default: estimated)"
    )
    group.add_argument("--gain", type=float, help="photons per data unit, for the Poisson loss")
    group.add_argument(
        "--read-noise", type=float, metavar="SIGMA", help="read noise, for the Poisson loss"
    )
    group.add_argument(
        "--bias", type=_number_or_path, metavar="NUMBER|FILE", help="bias level or dark frame"
    )
    group.add_argument(
        "--valid",
        type=options.mask,
        action="append",
        metavar="MASK",
        help="pixels to trust: an image, DS9 regions, ImageJ ROIs or circle:X,Y,R; may be repeated",
    )
    group.add_argument(
        "--saturation", type=float, metavar="LEVEL", help="ignore pixels at or above this level"
    )
    group.add_argument(
        "--despike",
        action=argparse.BooleanOptionalAction,
        help="find and ignore hot pixels and cosmic rays",
    )


def sensor_options(args: argparse.Namespace) -> dict[str, Any]:
    """The sensor options that were given, by keyword, with files still unread."""
    return {name: value for name in _NAMES if (value := getattr(args, name)) is not None}


def sensor_keywords(
    args: argparse.Namespace, shape: tuple[int, ...], image: "Image"
) -> dict[str, Any]:
    """The library's keywords for frames of `shape`, whose sky coordinates are those of `image`."""
    from semiblind.io.calibration import read_calibration

    return read_calibration(sensor_options(args), shape, image)


def _number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)
