"""The paper's simulated decays."""

import numpy as np
from numpy.typing import NDArray

from semiblind.decays.model import Floats

RATES = (1.0, 2.0, 3.0, 4.0)


def simulate_decays(
    seed: int, *, curves: int = 100, samples: int = 1000
) -> tuple[Floats, NDArray[np.int64]]:
    """Times from 0 to 5, and Poisson counts with `RATES` and log-normal amplitudes about 10."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 5, samples)
    amplitudes = 10 * np.exp(1.2 * rng.standard_normal((curves, len(RATES))))
    return time, rng.poisson(amplitudes @ np.exp(-np.outer(RATES, time)))
