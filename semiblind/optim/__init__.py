"""Shearer and Gilbert's semi-reduced optimisation, for any separable problem.

`minimize` is the one Newton loop. A method is a choice of its parts: a step solver, an optional
trial point adjustment, and `Options`. Nothing here knows of images or files.

Start at `newton`. `problem` says what is minimised, and `system` what a step solver is given.
"""

from semiblind.optim.adjust import NewtonAdjustment
from semiblind.optim.bounds import Box
from semiblind.optim.losses import GaussianLoss, HuberLoss, Loss, PoissonLoss
from semiblind.optim.newton import minimize
from semiblind.optim.operator import Operator
from semiblind.optim.options import Damping, Options
from semiblind.optim.problem import Point, Problem
from semiblind.optim.result import Iteration, Result, Status
from semiblind.optim.steps.block_cholesky import BlockCholeskyStep
from semiblind.optim.steps.block_qr import BlockQRStep
from semiblind.optim.steps.cautious import CautiousStep
from semiblind.optim.steps.dense import DenseStep
from semiblind.optim.steps.full_cg import FullCGStep
from semiblind.optim.steps.gauss_seidel import AlternatingStep, GaussSeidelStep
from semiblind.optim.steps.mixed import MixedStep
from semiblind.optim.steps.reduced import ReducedStep
from semiblind.optim.system import NewtonSystem, Step

__all__ = [
    "AlternatingStep",
    "BlockCholeskyStep",
    "BlockQRStep",
    "Box",
    "CautiousStep",
    "Damping",
    "DenseStep",
    "FullCGStep",
    "GaussSeidelStep",
    "GaussianLoss",
    "HuberLoss",
    "Iteration",
    "Loss",
    "MixedStep",
    "NewtonAdjustment",
    "NewtonSystem",
    "Operator",
    "Options",
    "Point",
    "PoissonLoss",
    "Problem",
    "ReducedStep",
    "Result",
    "Status",
    "Step",
    "minimize",
]
