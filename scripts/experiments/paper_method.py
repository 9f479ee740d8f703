"""The decay problem and Algorithm 5 as the paper sets them up, without the start of fit_decays."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from semiblind.decays.model import DecayModel, Exponentials
from semiblind.optim import Box, Damping, Options, PoissonLoss, Problem

OPTIONS = Options(
    max_iterations=500,
    gradient_tolerance=1e-8,
    damping=Damping(rule="identity", shrink=2, poor=0.01),
    active_margin=2.2e-14,
)


def equal_shares(time: NDArray, counts: NDArray, rates: Sequence[float]) -> NDArray:
    """Amplitudes that give each component the same share of a curve's counts."""
    return counts.sum(1, keepdims=True) / (len(rates) * np.exp(-np.outer(rates, time)).sum(1))


def decay_problem(
    time: NDArray, counts: NDArray, rates: Sequence[float]
) -> tuple[Problem, torch.Tensor, torch.Tensor]:
    """The Poisson problem, and its start at these rates."""
    data = torch.tensor(counts, dtype=torch.float64)
    model = DecayModel(Exponentials(time), False, data)
    problem = Problem(model, data, loss=PoissonLoss(), z_bounds=Box(0.0))
    return problem, torch.tensor(np.log(rates)), torch.tensor(equal_shares(time, counts, rates))
