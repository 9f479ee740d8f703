"""The quick route for a large frame and a kernel that inverts safely.

An exact convolution with wings as wide as the frame needs a grid of four times its area. The scene
u that explains the data b without any bound takes only one to three of those. What the bound then
changes, z − u, is of the size of the noise, so an error of a few percent in its blur is far below
the noise. The Newton loop therefore runs on the model b + Ã (z − u), where Ã is the same kernel on
a grid that is barely larger than the frame.
"""

from dataclasses import replace

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur
from semiblind.optim import GaussianLoss, MixedStep, Options, Problem, Result, minimize
from semiblind.optim.host import rms, to_host, total
from semiblind.optim.steps.projected import ProjectedStep

_LEFT = 0.03  # the error that may be left, as a share of the rms that the bound takes off u
_GAIN = 10  # a correction shrinks the residual by at least this; by 50 with 28% of stray light
_MAX_CORRECTIONS = 12


class _AboutInverse(Blur):
    """The model b + Ã (z − u)."""

    def __init__(self, compact: Blur, inverse: Tensor, data: Tensor) -> None:
        super().__init__(compact.grid, compact.transfer)
        self.power, self.sharp = compact.power, True
        self._scene, self._data = inverse, data

    def predict(self, z: Tensor) -> Tensor:
        return self.apply(z - self._scene).add_(self._data)

    def adjoint(self, r: Tensor) -> Tensor:
        # This and `normal` continue their input as the scene is continued, which is exact for a
        # mirror-symmetric kernel under reflection, and near enough otherwise.
        return self.grid.convolve(r, self.transfer.conj())

    def normal(self, v: Tensor, weight: Tensor) -> Tensor:
        if weight.ndim:
            return super().normal(v, weight)
        return self.grid.convolve(v, self.power).mul_(weight)


@torch.no_grad()
def solve_to_noise(
    problem: Problem, blur: Blur, options: Options, precision: float, start: Tensor | None
) -> Result | None:
    """Solve to well below the noise, or to the relative `precision` if there is none.

    Returns None if dividing by the transfer function does not lead to u, as for a kernel that
    shifts the scene out of the frame. A `start` near u saves that division.
    """
    found = _unbounded(problem, blur, precision, start)
    if found is None:
        return None
    scene, goal = found
    model = _AboutInverse(blur.compact, scene, problem.data)
    problem, y = problem.with_fixed_y(model), torch.empty(0)
    if not isinstance(problem.loss, GaussianLoss):  # uneven weights need CG
        options = replace(options, tolerance=_LEFT**2 / 10)
        return minimize(problem, y, scene, step=MixedStep(tolerance=0.1), options=options)
    low, high = to_host(torch.stack(model.power.aminmax())).tolist()
    least = low / high
    step = ProjectedStep(
        ceiling=lambda weight: high * weight,
        tolerance=goal * least**0.5,  # the slower it converges, the more is left after a move
        check_every=1,
        max_iterations=100,
        least=least,
    )
    return minimize(problem, y, scene, step=step, options=replace(options, active_margin=0))


def _unbounded(
    problem: Problem, blur: Blur, precision: float, start: Tensor | None
) -> tuple[Tensor, Tensor] | None:
    """u, and for each image the rms error that may be left in the result."""
    data = problem.data
    scene = blur.invert(data, 0) if start is None or blur.inverts_exactly else start
    least = precision * rms(data)

    def clipped() -> Tensor:
        return rms(problem.z_bounds.project(scene).sub_(scene))

    if blur.inverts_exactly:
        return scene, least.maximum(_LEFT * clipped())
    running, before = torch.ones_like(least, dtype=torch.bool), torch.full_like(least, torch.inf)
    for _ in range(_MAX_CORRECTIONS):
        residual = data - blur.apply(scene)
        size = rms(residual)
        scene.addcmul_(blur.compact.invert(residual, 0), running.to(data.dtype))
        noise = clipped()
        running &= size > (_GAIN * least).maximum(noise)
        if not total(running):
            return scene, least.maximum(_LEFT * noise)
        if total(running & (size > before / 3)):
            break
        before = size
    return None
