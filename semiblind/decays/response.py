"""A measured instrument response (IRF), made ready for the convolution.

An IRF is a measurement too. It sits on dark counts, which would act as a source that never
switches off, and it may have been recorded on other samples than the decays.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from semiblind._arrays import as_array, as_number
from semiblind._errors import InputError
from semiblind.decays.curves import as_vector
from semiblind.decays.model import Floats
from semiblind.decays.window import half_rise

_UNEVEN = 0.25  # of a sample: more than the rounding of printed times explains
_QUIET = 8  # the fewest samples from which a background is judged
_BEFORE, _AFTER = 3, 5  # widths at half height from the peak, beyond which the pulse may be over
_NEGLIGIBLE = 1e-3  # of the IRF's area
_UNDERSHOOT = 0.2  # of the peak: a value further below the background is no noise


@dataclass(frozen=True)
class Response:
    """An IRF on the decays' samples, and where the fit of its shift starts.

    Attributes:
        irf: Its value at every sample, fitted or not, within at most one period.
        window: Which of those samples are fitted.
        interval: The time between samples.
        shift: The first shift, in samples.
        fixed: Whether the shift stays there.
        notes: What was assumed.
    """

    irf: Floats
    window: slice
    interval: float
    shift: float
    fixed: bool
    notes: list[str]

    @classmethod
    def read(
        cls, irf: Any, shift: Any, time: Floats, average: Floats, window: slice, period: float
    ) -> "Response":
        """Check a user's IRF. A shift that is not given is fitted if the window holds the rise."""
        even, interval = np.linspace(time[0], time[-1], len(time), retstep=True)
        if np.abs(time - even).max() > _UNEVEN * interval:
            raise InputError("The times are not evenly spaced, as a fit with an IRF needs.")
        values, notes = _on_samples(irf, even)
        kept = _one_period(window, len(time), period / interval)
        values, average = values[kept], average[kept]
        window = slice(window.start - kept.start, window.stop - kept.start)
        if not values.any():
            raise InputError(
                f"irf has no light between the times {time[kept][0]:g} and {time[kept][-1]:g}; "
                f"give it on the time axis of the decays."
            )
        # A decay that is slower than the IRF has risen halfway at the IRF's peak.
        rise = half_rise(average)
        start, fixed = float(rise - values.argmax()), not window.start <= rise < window.stop
        if shift is not None:
            start, fixed = as_number(shift, "shift") / interval, True
        elif fixed:
            start = 0
            notes.append("The window leaves out the rise, so the IRF's shift was held at zero.")
        return cls(values, window, float(interval), start, fixed, notes)

    def samples_before(self, shift: float) -> int:
        """How many of the fitted samples come before the pulse, once that is shifted."""
        peak = int(self.irf.argmax())
        dark = np.flatnonzero(self.irf[:peak] < _NEGLIGIBLE * self.irf[peak])
        return max(math.floor(dark[-1] + shift) - self.window.start, 0) if len(dark) else 0


def _on_samples(irf: Any, time: Floats) -> tuple[Floats, list[str]]:
    """The IRF without its background at these times, from values or a pair (times, values)."""
    given = as_array(irf, "irf")
    if given.ndim == 2 and len(given) == 2:
        times, values = as_vector(given[0], "irf"), as_vector(given[1], "irf")
        if len(times) < 2 or not (np.diff(times) > 0).all():
            raise InputError("irf has two rows, so the first must be times that increase.")
        return _resampled(times, _without_background(values), time), []
    values, notes = _without_background(as_vector(given, "irf")), []
    if len(values) != len(time):
        notes.append(
            f"The IRF has {len(values)} samples and the curves have {len(time)}, so it was taken "
            f"to begin with them, at the same step. If it does not, give its times too."
        )
    return np.pad(values, (0, len(time)))[: len(time)], notes


def _resampled(times: Floats, values: Floats, wanted: Floats) -> Floats:
    """The light that falls into each wanted sample, which keeps the pulse's area and centre."""

    def edges(t: Floats) -> Floats:
        return np.r_[1.5 * t[0] - t[1] / 2, (t[1:] + t[:-1]) / 2, 1.5 * t[-1] - t[-2] / 2]

    own = edges(times)
    area = PchipInterpolator(own, np.r_[0, (values * np.diff(own)).cumsum()])
    return np.diff(area(edges(wanted).clip(own[0], own[-1]))).clip(min=0)


def _without_background(values: Floats) -> Floats:
    """The pulse alone: less any flat level beside it, and zero where it is lost in the noise."""
    if not (values > 0).any():
        raise InputError("irf is all zero or negative; give the instrument's response to a pulse.")
    width = int((values > (values.max() + np.median(values)) / 2).sum()) or 1
    level, noise = _background(values, width)
    pulse = values - level
    if values.min() < min(level, 0) - _UNDERSHOOT * pulse.max() - 5 * noise:
        raise InputError(
            f"irf is as low as {values.min():g}, with a peak of {values.max():g}; give a response "
            f"that is positive but for its noise."
        )
    if (abs(level) + noise) * len(values) > _NEGLIGIBLE * pulse.sum():
        # Clipping alone would keep the upper half of the noise as a new background.
        span = 2 * width + 5
        seen = uniform_filter1d(pulse, span) > 4 * noise / math.sqrt(span)
        return (pulse * maximum_filter1d(seen, span)).clip(min=0)
    return values.clip(min=0)


def _background(values: Floats, width: int) -> tuple[float, float]:
    """The mean and the noise of the flat stretches before the pulse and well after it."""
    first, last = np.flatnonzero(values)[[0, -1]]  # zeros beyond these were not recorded
    peak = int(values.argmax())
    before = values[first : max(peak - _BEFORE * width, 0)]
    after = values[max(peak + _AFTER * width, (peak + last) // 2) : last + 1]
    flat = sorted(filter(_is_flat, (before, after)), key=np.mean)
    if not flat:
        return 0.0, 0.0
    both = np.concatenate(flat)
    agree = both.mean() - flat[0].mean() <= 3 * both.std() / math.sqrt(len(flat[0]))
    quiet = both if agree else flat[0]  # the higher one may hold afterpulses
    return float(quiet.mean()), float(quiet.std())


def _is_flat(part: Floats) -> bool:
    if len(part) < _QUIET:
        return False
    early, late = np.array_split(part, 2)
    error = math.sqrt(2 * np.mean(np.diff(part) ** 2) / len(part))  # of the halves' difference
    return bool(abs(early.mean() - late.mean()) <= 3 * error + 0.01 * abs(late.mean()))


def _one_period(window: slice, count: int, period: float) -> slice:
    """The samples of one period that hold the window, as a longer record repeats the pulse."""
    length = max(math.ceil(min(period, count) - 1e-6), window.stop - window.start)
    first = max(window.stop - length, 0)
    return slice(first, first + length)
