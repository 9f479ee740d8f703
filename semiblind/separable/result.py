"""What `fit_separable` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from semiblind._arrays import Array
from semiblind._pickles import stable_name
from semiblind.optim.result import Iteration

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stable_name
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SeparableFit:
    """The result of `fit_separable`. Arrays are of the data's kind, NumPy or torch.

    Attributes:
        y: The nonlinear parameters.
        z: The linear ones, of shape (..., c).
        fitted: The model's values, in the data's shape.
        objective: The summed loss: half of χ², or half of the Poisson deviance.
        stderr: The standard errors of "y" and of "z".
        converged: Whether the minimum was reached.
        message: Why the fit stopped.
        history: One entry for the start and one for each step.
        warnings: What to know before trusting the result, as plain sentences.
    """

    y: Array
    z: Array
    fitted: Array
    objective: float
    stderr: Mapping[str, Array]
    converged: bool
    message: str
    history: tuple[Iteration, ...]
    warnings: list[str]
    _data: Tensor

    def plot(self, x: Any = None) -> "Figure":
        """Draw the first few curves against `x` with their fits and residuals, and the progress."""
        from semiblind.plots.separable import plot_separable

        return plot_separable(self, self._data, x)

    def __repr__(self) -> str:
        rows = (f"{name} = {value} ± {error}" for name, value, error in self._rows())
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        return "\n  ".join([self._title(), *rows, self.message, *warnings])

    def _repr_html_(self) -> str:
        from semiblind.plots.html import card

        header = ("Parameter", "Value", "Standard error")
        return card(
            self._title(), header, self._rows(), notes=[self.message], warnings=self.warnings
        )

    def _title(self) -> str:
        return f"SeparableFit: objective {self.objective:.8g}, z of shape {tuple(self.z.shape)}"

    def _rows(self) -> list[tuple[str, str, str]]:
        shown = {"y": self.y, "z": self.z} if self.z.ndim == 1 else {"y": self.y}
        return [
            (f"{name}[{index}]", f"{value:.6g}", f"{float(self.stderr[name][index]):.2g}")
            for name, values in shown.items()
            for index, value in enumerate(values.tolist())
        ]
