"""What the first-order methods share: their interface, and the scale of their steps.

In an evaluation of x, `correlation` is Aᵀr for r = b − A x, `scaled_residual` is ‖r‖, and `g` is
Aᵀν for the multipliers ν. A and b are the rows as the peers have scaled them.
"""

from typing import Protocol

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.finish.sums import Sums

# Columns whose squared norms are within this factor of the median all take the same step.
_EVEN = 4.0


class Method(Protocol):
    """An iteration at the root. Between two evaluations, it follows r and ν by their products."""

    def advance(self, steps: int) -> Program[Evaluation]:
        """Take so many steps, and have the peers evaluate the x and ν that they lead to."""


def relative_steps(sums: Sums) -> Vector:
    """The diagonal preconditioner D: how long each entry's step is, beside the others.

    It is about 1 / ‖a_j‖², which makes the columns' units matter little. But columns of similar
    norms are treated alike. Evening them out would spoil the orthogonal rows of a sampled
    transform, and for an operator would only follow the error in their estimates.
    """
    norms = sums.scales.column_norms
    typical = float(np.median(norms[norms > 0])) if norms.any() else 1.0
    # Both parts of a complex unknown must take the same step.
    squares = sums.job.field.sizes(np.where(norms > 0, norms, typical) / typical) ** 2
    squares /= sums.job.field.parts
    return np.asarray(np.clip(squares, 1 / _EVEN, _EVEN) / squares / typical**2)


def emptying_factor(sums: Sums, rest: Evaluation) -> float:
    """The least factor on the penalty at which a lasso leaves the weighted entries of x at rest.

    `rest` is the evaluation of the x nearest 0. The result is 0 if no column has a weight.
    """
    regulariser = sums.job.problem.regulariser
    weighted, pull = regulariser.weights > 0, regulariser.sizes(rest.correlation)
    return float((pull[weighted] / regulariser.weights[weighted]).max(initial=0.0))
