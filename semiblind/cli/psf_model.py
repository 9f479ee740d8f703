"""The options that choose the PSF model of `semiblind estimate`."""

import argparse
from pathlib import Path
from typing import Any

from semiblind._errors import InputError


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    group = parser.add_argument_group("the PSF model")
    group.add_argument(
        "--alpha", type=float, help="the start for the core's share of the light (default: 0.9)"
    )
    group.add_argument(
        "--beta",
        type=float,
        nargs="+",
        help="the start for each exponent of the wings (default: twelve, all 2)",
    )
    group.add_argument("--elliptical", action="store_true", help="fit elliptical wings")
    group.add_argument(
        "--core-width", type=float, metavar="SIGMA", help="fit a Gaussian core, from this width"
    )
    group.add_argument(
        "--known-kernel",
        type=Path,
        metavar="FILE",
        help="a fixed part of the PSF, such as a diffraction pattern",
    )
    group.add_argument(
        "--freeze",
        type=str.lower,
        action="append",
        metavar="NAME",
        help="keep alpha, beta, ellipticity or core_width at its start; may be repeated",
    )
    group.add_argument(
        "--bounds",
        type=_bounds,
        action="append",
        metavar="NAME=LOW,HIGH",
        help="limits of a parameter, such as alpha=0.2,1; may be repeated",
    )


def model_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The `psf`, `frozen` and `bounds` of `estimate_psf`."""
    from semiblind.imaging.power_law import PowerLawPSF
    from semiblind.io.kernel import read_psf

    start = {
        "alpha": args.alpha,
        "beta": args.beta,
        "ellipticity": (0, 0) if args.elliptical else None,
        "core_width": args.core_width,
        "known_kernel": args.known_kernel and read_psf(args.known_kernel).kernel(),
    }
    frozen = [name.replace("-", "_") for name in args.freeze or ()]
    for name in ("alpha", "beta"):
        if name in frozen and start[name] is None:
            raise InputError(f"--freeze {name} needs the value to keep; give it with --{name}.")
    psf = PowerLawPSF(**{name: value for name, value in start.items() if value is not None})
    return {"psf": psf, "frozen": frozen, "bounds": dict(args.bounds or ())}


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    name, _, limits = text.partition("=")
    try:
        lower, upper = map(float, limits.split(","))
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form alpha=0.2,1") from error
    return name.strip().lower().replace("-", "_"), (lower, upper)
