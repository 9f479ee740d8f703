"""What a fit makes of the dark region: the light against the depth, and the residuals."""

import math

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from semiblind.imaging.estimation import PSFFit
from semiblind.plots.figure import add_colorbar, use_log_scale
from semiblind.plots.frames import Origin, Plane, binned, has_several, of_frame, plane, unit_label

_SHOWN = 90  # cells along the panel. Binning brings structure out of the noise
_MOST_TILES = 100


def draw_depth(axes: Axes, fit: PSFFit, unit: str | None) -> None:
    """The observed and the predicted light, against the distance from the occulter's edge."""
    if fit.shadow is not None:
        observed, predicted = _labels(fit)
        axes.plot(fit.shadow.depth, fit.shadow.observed, "o", markersize=4, label=observed)
        axes.plot(fit.shadow.depth, fit.shadow.predicted, label=predicted)
        use_log_scale(axes.xaxis)
        axes.margins(y=0.15)
        axes.legend(fontsize="small")
    axes.set(
        title="Light in the shadow" + ", all frames" * has_several(fit),
        xlabel="Depth (pixels)",
        ylabel=f"Mean light ({unit_label(unit)})",
    )
    axes.grid(alpha=0.25)


def _labels(fit: PSFFit) -> tuple[str, str]:
    """The fit takes the offset and the light from outside off the data, but predicts the glow."""
    taken = ["the offset"] * bool(fit.offset)
    taken += ["the light from outside"] * bool((fit.psf.preparation or {}).get("context"))
    return (
        "Observed" + (", less\n" + " and\n".join(taken)) * bool(taken),
        "Predicted" + ", with the glow" * (fit.background is not None),
    )


def draw_residuals(axes: Axes, fit: PSFFit, frame: int, unit: str | None, origin: Origin) -> None:
    """Observed less predicted light in each occulter, side by side to show small ones."""
    residuals, (labels, _) = plane(fit.residuals, frame), ndimage.label(plane(fit.dark, frame))
    boxes = ndimage.find_objects(labels)
    boxes = (
        boxes if 0 < len(boxes) <= _MOST_TILES else [tuple(slice(0, n) for n in residuals.shape)]
    )
    tiles = _tiled([residuals[box] for box in _in_rows(boxes)], residuals.shape)
    factor = math.ceil(max(tiles.shape) / _SHOWN)
    tiles = binned(tiles, factor)
    limit = float(np.nanpercentile(np.abs(tiles), 99)) if np.isfinite(tiles).any() else 0
    image = axes.imshow(tiles, vmin=-limit or -1, vmax=limit or 1, cmap="RdBu_r", origin=origin)
    axes.set(title=of_frame("Residuals", fit, frame), xticks=[], yticks=[], facecolor="0.8")
    caption = f"The {len(boxes)} dark regions, moved together" if boxes[1:] else "The dark region"
    axes.set_xlabel(caption + f"\nMeans of {factor} × {factor} pixels" * (factor > 1))
    add_colorbar(axes, image, f"Observed − predicted ({unit_label(unit)})", extend="both")


def _in_rows(boxes: list[tuple[slice, ...]]) -> list[tuple[slice, ...]]:
    """In reading order, even if the grid of stops is a little turned."""
    rows: list[list[tuple[slice, ...]]] = []
    for box in sorted(boxes, key=lambda box: box[0].start):
        if not rows or box[0].start >= rows[-1][-1][0].stop:
            rows.append([])
        rows[-1].append(box)
    return [box for row in rows for box in sorted(row, key=lambda box: box[1].start)]


def _tiled(tiles: list[Plane], shape: tuple[int, ...]) -> Plane:
    """A mosaic with about the proportions of the frame."""
    height, width = (max(tile.shape[axis] for tile in tiles) + 2 for axis in (0, 1))
    across = min(max(round(math.sqrt(len(tiles) * shape[1] / shape[0])), 1), len(tiles))
    mosaic = np.full((height * math.ceil(len(tiles) / across), width * across), np.nan, np.float32)
    for index, tile in enumerate(tiles):
        top, left = index // across * height + 1, index % across * width + 1
        mosaic[top : top + tile.shape[0], left : left + tile.shape[1]] = tile
    return mosaic
