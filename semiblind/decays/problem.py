"""A decay fit as a separable problem."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from semiblind.decays.curves import Curves
from semiblind.decays.limits import Limits
from semiblind.decays.model import DecayModel, Exponentials, Floats, Reconvolution
from semiblind.decays.response import Response
from semiblind.optim import BlockCholeskyStep, BlockQRStep, Box, GaussianLoss, PoissonLoss, Problem
from semiblind.separable import check_counts

LOSSES = ("poisson", "gaussian", "weighted")


@dataclass(frozen=True)
class Setup:
    """What is fitted to every curve.

    Attributes:
        window: The samples that are fitted.
        loss: One of `LOSSES`.
        background: Whether each curve has a constant.
        response: The IRF, if there is one.
        period: The time between pulses, which is infinite for a single one.
        limits: The bounds of the rates.
    """

    window: slice
    loss: str
    background: bool
    response: Response | None
    period: float
    limits: Limits

    @property
    def components(self) -> int:
        return len(self.limits.lower)


@dataclass(frozen=True)
class DecayProblem:
    """The problem that the Newton loop solves, with what its start and its report need to know.

    Attributes:
        problem: The problem in y and z.
        model: Its model.
        curves: The curves that it fits.
        setup: What it was built from.
    """

    problem: Problem
    model: DecayModel
    curves: Curves
    setup: Setup

    @classmethod
    def build(cls, curves: Curves, setup: Setup) -> "DecayProblem":
        """The problem for `curves`, which are already cut to the window."""
        time, counts, weights = curves.time, curves.counts, curves.weights
        loss, background, response = setup.loss, setup.background, setup.response
        if loss == "poisson":
            check_counts(counts, "counts")
        if loss == "weighted":
            weights = (1 if weights is None else weights) / counts.clamp(min=1)
        shape = (
            Exponentials(time - time[0], setup.period)
            if response is None
            else Reconvolution(response.irf, response.interval, response.window, setup.period)
        )
        model = DecayModel(shape, background, counts)
        # Only counts cannot be negative: other data may have had too much subtracted.
        signed = background and loss != "poisson"
        lowest = counts.new_tensor([0] * setup.components + [-torch.inf]) if signed else 0.0
        problem = Problem(
            model,
            counts,
            loss=PoissonLoss() if loss == "poisson" else GaussianLoss(),
            weights=weights,
            y_bounds=_y_bounds(setup),
            z_bounds=Box(lowest),
        )
        return cls(problem, model, curves, setup)

    @property
    def components(self) -> int:
        return self.setup.components

    @property
    def response(self) -> Response | None:
        return self.setup.response

    @property
    def counts_photons(self) -> bool:
        return isinstance(self.problem.loss, PoissonLoss)

    @property
    def needs_qr(self) -> bool:
        """Whether the precision is too low for the normal equations of exponentials."""
        return self.problem.data.dtype != torch.float64

    def step(self, *, newton: bool = True) -> BlockQRStep | BlockCholeskyStep:
        """The step solver for this precision."""
        return BlockQRStep() if self.needs_qr else BlockCholeskyStep(newton=newton)

    def y_at(self, rates: Floats) -> Tensor:
        """The y of these rates, with the first shift."""
        shift = [] if self.response is None else [self.response.shift]
        return torch.from_numpy(np.r_[np.log(rates), shift])

    def binned(self, edges: np.ndarray) -> "DecayProblem":
        """The same fit to the means between these sample numbers. For counts that is exact."""
        data, weights = self.problem.data, self.problem.weights
        members = np.repeat(np.eye(len(edges) - 1), np.diff(edges), axis=0)
        summing = torch.from_numpy(members).to(data.dtype).to(data.device)
        totals = summing.sum(0) if weights is None else weights @ summing
        sums = (data if weights is None else data * weights) @ summing
        model = replace(self.model, bins=edges)
        means = sums / totals.where(totals > 0, 1)
        problem = replace(self.problem, model=model, data=means, weights=totals)
        return replace(self, problem=problem, model=model)


def _y_bounds(setup: Setup) -> Box:
    limits, response = (
        list(zip(setup.limits.lower, setup.limits.upper, strict=True)),
        setup.response,
    )
    if response is not None:
        # A shift may move the IRF's peak as far as either end of the record.
        peak = int(response.irf.argmax())
        free = -peak - 1, len(response.irf) - 1 - peak
        limits.append((response.shift,) * 2 if response.fixed else free)
    return Box(*torch.tensor(limits, dtype=torch.float64).T)
