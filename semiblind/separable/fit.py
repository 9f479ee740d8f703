"""`fit_separable`: fit data ≈ A(y) z + c(y) for a basis that is written in torch."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from semiblind._arrays import DType, as_array, as_tensor, choose_dtype, like
from semiblind._errors import InputError, check_choice
from semiblind.optim.adjust import NewtonAdjustment
from semiblind.optim.line_search import Adjustment
from semiblind.optim.losses import GaussianLoss, HuberLoss, Loss, PoissonLoss
from semiblind.optim.newton import minimize
from semiblind.optim.options import Options
from semiblind.optim.precision import full_precision
from semiblind.optim.problem import Problem
from semiblind.optim.result import Result
from semiblind.optim.steps.block_qr import BlockQRStep
from semiblind.optim.steps.cautious import CautiousStep
from semiblind.optim.system import StepSolver
from semiblind.separable.derivative_check import check_derivatives
from semiblind.separable.measurements import check_counts, check_known, weigh
from semiblind.separable.problem import Layout, UserModel, as_y, bounded_y, starting_z
from semiblind.separable.result import SeparableFit
from semiblind.separable.standard_errors import StandardErrors, standard_errors

# The Huber loss begins as least squares, whose residuals give its first threshold.
_LOSSES = {"gaussian": GaussianLoss(), "huber": GaussianLoss(), "poisson": PoissonLoss()}
_HUBER_WIDTHS = 1.345  # standard deviations: Huber's choice, 95% efficient on Gaussian noise
_MAD_TO_WIDTH = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
_HUBER_ROUNDS = 8
_STEP = CautiousStep(BlockQRStep())
_ADJUST = NewtonAdjustment(BlockQRStep(), iterations=2)
_OPTIONS = Options(max_iterations=300, tolerance=0)


@torch.inference_mode(False)
@full_precision()
def fit_separable(
    basis: Callable[[Tensor], Tensor],
    data: Any,
    y0: Any,
    *,
    loss: str | Loss = "gaussian",
    weights: Any = None,
    offset: Callable[[Tensor], Tensor] | None = None,
    y_bounds: Any = None,
    z_bounds: Any = None,
    z0: Any = None,
    step: StepSolver = _STEP,
    adjust: Adjustment | None = _ADJUST,
    options: Options = _OPTIONS,
    dtype: DType = None,
) -> SeparableFit:
    """Fit `data ≈ basis(y) @ z + offset(y)`, with one y for all curves and one z for each.

    Args:
        basis: Takes y as a tensor on the data's device, and returns a tensor of shape (m, c).
        data: The curves, of shape (..., m). NaN marks a missing value.
        y0: Where y starts.
        loss: "gaussian", "poisson", "huber" (at 1.345 noise widths), or a `Loss`.
        weights: One over each value's variance, up to a common factor. Under the Poisson loss
            they count in full: 2 is the same count seen twice.
        offset: A term without a coefficient: takes y, and returns a tensor of shape (m,).
        y_bounds: A pair (lower, upper) of numbers, arrays or None. Equal bounds fix a parameter.
        z_bounds: The same for z.
        z0: Where z starts. By default, at its best for `y0`.
        step: The step solver, from `semiblind.optim` or your own.
        adjust: The trial point adjustment, or None for none.
        options: Tolerances, damping and the most iterations.
        dtype: The precision. By default float64, unless the data or the basis are float32.

    Raises:
        InputError: The input cannot be used, or autograd gets the basis's derivatives wrong.

    Example:
        >>> t = torch.linspace(0, 4, 50, dtype=torch.float64)
        >>> data = 5 * torch.exp(-0.5 * t) + 2 * torch.exp(-3 * t)
        >>> fit = fit_separable(lambda y: torch.exp(-t[:, None] * y), data, [1.0, 2.0])
        >>> fit.y.round(decimals=6).tolist(), fit.z.round(decimals=6).tolist()
        ([0.5, 3.0], [5.0, 2.0])
    """
    curves, y = _as_data(data, dtype), as_y(y0)
    curves = curves.to(UserModel(basis, offset, curves).precision(y))
    curves, weights = weigh(curves, weights)
    check_known(weights is None or bool(weights.any()), "data")
    model = UserModel(basis, offset, curves)
    y, y_box = bounded_y(y, y_bounds, model)
    layout = Layout.of(model, y)
    problem = Problem(
        model,
        curves.reshape(-1, curves.shape[-1]),
        loss=_as_loss(loss, curves),
        weights=None if weights is None else weights.reshape(-1, curves.shape[-1]),
        y_bounds=y_box,
        z_bounds=layout.box(z_bounds),
    )
    solve = partial(minimize, step=step, adjust=adjust, options=options)
    result = solve(problem, y, starting_z(problem, y, layout, z0))
    if loss == "huber":
        problem, result = _refit_robustly(problem, result, solve)

    errors = standard_errors(problem, result, by_qr=True)
    return SeparableFit(
        y=like(result.y.to(curves.dtype), data),
        z=like(layout.unstack(result.z), data),
        fitted=like(result.mean.view(curves.shape), data),
        objective=result.objective,
        stderr={
            "y": like(errors.y.to(curves.dtype), data),
            "z": like(layout.unstack(errors.z), data),
        },
        converged=result.converged,
        message=result.message,
        history=result.history,
        warnings=list(_diagnose(problem, model, result, errors)),
        _data=curves if weights is None else curves.where(weights > 0, torch.nan),
    )


def _as_data(data: Any, dtype: DType) -> Tensor:
    array = as_array(data, "data")
    if not array.ndim or 0 in array.shape:
        raise InputError(f"data has shape {tuple(array.shape)}; give curves of shape (..., m).")
    # The tensors that a basis uses are where the data are, so the fit stays there too.
    device = array.device if isinstance(array, Tensor) else torch.device("cpu")
    single = str(array.dtype).endswith("float32") or device.type == "mps"
    precision = choose_dtype(dtype or ("float32" if single else "float64"), array, device)
    return as_tensor(array, "data", precision, device).detach()


def _as_loss(loss: str | Loss, data: Tensor) -> Loss:
    if not isinstance(loss, Loss):
        check_choice("loss", loss, _LOSSES)
        loss = _LOSSES[loss]
    if loss == PoissonLoss():
        check_counts(data, "data")
    return loss


def _refit_robustly(
    problem: Problem, result: Result, solve: Callable[[Problem, Tensor, Tensor], Result]
) -> tuple[Problem, Result]:
    """Fit under the Huber loss until the noise that its residuals show has settled."""
    root = torch.ones_like(problem.data) if problem.weights is None else problem.weights.sqrt()
    previous, noisy = math.inf, (root > 0) & problem.data.any(-1, keepdim=True)
    for _ in range(_HUBER_ROUNDS):
        sizes = ((result.mean - problem.data) * root)[noisy].abs()
        noise = _MAD_TO_WIDTH * float(sizes.median())
        if not 0 < noise < 0.95 * previous:
            break
        threshold = _HUBER_WIDTHS * noise / root.where(root > 0, 1)
        problem, previous = replace(problem, loss=HuberLoss(threshold)), noise
        result = solve(problem, result.y, result.z)
    return problem, result


def _diagnose(
    problem: Problem, model: UserModel, result: Result, errors: StandardErrors
) -> Iterator[str]:
    y, fixed = result.y, problem.y_bounds.fixed(result.y)
    lower, upper = problem.y_bounds.limits(y)
    if not result.converged:
        yield result.message
    try:
        check_derivatives(model, y, problem.y_bounds)
    except InputError as error:
        yield str(error)
    if names := _names(((y == lower) | (y == upper)) & ~fixed):
        yield f"{names} ended on a bound, where a standard error says little."
    if names := _names(errors.undetermined):
        yield f"The data do not determine {names}; fix it by its bounds, or start elsewhere."
    if errors.z.isinf().any():
        yield "The data do not determine all of z: a column of the basis is zero or repeats others."
    if math.isnan(errors.variance):
        yield "There are no more data than parameters, so the standard errors are unknown."


def _names(chosen: Tensor) -> str:
    return ", ".join(f"y[{index}]" for index in chosen.nonzero()[:, 0].tolist())
