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


def standard_errors(problem: Problem, result: Result, *, by_qr: bool) -> StandardErrors:
    """The standard errors of a fit with a basis: by block QR, or by the faster block Cholesky."""
    y, z = result.y, result.z
    point = Point(y, z, problem.model(y), result.mean, result.objective)
    system = NewtonSystem(problem, point, 0.0, Options())
    free_y, free_z = ~problem.y_bounds.fixed(y), ~problem.z_bounds.fixed(z)
    if by_qr:
        factors, reduced = factorise(system, free_z)
        schur = to_host(gram(reduced[:, :-1].T))
    else:
        blocks = NormalBlocks.gauss_newton(system, system.weight)
        factors, reduced = blocks.eliminate(free_z, torch.zeros_like(z), 0.0)
        schur = to_host(reduced[:, :-1])
    of_y = covariance(schur, free_y, 1.0)

    inverse = factors.solve(factors.solved.to(z.dtype).diag_embed())
    x = inverse @ factors.coupling[..., :-1]
    finite = of_y.nan_to_num(posinf=0).to(z.dtype).to(z.device)
    of_z = inverse.square().sum(2) + (x @ finite * x).sum(2).clamp(min=0)
    of_z = of_z.masked_fill(free_z & ~factors.solved, torch.inf)

    # A curve of zeros that is fitted exactly says nothing of the noise.
    live = problem.data.any(-1, keepdim=True) | system.point.mean.any(-1, keepdim=True)
    variance = _variance(system, live, int(free_y.sum() + total(factors.solved * live)))
    y_errors, z_errors = (v.where(v.isinf(), variance * v).sqrt() for v in (of_y.diag(), of_z))
    # The inflation of each variance by the other parameters, which does not depend on units.
    alone = schur.diag() + to_host(factors.coupling[..., :-1].square().sum((0, 1)))
    distinct = of_y.diag() * alone < 0.01 / torch.finfo(z.dtype).eps
    return StandardErrors(y_errors, z_errors, variance, free_y & ~distinct)


def _variance(system: NewtonSystem, live: Tensor, parameters: int) -> float:
    """One for counts. Otherwise Huber's estimate, which for least squares is χ² / freedom."""
    problem, mean = system.problem, system.point.mean
    if isinstance(problem.loss, PoissonLoss):
        return 1.0
    weight = problem.loss.weight(mean, problem.data)
    scatter = total(system.residual.square() * system.weight * weight)
    used = torch.ones_like(mean) if problem.weights is None else (problem.weights > 0).to(mean)
    used = used * live
    count, model, exact = (
        total(used * values) for values in (1, weight, problem.loss.curvature(mean, problem.data))
    )
    if count <= parameters or not exact:
        return math.nan
    return scatter / (count - parameters) * count * model / exact**2
