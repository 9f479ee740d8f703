"""From raw values to data: the bias, bad pixels, units and the noise model.

Start at `readout`.
"""

from semiblind.imaging.sensor.pixels import dilate, find_spikes, noise_level
from semiblind.imaging.sensor.readout import Observed, Sensor

__all__ = ["Observed", "Sensor", "dilate", "find_spikes", "noise_level"]
