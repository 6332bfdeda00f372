"""The search for the lasso whose residual has a given norm σ.

The least penalty subject to ‖A x − b‖ ≤ σ is had by the x that minimises ½‖A x − b‖² + β penalty(x)
for one β, and ‖A x − b‖ rises with β. The callers solve each lasso in their own way.
"""

import math

# Where Newton's method fails and the bracket is still open at one end, β moves by this factor.
_LEAP = 30.0


def newton_factor(room: float, growth: float) -> float:
    """The factor on β that would bring ‖r‖ to σ, if the signs of x stayed as they are; or 0.

    With fixed signs, ‖r‖² = its least value + growth · factor². `room` is σ² less that least value.
    """
    return math.sqrt(room / growth) if room > 0 and growth > 0 else 0.0


class NoiseSearch:
    """Newton's method for β, kept inside a bracket [low, high] by geometric bisection."""

    def __init__(self, beta: float, high: float = math.inf) -> None:
        self.beta, self.low, self.high = beta, 0.0, high

    def advance(self, *, residual_is_short: bool, factor: float) -> None:
        """Take in the lasso at the present β, with its `newton_factor`, and choose the next β."""
        if residual_is_short:
            self.low = self.beta
        else:
            self.high = min(self.high, self.beta)
        low, high = self.low, self.high
        self.beta *= factor
        if not low < self.beta < high:
            self.beta = _LEAP * low if high == math.inf else math.sqrt(low * high) or high / _LEAP

    def is_narrower_than(self, share: float) -> bool:
        return self.high <= self.low * (1 + share)
