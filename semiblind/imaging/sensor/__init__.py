"""From raw values to data: the bias, the flat, bad pixels, units and the noise model.

Start at `readout`, which turns frames into an `Observed`.
"""

from semiblind.imaging.sensor.context import as_context, context_images, wider_view
from semiblind.imaging.sensor.observed import Observed
from semiblind.imaging.sensor.pixels import (
    NORMAL_MAD,
    dilate,
    inpaint,
    median_of_nine,
    neighbours,
    noise_level,
)
from semiblind.imaging.sensor.placement import Place, View, shared_place
from semiblind.imaging.sensor.readout import Sensor
from semiblind.imaging.sensor.spikes import find_spikes

__all__ = [
    "NORMAL_MAD",
    "Observed",
    "Place",
    "Sensor",
    "View",
    "as_context",
    "context_images",
    "dilate",
    "find_spikes",
    "inpaint",
    "median_of_nine",
    "neighbours",
    "noise_level",
    "shared_place",
    "wider_view",
]
