"""What the interior-point method asks of its linear algebra.

The method's variables are a primal point u that stands for x, its dual slack s, and the
rows' multipliers y. u∘s is their complementarity product, and Θ the scaling that they give each
column.

The rows and columns may be spread over several processes, the *members*, each of which runs the
method on its own share. A *sum* is one exchange, in which the members' terms are added up and each
learns the totals. Whatever needs one is a `Summing` generator, which yields once for each sum. A
system that is all in one place never yields.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, SupportsFloat, TypeVar

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics.interior.cones import Cone, Scaling

T = TypeVar("T")
Summing = Generator[Any, Any, T]


@dataclass(frozen=True, eq=False)
class Totals:
    """The result of one sum over all members."""

    sums: Vector
    maxima: Vector
    shared: list[Vector]  # for each right-hand side, the part of its solution that members share


@dataclass(frozen=True, eq=False)
class Direction:
    """A step of the primal point u, the dual slack s and the multipliers y."""

    primal: Dense
    slack: Dense
    y: Vector

    def __add__(self, other: "Direction") -> "Direction":
        return Direction(self.primal + other.primal, self.slack + other.slack, self.y + other.y)


@dataclass(frozen=True, eq=False)
class RightSide:
    """What a step is to achieve: to change u∘s by `change`, and to remove both residuals."""

    change: Dense
    dual_residual: Dense
    primal_residual: Vector


class NewtonSystem(Protocol):
    """The equations A x + M y = b, and solves with their normal matrix A Θ Aᵀ + M.

    M is 0 where A x = b is a constraint. Otherwise the system is `soft`: the residual b − A x is M
    y, and costs ½ yᵀM y. A solve has two halves. `reduce` finds the part of the solution that all
    members share, and from that `expand` finds this member's step.
    """

    cone: Cone
    b: Vector  # on this member's rows
    soft: bool
    width: int  # the number of columns, over all members

    def dot(self, u: Dense, v: Dense) -> float:
        """This member's term of an inner product over the columns."""

    def residual(self, b: Vector, x: Vector, y: Vector) -> Vector:
        """b − A x − M y, on this member's rows."""

    def factor(self, scaling: Scaling) -> None:
        """Factor the normal matrix with the Θ of this scaling, for the solves that follow."""

    def reduce(
        self,
        sums: Sequence[SupportsFloat],
        maxima: Sequence[SupportsFloat] = (),
        sides: Sequence[RightSide] = (),
    ) -> Summing[Totals]:
        """One sum: add up `sums`, find the `maxima`, and do the shared half of each solve."""

    def expand(self, side: RightSide, shared: Vector) -> Direction:
        """This member's step for `side`, given the `shared` part that `reduce` found for it.

        `shared` is linear in the right-hand side, so those of several sides may be combined.
        """

    def transposed(
        self, y: Vector, sums: Sequence[SupportsFloat], maxima: Sequence[SupportsFloat]
    ) -> Summing[tuple[Vector, Totals]]:
        """Aᵀy over all members' rows. The same sum adds up `sums` and finds the `maxima`."""

    def refine(self, missed: Vector, passes: int) -> Summing[Direction]:
        """A step that removes most of the primal residual `missed`.

        To first order, it changes neither u∘s nor the dual residual. `passes` limits the iterations
        where they cost sums, and a system that is all in one place may ignore it.
        """
