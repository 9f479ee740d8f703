"""The separable problem that the Newton loop solves on the fast route.

Let d(y) be the frames deblurred with the PSF at y, and z = d + e the scenes. Then the paper's
objective is ½ ‖(I + V) e‖², where e = −d(y) on the dark pixels and is free on the lit ones. On the
dark pixels d is linear in the basis's coefficients c(y). On the lit ones the best e is faint and
smooth, so one value for each cell of a coarse grid will do: those values are the loop's z.

Split e into its means over the cells, m, and the rest. The wings act on the rest as a number h, so

    ‖(I + V) e‖² = h² (‖e‖² − area ‖m‖²) + area ‖(I + V) m‖².

The first term does not depend on z. It is a quadratic form in c, so its root, a small square
matrix, stands for all the patches. The start leaves out the cells, and minimises ‖e‖² alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur, Grid, sample
from semiblind.imaging.estimation.coarse.basis import Basis
from semiblind.imaging.estimation.linear import LinearFit
from semiblind.imaging.estimation.solution import Penalty
from semiblind.optim import Box, Operator, Problem
from semiblind.optim.uncertainty import independent_parts


@dataclass(frozen=True)
class CoarseScenes:
    """The model at any y. All frames are one measurement vector: the root's rows, then the cells.

    Attributes:
        basis: Gives c(y).
        rows: The rows of [columns residual], whose mean is `columns` c(y) + the blurred z.
        penalty: The prior, and `root` a square root of its matrix, whose rows come first.
        blur: I + V on the cells, if there are any.
        lit: True for each frame's cells that hold no dark pixel.
    """

    basis: Basis
    rows: Tensor
    penalty: Penalty
    blur: Blur | None
    lit: Tensor

    @classmethod
    def for_start(cls, basis: Basis, fit: LinearFit, penalty: Penalty) -> Self:
        """The problem in y alone."""
        gram, _ = fit.without_glow(penalty.glow)
        return cls(basis, _root(gram), penalty, None, torch.zeros(0, dtype=torch.bool))

    @classmethod
    def of(cls, basis: Basis, fit: LinearFit, penalty: Penalty) -> Self:
        """The whole problem. A glow follows c, as the linear fit says."""
        patches, (gram, _) = fit.patches, fit.without_glow(penalty.glow)
        matrix = fit.rows_without_glow(penalty.glow)
        shape = (len(patches.pixels), *(math.ceil(n / patches.cell) for n in basis.frame))
        row, column = (patches.point.long() // patches.cell).T
        cell = (patches.frame * shape[1] + row) * shape[2] + column
        # In units in which every pixel has a weight of one, and a cell's value counts once.
        matrix *= (fit.pooled.weight * patches.count).sqrt()[:, None] / patches.cell
        means = matrix.new_zeros(math.prod(shape), matrix.shape[1]).index_add_(0, cell, matrix)
        lit = cell.bincount(patches.count, math.prod(shape)) == 0
        blur, within_cell = _cell_blur(basis, shape[1:], patches.cell)
        fine = _root(gram - means[~lit].T @ means[~lit], gram) * within_cell
        blurred = blur.apply(means.T.reshape(-1, *shape)).flatten(1).T
        return cls(basis, torch.cat([fine, blurred]), penalty, blur, lit.view(shape))

    @cached_property
    def root(self) -> Tensor:
        return _root(self.penalty.matrix)

    @property
    def problem(self) -> Problem:
        limit = torch.where(self.lit, math.inf, 0.0).double()[None]
        y_bounds, z_bounds = self.basis.parameters.bounds, Box(-limit, limit)
        data = torch.cat([self.root @ self.penalty.centre, self.rows[:, -1]])[None]
        return Problem(self, data, y_bounds=y_bounds, z_bounds=z_bounds)

    @property
    def start(self) -> Tensor:
        """The first z."""
        return self.rows.new_zeros(1, *self.lit.shape)

    def __call__(self, y: Tensor) -> Operator:
        return _AtOneY(self, y)


class _AtOneY(Operator):
    def __init__(self, model: CoarseScenes, y: Tensor) -> None:
        self._model, self._y = model, y
        self._head = len(y) + len(model.rows) - model.lit.numel()

    def predict(self, z: Tensor) -> Tensor:
        model, y = self._model, self._y
        return self.apply(z) + torch.cat(
            [model.root @ y, model.rows[:, :-1] @ model.basis.coefficients(y)]
        )

    def jacobian(self, z: Tensor) -> Tensor:
        return self._jacobian

    def apply(self, v: Tensor) -> Tensor:
        blur = self._model.blur
        cells = v if blur is None else blur.apply(v).flatten(-3)
        return torch.nn.functional.pad(cells, (self._head, 0))

    def adjoint(self, r: Tensor) -> Tensor:
        blur, cells = self._model.blur, r[..., self._head :]
        return cells if blur is None else blur.adjoint(cells.unflatten(-1, self._model.lit.shape))

    def diagonal(self, weight: Tensor) -> Tensor:
        return weight if self._model.blur is None else self._model.blur.diagonal(weight)

    @cached_property
    def _jacobian(self) -> Tensor:
        model = self._model
        return torch.cat([model.root.T, model.basis.slopes(self._y) @ model.rows[:, :-1].T], 1)[
            :, None
        ]


def _cell_blur(basis: Basis, shape: Sequence[int], cell: int) -> tuple[Blur, float]:
    """I + V on the cells, and h."""
    support = basis.wings.support
    reach = [math.ceil(size / 2 / cell) for size in support]
    kernel = sample(basis.scattered, reach, (cell, cell), support, points=min(cell, 3))
    kernel[reach[0], reach[1]] = 0
    within = max(basis.ratio - float(kernel.sum()), 0)
    kernel[reach[0], reach[1]] = 1 + within
    grid = Grid(shape, kernel.shape, basis.boundary)
    # Detail within a cell keeps about half of the light that scatters by less than a cell.
    return Blur(grid, grid.transfer(kernel)), 1 + within / 2


def _root(gram: Tensor, whole: Tensor | None = None) -> Tensor:
    """A square matrix whose Gram matrix this is, even if it is singular.

    If it is what a subtraction left of a `whole`, its round-off has the size of that.
    """
    factor, is_singular = torch.linalg.cholesky_ex(gram, upper=True)
    if not is_singular:
        return factor
    sizes = (gram if whole is None else whole).diagonal()
    scale = sizes.where(sizes > 0, 1).sqrt()
    return independent_parts(gram / scale / scale[:, None]) * (scale * (sizes > 0))
