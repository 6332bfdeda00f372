"""The search for the lasso whose residual r = b − A x has a given norm σ.

The least penalty subject to ‖r‖ ≤ σ is had by the x that minimises ½‖r‖² + β penalty(x) for one β,
and ‖r‖ rises with β. The callers solve each lasso in their own way.
"""

import math

# Where Newton's method fails and the bracket is still open at one end, β moves by this factor.
_LEAP = 30.0


def newton_factor(room: float, growth: float) -> float:
    """The number f such that f β would bring ‖r‖ to σ, if the signs of x stayed as they are.

    With fixed signs, ‖r‖² = its least value + growth · f². `room` is σ² less that least value. The
    result is 0 if no positive f will do.
    """
    return math.sqrt(room / growth) if room > 0 and growth > 0 else 0.0


class NoiseSearch:
    """Newton's method for β, kept inside a bracket [low, high] by geometric bisection."""

    def __init__(self, beta: float, high: float = math.inf) -> None:
        self.beta, self.low, self.high = beta, 0.0, high

    def advance(self, *, residual_is_short: bool, factor: float) -> None:
        """Narrow the bracket by the lasso at the present β, and choose the next β.

        `residual_is_short` says that its ‖r‖ is below σ. The next β is `factor` times this one,
        which is Newton's step, if that lies inside the bracket.
        """
        if residual_is_short:
            self.low = self.beta
        else:
            self.high = min(self.high, self.beta)
        low, high = self.low, self.high
        self.beta *= factor
        if not low < self.beta < high:
            self.beta = _LEAP * low if high == math.inf else math.sqrt(low * high) or high / _LEAP

    def is_narrower_than(self, share: float) -> bool:
        """Whether the bracket's width is at most this share of its lower end."""
        return self.high <= self.low * (1 + share)
