"""The objectives that a job can name. Each is a loss and a penalty, with the options it takes."""

from collections.abc import Callable
from dataclasses import dataclass

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import Option
from rowmesh_peer.numerics.problem.losses import Equations, Loss, Squares
from rowmesh_peer.numerics.problem.penalties import L1, L2, NoPenalty, Penalty
from rowmesh_peer.numerics.problem.row_losses import Huber, RowLoss


@dataclass(frozen=True)
class Objective:
    """One row of the table.

    `takes` lists what a job may ask for with it, besides bounds on x:

    - "weights" for the columns. They are 1 by default, and 0 if the objective takes none.
    - "penalty", a factor on the weights, which must then be given.
    - "sigma", which replaces the loss by a noise ball.
    - "quantile" or "threshold", the loss's own number, which must then be given.
    - "flow", the paper's method.
    """

    loss: Callable[[float], Loss]  # makes the loss from its own number, if it has one
    penalty: Callable[[Vector], Penalty]  # makes the penalty from the columns' weights
    takes: tuple[str, ...] = ()
    label: str | None = None  # for its value in a summary; None if it has no value to show
    weighted_label: str | None = None  # the same when weights are given, if that differs
    digits: int = 10  # to which that value is shown
    has_dual: bool = False  # whether a result gives the multipliers that prove it


OBJECTIVES = {
    "l1": Objective(
        lambda _: Equations(),
        L1,
        ("weights", "sigma", "flow"),
        label="l1 norm",
        weighted_label="weighted",
        has_dual=True,
    ),
    "l2": Objective(lambda _: Equations(), L2, label="l2 norm"),
    "any": Objective(lambda _: Equations(), NoPenalty, ("flow",)),
    "least-squares": Objective(lambda _: Squares(), NoPenalty, label="|Ax - b|"),
    "lasso": Objective(
        lambda _: Squares(), L1, ("weights", "penalty"), label="objective", digits=12
    ),
    "least-absolute": Objective(lambda _: RowLoss((-1.0, 1.0)), NoPenalty, label="objective"),
    "quantile": Objective(
        lambda tau: RowLoss((tau - 1, tau)), NoPenalty, ("quantile",), label="objective"
    ),
    "huber": Objective(lambda c: Huber((-c, c)), NoPenalty, ("threshold",), label="objective"),
}


def those_taking(option: str) -> str | Option:
    """Name the objectives that take an option, as a part of a message, such as "l1 and lasso"."""
    names = (name for name, row in OBJECTIVES.items() if option in row.takes)
    *others, last = sorted(names, key=len)
    return f"{', '.join(others)} and {last}" if others else Option("objective", last)
