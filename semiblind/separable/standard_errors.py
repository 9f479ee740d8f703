"""Standard errors of a fit with a basis, from the block factors at its last point.

With X = R_z⁻¹ T, the covariances are σ² B_s⁻¹ for y and σ² B_zz⁻¹ + X cov(y) Xᵀ for z. Bounds that
do not fix a parameter are ignored, which errs on the safe side.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from semiblind.optim.host import gram, to_host, total
from semiblind.optim.losses import PoissonLoss
from semiblind.optim.options import Options
from semiblind.optim.problem import Point, Problem
from semiblind.optim.result import Result
from semiblind.optim.steps.block_cholesky import NormalBlocks
from semiblind.optim.steps.block_qr import factorise
from semiblind.optim.steps.blocks import BlockFactors
from semiblind.optim.system import NewtonSystem
from semiblind.optim.uncertainty import covariance


@dataclass(frozen=True)
class StandardErrors:
    """Zero for a parameter that is fixed, and huge or infinite for one that the data leave open.

    Attributes:
        y: Those of y.
        z: Those of z.
        variance: σ², which is NaN if there are no more data than parameters.
        undetermined: True for the entries of y whose effect the other parameters can mimic.
    """

    y: Tensor
    z: Tensor
    variance: float
    undetermined: Tensor


@dataclass(frozen=True)
class Information:
    """What some curves say of y and of the noise. That of separate batches adds up.

    Attributes:
        schur: The Schur complement B_s.
        alone: The diagonal of B_yy, which is what y would have if z were known.
        noise: The sums that `_variance` needs.
    """

    schur: Tensor
    alone: Tensor
    noise: Tensor

    @classmethod
    def of(cls, problem: Problem, result: Result, *, by_qr: bool) -> "Information":
        return _eliminate(problem, result, by_qr)[1]

    def __add__(self, other: "Information") -> "Information":
        return Information(
            self.schur + other.schur, self.alone + other.alone, self.noise + other.noise
        )


def standard_errors(
    problem: Problem, result: Result, *, by_qr: bool, whole: Information | None = None
) -> StandardErrors:
    """The standard errors of a fit with a basis: by block QR, or by the faster block Cholesky.

    If the problem is one batch of a larger fit, `whole` is the information of all its batches.
    """
    y, z = result.y, result.z
    free_y, free_z = ~problem.y_bounds.fixed(y), ~problem.z_bounds.fixed(z)
    factors, own = _eliminate(problem, result, by_qr)
    whole = whole or own
    of_y = covariance(whole.schur, free_y, 1.0)

    inverse = factors.solve(factors.solved.to(z.dtype).diag_embed())
    x = inverse @ factors.coupling[..., :-1]
    finite = of_y.nan_to_num(posinf=0).to(z.dtype).to(z.device)
    of_z = inverse.square().sum(2) + (x @ finite * x).sum(2).clamp(min=0)
    of_z = of_z.masked_fill(free_z & ~factors.solved, torch.inf)

    is_counted = isinstance(problem.loss, PoissonLoss)
    variance = 1.0 if is_counted else _variance(whole.noise, int(free_y.sum()))
    y_errors, z_errors = (v.where(v.isinf(), variance * v).sqrt() for v in (of_y.diag(), of_z))
    # The inflation of each variance by the other parameters, which does not depend on units.
    distinct = of_y.diag() * whole.alone < 0.01 / torch.finfo(z.dtype).eps
    return StandardErrors(y_errors, z_errors, variance, free_y & ~distinct)


def _eliminate(problem: Problem, result: Result, by_qr: bool) -> tuple[BlockFactors, Information]:
    y, z = result.y, result.z
    point = Point(y, z, problem.model(y), result.mean, result.objective)
    system, free_z = NewtonSystem(problem, point, 0.0, Options()), ~problem.z_bounds.fixed(z)
    if by_qr:
        factors, reduced = factorise(system, free_z)
        schur = to_host(gram(reduced[:, :-1].T))
    else:
        blocks = NormalBlocks.gauss_newton(system, system.weight)
        factors, reduced = blocks.eliminate(free_z, torch.zeros_like(z), 0.0)
        schur = to_host(reduced[:, :-1])
    alone = schur.diag() + to_host(factors.coupling[..., :-1].square().sum((0, 1)))
    return factors, Information(schur, alone, _noise_sums(system, factors.solved))


def _noise_sums(system: NewtonSystem, solved: Tensor) -> Tensor:
    problem, mean = system.problem, system.point.mean
    if isinstance(problem.loss, PoissonLoss):  # counts have a known variance
        return torch.zeros(0)
    # A curve of zeros that is fitted exactly says nothing of the noise.
    live = problem.data.any(-1, keepdim=True) | mean.any(-1, keepdim=True)
    weight = problem.loss.weight(mean, problem.data)
    scatter = total(system.residual.square() * system.weight * weight)
    used = torch.ones_like(mean) if problem.weights is None else (problem.weights > 0).to(mean)
    used = used * live
    sums = (total(used * x) for x in (1, weight, problem.loss.curvature(mean, problem.data)))
    return torch.tensor([scatter, total(solved * live), *sums], dtype=torch.float64)


def _variance(noise: Tensor, free_y: int) -> float:
    """Huber's estimate, which for least squares is χ² / freedom."""
    scatter, free_z, count, model, exact = noise.tolist()
    if count <= free_y + free_z or not exact:
        return math.nan
    return scatter / (count - free_y - free_z) * count * model / exact**2
