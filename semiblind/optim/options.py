"""The settings of the Newton loop."""

import math
from dataclasses import dataclass, field
from typing import Literal

from semiblind._errors import InputError, check_choice


@dataclass(frozen=True, kw_only=True)
class Damping:
    """The Levenberg-Marquardt term of Algorithm 5, and how its strength λ adapts.

    Attributes:
        rule: "scaled" adds λ diag(B_s) to the Schur complement, which does not depend on the units
            of y or of the data. "identity" adds λI to the whole system, as the paper does.
        initial: The first λ. Zero gives the undamped Algorithm 4.
        shrink: λ is divided by this after a good step.
        grow: λ is multiplied by this after a poor one.
        good: A step is good if it gains more than this share of the predicted decrease.
        poor: A step is poor if it gains less than this share.
    """

    rule: Literal["scaled", "identity"] = "scaled"
    initial: float = 1e-3
    shrink: float = 10.0
    grow: float = 10.0
    good: float = 0.7
    poor: float = 0.4

    def __post_init__(self) -> None:
        check_choice("The damping rule", self.rule, ("scaled", "identity"))
        if not (self.initial >= 0 and self.shrink >= 1 and self.grow >= 1):
            raise InputError(f"{self} needs initial ≥ 0, shrink ≥ 1 and grow ≥ 1.")

    def updated(self, strength: float, gain: float) -> float:
        """The next λ, after a step that gained this share of the predicted decrease."""
        if strength == 0:
            return 0.0
        if gain > self.good:
            return max(strength / self.shrink, 1e-20)
        if gain < self.poor:
            return min(strength * self.grow, 1e20)
        return strength


@dataclass(frozen=True, kw_only=True)
class Options:
    """When the Newton loop stops, and how it searches.

    It has converged when a step promises less than either tolerance, or than round-off can show.

    Attributes:
        max_iterations: The most steps to take.
        tolerance: The least decrease worth a step, as a share of the objective.
        absolute_tolerance: The same, in the objective's units.
        gradient_tolerance: The paper's test: also stop when the projected gradient has fallen to
            this share of its first norm. Zero turns it off, as it depends on the units.
        damping: The Levenberg-Marquardt term.
        active_margin: An entry of z is active when a scaled gradient step would take it across a
            bound that is no further away than this. The paper's ε₀.
        sufficient_decrease: The share of the linear decrease that a step must gain. The paper's δ.
        backtrack: What shortens a step that does not. The paper's α.
    """

    max_iterations: int = 100
    tolerance: float = 1e-12
    absolute_tolerance: float = 0.0
    gradient_tolerance: float = 0.0
    damping: Damping = field(default_factory=Damping)
    active_margin: float = math.inf
    sufficient_decrease: float = 1e-4
    backtrack: float = 0.2

    def __post_init__(self) -> None:
        for name in ("max_iterations", "tolerance", "absolute_tolerance", "gradient_tolerance"):
            if not getattr(self, name) >= 0:
                raise InputError(f"{name} is {getattr(self, name)!r}; give zero or more.")
        if not (0 < self.backtrack < 1 and 0 < self.sufficient_decrease < 0.5):
            raise InputError("backtrack must lie in (0, 1), and sufficient_decrease in (0, 0.5).")
