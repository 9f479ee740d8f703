"""What the Newton loop returns."""

from dataclasses import dataclass
from enum import StrEnum

from torch import Tensor


class Status(StrEnum):
    """Why the loop stopped."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    STALLED = "stalled"


@dataclass(frozen=True)
class Iteration:
    """The state after one step. The first entry of a history is the start.

    Attributes:
        objective: F(y, z).
        y: The nonlinear parameters.
        step_size: The share of the Newton step that was taken; zero if none was.
        damping: The λ with which the step was computed.
        cg_iterations: The CG iterations that it took.
        evaluations: The trial points that the line search looked at.
        seconds: The time since the loop began.
    """

    objective: float
    y: tuple[float, ...]
    step_size: float
    damping: float
    cg_iterations: int
    evaluations: int
    seconds: float


@dataclass(frozen=True, repr=False)
class Result:
    """The last point of the Newton loop, how it got there and why it stopped.

    Attributes:
        y: The nonlinear parameters.
        z: The linear ones.
        mean: The data that they predict.
        status: Why the loop stopped.
        message: The same as a sentence, with the measured value and its threshold.
        history: One entry for the start and one for each step.
        schur: The undamped Schur complement B_s of the last step, if its solver forms one.
    """

    y: Tensor
    z: Tensor
    mean: Tensor
    status: Status
    message: str
    history: tuple[Iteration, ...]
    schur: Tensor | None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def objective(self) -> float:
        return self.history[-1].objective

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def __repr__(self) -> str:
        return f"<Result: objective {self.objective:.6g}. {self.message}>"
