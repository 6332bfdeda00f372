"""A loss, a penalty and bounds, put together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.evaluation import Assessment, DualParts, Evaluation, Scales
from rowmesh_peer.numerics.fields import REAL, Field
from rowmesh_peer.numerics.problem import duality
from rowmesh_peer.numerics.problem.bounds import FREE, Bounds, Box
from rowmesh_peer.numerics.problem.losses import Loss
from rowmesh_peer.numerics.problem.penalties import Penalty
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.problem.row_losses import RowLoss
from rowmesh_peer.numerics.problem.totals import column_totals


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise loss(b − A x) + penalty(x), over the x in `field` that lie inside `bounds`.

    A loss is `enforced` if A x = b must hold exactly, and `constrains` if it is that or any other
    constraint, and not a cost. A penalty is `constant` if every x costs nothing, and `euclidean` if
    it asks for the shortest x. A constant penalty is euclidean too.
    """

    loss: Loss
    penalty: Penalty
    bounds: Bounds = FREE
    field: Field = REAL

    def __post_init__(self) -> None:
        """Refuse what the solvers for A⁺b would mistake for equations, and call inconsistent."""
        only_fits = self.penalty.constant and not self.loss.constrains
        only_solves = self.loss.enforced and (self.bounds.free or self.has_box)
        if self.has_row_loss and not self.penalty.constant:
            raise ValueError("a loss on single rows has no proof together with a penalty")
        if self.penalty.euclidean and not (only_fits or only_solves):
            raise ValueError(
                f"the penalty {type(self.penalty).__name__} stands for the shortest x, so it "
                "cannot go with this loss and these bounds: write a Penalty that is not `euclidean`"
            )

    @cached_property
    def regulariser(self) -> Regulariser:
        return Regulariser(self.penalty, self.bounds, self.field)

    @property
    def has_box(self) -> bool:
        """Whether the bounds are other than none and x ≥ 0, which have solvers of their own."""
        return isinstance(self.bounds, Box)

    @property
    def has_row_loss(self) -> bool:
        """Whether the loss depends on single rows, so that AᵀA and Aᵀb do not determine it."""
        return isinstance(self.loss, RowLoss)

    @property
    def has_dual_bound(self) -> bool:
        """Whether the proof is a duality gap, and so needs `dual_parts`."""
        return self.has_row_loss or not self.penalty.constant

    @property
    def is_least_squares(self) -> bool:
        """Whether ‖b − A x‖ is all that is minimised. No dual bound is needed to prove that."""
        return not (self.has_dual_bound or self.loss.constrains)

    @property
    def proof_measures(self) -> tuple[str, ...]:
        """The figures of an `Assessment` that must be within the tolerance for x to be optimal."""
        if not self.loss.enforced:
            return ("gap",)
        return ("residual",) if self.penalty.constant else ("residual", "gap")

    @property
    def takes_any_solution(self) -> bool:
        """Whether all x with the same A x are equally good, so that A must determine x alone."""
        return self.penalty.constant and self.bounds.free

    def on(self, columns: Indices | slice) -> Self:
        """The same problem on some of the columns."""
        return replace(self, penalty=self.penalty.on(columns), bounds=self.bounds.on(columns))

    def dual_parts(self, evaluation: Evaluation, norms: Vector) -> DualParts:
        """The penalty's part of the dual bound, on the columns of these `norms`."""
        if isinstance(self.loss, RowLoss):
            return self.loss.dual_parts(evaluation, norms, self.bounds)
        return duality.dual_parts(self.loss.in_dual_bound(evaluation), norms, self.regulariser)

    def with_totals(self, evaluation: Evaluation, norms: Vector) -> Evaluation:
        """A whole evaluation, with the totals over its columns that `assess` needs."""
        vectors = evaluation.x, evaluation.correlation, evaluation.g
        evaluation = replace(evaluation, columns=column_totals(self.regulariser, norms, *vectors))
        if not self.has_dual_bound:
            return evaluation
        return replace(evaluation, duals=self.dual_parts(evaluation, norms))

    def assess(self, evaluation: Evaluation, scales: Scales, tol: float) -> Assessment:
        """The objective's value at the evaluated x, and how near to optimal that is proved."""
        return self.loss.assess(evaluation, scales, self.regulariser, tol)


def has_sign_solvers(loss: Loss, penalty: Penalty) -> bool:
    """Whether x ≥ 0 has solvers of its own for this objective, or must be given as a box."""
    return not (isinstance(loss, RowLoss) or (loss.enforced and penalty.euclidean))
