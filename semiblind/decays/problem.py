"""A decay fit as a separable problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from semiblind._arrays import as_number
from semiblind._errors import InputError, check_choice
from semiblind.decays.curves import Curves, as_vector
from semiblind.decays.model import DecayModel, Exponentials, Floats, Reconvolution
from semiblind.decays.window import half_rise
from semiblind.optim import Box, GaussianLoss, PoissonLoss, Problem
from semiblind.separable import check_counts

LOSSES = ("poisson", "gaussian", "weighted")
# Beyond these a component is a constant over the window, or a spike in one sample.
_SLOWEST, _FASTEST = 1e-4, 10.0
_UNEVEN = 0.25  # of a sample: more than the rounding of printed times explains


@dataclass(frozen=True)
class Response:
    """A measured IRF, and where the fit of its shift starts.

    Attributes:
        irf: Its value at every sample, fitted or not.
        interval: The time between samples.
        shift: The first shift, in samples.
        fixed: Whether the shift stays there.
    """

    irf: Floats
    interval: float
    shift: float
    fixed: bool

    @classmethod
    def read(cls, irf: Any, shift: Any, curves: Curves, window: slice) -> "Response":
        """Check a user's IRF. A shift that is not given is fitted if the window holds the rise."""
        values, time = as_vector(irf, "irf"), curves.time
        if len(values) != len(time):
            raise InputError(
                f"irf has {len(values)} samples and the curves have {len(time)}; give the IRF at "
                f"the same times."
            )
        if values.min() < 0 or not values.any():
            raise InputError("irf is negative in places or all zero; clip it at zero, or check it.")
        even, interval = np.linspace(time[0], time[-1], len(time), retstep=True)
        if np.abs(time - even).max() > _UNEVEN * interval:
            raise InputError("The times are not evenly spaced, as a fit with an IRF needs.")
        if shift is not None:
            return cls(values, float(interval), as_number(shift, "shift") / interval, True)
        # A decay that is slower than the IRF has risen halfway at the IRF's peak.
        rise = half_rise(curves.average())
        seen = window.start <= rise < window.stop
        return cls(values, float(interval), float(rise - values.argmax()) if seen else 0, not seen)


@dataclass(frozen=True)
class DecayProblem:
    """The problem that the Newton loop solves, with what its start and its report need to know.

    Attributes:
        problem: The problem in y and z.
        model: Its model.
        curves: The curves that it fits.
        components: The number of rates.
        response: The IRF, if there is one.
    """

    problem: Problem
    model: DecayModel
    curves: Curves
    components: int
    response: Response | None

    @classmethod
    def build(
        cls,
        curves: Curves,
        window: slice,
        components: int,
        loss: str,
        background: bool,
        response: Response | None,
    ) -> "DecayProblem":
        """The problem for `curves`, which are already cut to `window`."""
        check_choice("loss", loss, LOSSES)
        time, counts, weights = curves.time, curves.counts, curves.weights
        if loss == "poisson":
            check_counts(counts, "counts")
        if loss == "weighted":
            weights = (1 if weights is None else weights) / counts.clamp(min=1)
        shape = (
            Exponentials(time - time[0])
            if response is None
            else Reconvolution(response.irf, response.interval, window)
        )
        model = DecayModel(shape, background, counts)
        # Only counts cannot be negative: other data may have had too much subtracted.
        signed = background and loss != "poisson"
        lowest = counts.new_tensor([0] * components + [-torch.inf]) if signed else 0.0
        problem = Problem(
            model,
            counts,
            loss=PoissonLoss() if loss == "poisson" else GaussianLoss(),
            weights=weights,
            y_bounds=_y_bounds(time, components, response),
            z_bounds=Box(lowest),
        )
        return cls(problem, model, curves, components, response)

    @property
    def counts_photons(self) -> bool:
        return isinstance(self.problem.loss, PoissonLoss)

    @property
    def needs_qr(self) -> bool:
        """Whether the precision is too low for the normal equations of exponentials."""
        return self.problem.data.dtype != torch.float64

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


def _y_bounds(time: Floats, components: int, response: Response | None) -> Box:
    rates = _SLOWEST / (time[-1] - time[0]), _FASTEST / np.diff(time).min()
    limits = [tuple(np.log(rates))] * components
    if response is not None:
        # A shift may move the IRF's peak as far as either end of the record.
        peak = int(response.irf.argmax())
        free = -peak - 1, len(response.irf) - 1 - peak
        limits.append((response.shift,) * 2 if response.fixed else free)
    return Box(*torch.tensor(limits, dtype=torch.float64).T)
