"""A small separable problem whose every derivative can be checked by dense algebra."""

from dataclasses import dataclass

import numpy as np
import torch

from semiblind.optim import Box, GaussianLoss, HuberLoss, Operator, PoissonLoss, Problem

LOSSES = {"gaussian": GaussianLoss(), "huber": HuberLoss(3.0), "poisson": PoissonLoss()}
TIMES = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]


def peaks(y):
    """Three bumps that move with y, on a pedestal."""
    return (-(((TIMES.to(y.device) - y) / 0.12) ** 2)).exp() + 0.05


class Peaks(Operator):
    def __init__(self, y, dtype=torch.float64, device="cpu"):
        self.matrix = peaks(y).to(device, dtype)
        self.slopes = torch.func.jacfwd(peaks)(y).to(device, dtype)

    def apply(self, v):
        return v @ self.matrix.T

    def adjoint(self, r):
        return r @ self.matrix

    def jacobian(self, z):
        return torch.einsum("mcj,nc->jnm", self.slopes, z)

    def diagonal(self, weight):
        return (weight * torch.ones_like(self.matrix[:, 0])) @ self.matrix.square()


@dataclass
class Ridge:
    strength: float

    def __call__(self, v):
        return self.strength * v

    def __getitem__(self, rows):
        return self

    def diagonal(self):
        return self.strength


def make_problem(seed=0, loss="gaussian", *, dtype=torch.float64, scale=1.0, penalised=False):
    """Returns a problem and a start, with a fixed z and with z pressed against both bounds."""
    rng = np.random.default_rng(seed)
    y = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
    z = torch.tensor(rng.uniform(10, 30, (4, 3)))
    z[0, 1], z[1, 0], z[2, 2] = 0, 0, 60
    data = torch.tensor(rng.poisson(z @ peaks(y).T), dtype=torch.float64)
    lower, upper = torch.zeros_like(z), torch.full_like(z, 40)
    lower[0, 1] = 3
    lower[3, 0] = upper[3, 0] = 17
    problem = Problem(
        lambda y: Peaks(y, dtype),
        (scale * data).to(dtype),
        loss=LOSSES[loss],
        weights=torch.tensor(rng.uniform(0.5, 2, data.shape) * (rng.random(data.shape) > 0.1)).to(
            dtype
        ),
        y_bounds=Box(0.0, 1.0),
        z_bounds=Box((scale * lower).to(dtype), (scale * upper).to(dtype)),
        y_penalty=torch.tensor([[1.0, -2.0, 1.0]]).double() * 30 if penalised else None,
        z_penalty=Ridge(0.02) if penalised else None,
    )
    start = problem.z_bounds.project((scale * (z + 1)).to(dtype))
    return problem, y + torch.tensor(rng.uniform(-0.03, 0.03, 3)), start
