"""From raw values to data: the bias, the flat, bad pixels, units and the noise model.

Start at `readout`, which turns frames into an `Observed`.
"""

from semiblind.imaging.sensor.context import context_images, wider_view
from semiblind.imaging.sensor.observed import Observed
from semiblind.imaging.sensor.pixels import dilate, inpaint, median_of_nine, neighbours, noise_level
from semiblind.imaging.sensor.readout import Sensor
from semiblind.imaging.sensor.spikes import find_spikes

__all__ = [
    "Observed",
    "Sensor",
    "context_images",
    "dilate",
    "find_spikes",
    "inpaint",
    "median_of_nine",
    "neighbours",
    "noise_level",
    "wider_view",
]
