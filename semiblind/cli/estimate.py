"""`semiblind estimate`: find the PSF from frames with a dark region, and correct them."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from semiblind._errors import InputError
from semiblind.cli import options
from semiblind.cli.fit_output import FIT_FILES, print_fit, progress, write_fit
from semiblind.cli.psf_model import add_model, model_keywords
from semiblind.cli.results import output_folder
from semiblind.cli.sensor import add_sensor, sensor_keywords

if TYPE_CHECKING:
    from semiblind import PSFFit
    from semiblind.io.stack import Stack

_FITS = (".fits", ".fit", ".fts")
_FIT_OPTIONS = (
    *("boundary", "offset", "smoothness", "strict", "self_check", "max_iterations"),
    *("device", "dtype", "memory"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's options."""
    parser.add_argument(
        "frames",
        nargs="+",
        type=Path,
        metavar="FRAMES",
        help="image files with the occulter in them, folders of them, or glob patterns",
    )
    parser.add_argument(
        "--dark",
        type=options.mask,
        action="append",
        required=True,
        metavar="MASK",
        help="where the scene is black: auto, circle:X,Y,R, a mask image, DS9 regions or ImageJ "
        "ROIs; may be repeated",
    )
    options.add_output(parser)
    options.add_general(parser)

    group = parser.add_argument_group("the fit")
    group.add_argument(
        "--boundary",
        type=str.lower,
        choices=["auto", "periodic", "zero", "reflect"],
        help="the scene beyond the frame (default: zero if the border is dark, else reflect)",
    )
    group.add_argument("--offset", action="store_true", help="also fit a constant background")
    group.add_argument(
        "--smoothness",
        type=float,
        metavar="WEIGHT",
        help="of the penalty on differences between exponents (default: 1)",
    )
    group.add_argument(
        "--strict", action="store_true", help="keep the scenes nonnegative while fitting the PSF"
    )
    group.add_argument(
        "--self-check",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="fit half of the dark region too, and test it on the other half (default: yes)",
    )
    group.add_argument(
        "--per-frame", action="store_true", help="fit a PSF to each frame, each in its own folder"
    )
    group.add_argument("--max-iterations", type=int, metavar="N", help="(default: 50)")
    add_model(parser)
    options.add_selection(parser)
    add_sensor(parser)
    options.add_computation(parser)


def run(args: argparse.Namespace) -> int:
    """Fit and write the results. Returns 1 if a fit did not converge."""
    import numpy as np

    from semiblind.imaging.estimation import estimate_psf
    from semiblind.io.paths import find_images, is_single_file, plan_outputs
    from semiblind.io.stack import Stack

    if is_single_file(args.output):
        raise InputError(f"-o {args.output} names an image, but estimate needs a folder.")
    paths = find_images(args.frames)
    stack = Stack.read(paths, axes=args.axes, series=args.series)
    jobs = dict(_jobs(args, stack))
    corrected = [f"{p.stem}_corrected{p.suffix}" for p in plan_outputs(paths, Path()).values()]
    names = [*(str(place / name) for place in jobs for name in FIT_FILES), *corrected]
    first = stack.images[0]
    style = {
        "unit": first.unit,
        "origin": "lower" if corrected[0].lower().endswith(_FITS) else "upper",
    }

    fits = []
    with output_folder(args.output, names, overwrite=args.overwrite) as folder:
        for place, keywords in jobs.items():
            with progress(quiet=args.quiet) as advance:
                fits.append(fit := estimate_psf(**keywords, callback=advance))
            fit.psf.pixel_size = first.pixel_size
            (folder / place).mkdir(exist_ok=True)
            write_fit(folder / place, fit, {"frames": [path.name for path in paths]}, **style)
        images = np.stack([fit.images for fit in fits])
        stack.write([folder / name for name in corrected], images, history=_history(args, fits[0]))
    for fit in fits:
        print_fit(fit, quiet=args.quiet)
    if not args.quiet:
        print(f"Wrote the PSF, the corrected frames and report.png in {args.output}")
    return int(not all(fit.converged for fit in fits))


def _history(args: argparse.Namespace, fit: "PSFFit") -> str:
    """What was done to the corrected frames."""
    removed = ["stray light", *["bias"] * (args.bias is not None), *["fitted offset"] * args.offset]
    return f"estimate: less {', '.join(removed)}; boundary={fit.boundary}; zero on the dark mask"


def _jobs(args: argparse.Namespace, stack: "Stack") -> Iterator[tuple[Path, dict[str, Any]]]:
    """The subfolder of each fit, and its arguments to `estimate_psf`."""
    import numpy as np

    from semiblind.io.masks import read_mask

    shape, image = stack.data.shape, stack.images[0]
    if "auto" in args.dark and len(args.dark) > 1:
        raise InputError("--dark auto cannot be combined with other masks; give one or the other.")
    keywords = {
        "frames": stack.data,
        "dark": "auto" if "auto" in args.dark else read_mask(args.dark, shape, stack.images),
        **{name: value for name in _FIT_OPTIONS if (value := getattr(args, name)) is not None},
        **model_keywords(args),
        **sensor_keywords(args, shape, image),
    }
    if not args.per_frame:
        yield Path(), keywords
        return
    maps = {name: value for name, value in keywords.items() if isinstance(value, np.ndarray)}
    for number, index in enumerate(np.ndindex(shape[:-2])):
        frame = {name: np.broadcast_to(value, shape)[index] for name, value in maps.items()}
        yield Path(f"frame_{number:03d}"), keywords | frame
