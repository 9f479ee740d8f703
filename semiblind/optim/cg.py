"""Preconditioned conjugate gradients, for many systems at once."""

import torch
from torch import Tensor

from semiblind.optim.host import dot, total
from semiblind.optim.operator import LinearMap


def conjugate_gradient(
    apply: LinearMap,
    rhs: Tensor,
    *,
    batch_dims: int,
    precondition: LinearMap,
    tolerance: float,
    max_iterations: int,
    check_every: int,
) -> tuple[Tensor, int]:
    """Solve B x = rhs from x = 0, for each index of the leading `batch_dims` axes.

    A system is frozen once its preconditioned residual has fallen to `tolerance` of its first
    size. No threshold is absolute, so the units do not matter. Asking whether all are done makes
    the host wait for the device, so that happens only every `check_every` iterations.

    Args:
        apply: The product with B, which is positive semidefinite. It returns a new tensor.
        rhs: The right-hand sides.
        batch_dims: How many leading axes count systems.
        precondition: The product with an estimate of B⁻¹. It returns a new tensor.
        tolerance: The relative size of residual to reach.
        max_iterations: The most products with B.
        check_every: The iterations between two tests for convergence.

    Returns:
        The solutions, and the number of iterations.
    """
    x, residual = torch.zeros_like(rhs), rhs.clone()
    direction = precondition(residual)
    energy = dot(residual, direction, batch_dims)
    target = energy * max(tolerance, torch.finfo(rhs.dtype).eps) ** 2
    running = energy > target
    for iteration in range(1, max_iterations + 1):
        product = apply(direction)
        curvature = dot(direction, product, batch_dims)
        running &= curvature > 0
        length = torch.where(running, energy / curvature, 0)
        x.addcmul_(length, direction)
        if iteration == max_iterations:
            break
        residual.addcmul_(length, product, value=-1)
        scaled = precondition(residual)
        energy, previous = dot(residual, scaled, batch_dims), energy
        running &= energy > target
        if iteration % check_every == 0 and not total(running):
            return x, iteration
        direction = scaled.addcmul_(torch.where(running, energy / previous, 0), direction)
    return x, max_iterations
