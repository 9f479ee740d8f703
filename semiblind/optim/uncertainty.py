"""Standard errors of y. The Schur complement is its information, with z fitted alongside."""

import torch
from torch import Tensor


def covariance(schur: Tensor, free: Tensor, variance: float) -> Tensor:
    """The covariance `variance` · B_s⁻¹ of the `free` entries of y, and zero for the others.

    Directions that the data do not fix get a huge variance, never the zero of a pseudoinverse.
    A parameter with no effect at all gets an infinite one.
    """
    known = free & (schur.diagonal() > 0)
    block = schur[known][:, known]
    scale = block.diagonal().rsqrt()[:, None]
    values, vectors = torch.linalg.eigh(scale * block * scale.T)
    root = scale * vectors * values.clamp(min=torch.finfo(values.dtype).eps).rsqrt()
    result = torch.zeros_like(schur).masked_scatter(known[:, None] & known, root @ root.T)
    return variance * result + torch.where(free & ~known, torch.inf, 0).diag()


def independent_parts(correlation: Tensor) -> Tensor:
    """Orthogonal rows whose Gram matrix is this one, whose entries are at most about 1."""
    # MKL's eigensolver can fail on a matrix with many rows of zeros, but not once it is shifted.
    values, vectors = torch.linalg.eigh(correlation + torch.eye(len(correlation)).to(correlation))
    return (vectors * (values - 1).clamp(min=0).sqrt()).T
