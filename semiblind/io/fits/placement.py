"""Where the frames of files lie in wider views, by the world coordinates in their cards."""

from collections.abc import Sequence

from semiblind.imaging.sensor import Place, View, shared_place
from semiblind.io.base import Header
from semiblind.io.fits.header import world_coordinates
from semiblind.io.image import Image, header_of


def placement(frames: Sequence[Image | Header], contexts: Sequence[Image | Header]) -> Place:
    """The origin and the scale that `frames` share in their `contexts`.

    Raises:
        InputError: One has no WCS, or a pair is rotated, flipped or does not overlap.
    """
    return shared_place(*([_view(header_of(x)) for x in images] for images in (frames, contexts)))


def _view(header: Header) -> View:
    shape = [header.shape[header.axes.index(axis)] for axis in "YX"]
    return View(shape, world_coordinates(getattr(header.native, "cards", None)))
