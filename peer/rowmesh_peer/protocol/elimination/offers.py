"""The ways in which the programs for a sparse x put it to the proof.

To *offer* x with multipliers y is to test the residual, the duality gap, and each row
by |r_k| ≤ tol (|a_k|·|x| + |b_k|). `system.failed` then says which test failed. An x is *polished*
if it has its exact zeros. A polished x that passes ends the job, so the code after such an offer
handles its failure. Any other that passes is kept as a fallback, and sets `system.proved`.
"""

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.protocol.elimination import fits, support
from rowmesh_peer.protocol.elimination.exchange import Claim, FailedTest, Steps
from rowmesh_peer.protocol.elimination.linear.refinement import refine_dual
from rowmesh_peer.protocol.elimination.linear.system import System

# The most corrections of y in double-double, each of which is followed by an offer.
_PRECISE_PASSES = 3


class Offers:
    """The offers of one member (a peer, or the root). All members make each one together.

    `regulariser` is given for all columns, and kept for this member's. `may_contradict` is false
    where the problem has an answer even if no x meets the equations, so that no proof of
    inconsistency is to be sought.
    """

    def __init__(self, system: System, regulariser: Regulariser, *, may_contradict: bool) -> None:
        self._system, self._may_contradict = system, may_contradict
        self.regulariser = regulariser.on(system.columns)
        everywhere, weights = regulariser.weights, self.regulariser.weights
        self.any_unpenalised = regulariser.has_unpenalised_columns
        # The interior-point method needs a positive scale for each column's cost: its weight, or
        # for an unpenalised column the median positive weight.
        typical = (
            np.median(everywhere[everywhere > 0])
            if self.any_unpenalised and everywhere.any()
            else 1.0
        )
        self.prices = np.where(weights > 0, weights, typical)

    def prove(self, x: Vector, y: Vector, *, polished: bool = False) -> Steps[Vector]:
        """Offer x with the multipliers y, and give Aᵀy as the proof has measured it.

        The proof allows each row the rounding from the rest of x only after a proof of
        inconsistency has been tried, since that allowance could hide one. So if x fails only the
        test of single rows, that proof is tried, once in the whole program, and x is offered again.
        """
        system, bounds = self._system, self.regulariser.bounds
        g = yield from system.offer(x, y, polished=polished)
        if system.failed is not FailedTest.ROWS or not self._may_contradict or system.proved:
            return g
        # Within bounds, a fit that starts from x takes the place of `contradiction`'s own, which
        # would need a whole interior-point run.
        if not bounds.free:
            self._may_contradict = False
            yield from fits.contradiction_near(system, x, bounds)
        yield from self.contradiction()
        return (yield from system.offer(x, y, polished=polished))

    def vertex(self, x: Vector, image: Vector, y: Vector) -> Steps[None]:
        """Offer a vertex that is as good as x and has A x = `image`; and failing that, x itself.

        Vertices are sought only if the regulariser `has_crossover`. Then x itself counts as
        polished only if it has no more nonzeros than A has rows (`system.height`). Both go with the
        multipliers y.
        """
        system, regulariser = self._system, self.regulariser
        corner, weights, polyhedral = None, regulariser.weights, regulariser.has_crossover
        # `corner` stays None if there are no vertices, or if crossover loses A x = image.
        if polyhedral:
            corner = yield from support.vertex(system, x, image, regulariser)
        for each in (x,) if corner is None else (corner, x):
            polished = each is corner or not polyhedral
            polished = polished or (yield from system.count(x)) <= system.height
            g = yield from system.offer(each, y, polished=polished)
            if self.any_unpenalised and system.failed:
                # Unpenalised columns need Aᵀy = 0, or only Aᵀy ≤ 0 where x is on its bound. So
                # pin them all to 0, except those on a bound that meet that inequality already.
                pinned = (weights == 0) & (regulariser.bounds.violation(g, x) >= 0)
                yield from self.with_precise_dual(each, y, g, pinned, polished=polished)

    def with_precise_dual(
        self, x: Vector, y: Vector, g: Vector, pinned: Vector, *, polished: bool = True
    ) -> Steps[Vector]:
        """Offer x again, with y refined in double-double, and give that y. `g` is the present Aᵀy.

        The aim is that on the columns in the mask `pinned`, Aᵀy equals the penalty's gradient to
        more than 16 digits. It is repeated while the gap is what fails. A y in double-double has
        two rows, the high and the low parts, and may be passed in again.
        """
        system, target = self._system, self.regulariser.gradient(x)
        precise_y = y if y.ndim > 1 else compensated.from_doubles(y)
        theta = pinned / system.column_squares
        # θ weighs each column's error in Aᵀy. Each pass solves for the change of y alone, from 0,
        # against the g that the proof has last measured. `sharply` spends more sums on each solve.
        system.factor(theta, soft=False)
        for _ in range(_PRECISE_PASSES):
            change, _ = yield from refine_dual(system, 0 * system.b, g, target, theta, sharply=True)
            precise_y = compensated.add(precise_y, compensated.from_doubles(change))
            g = yield from system.offer(x, precise_y, polished=polished)
            if system.failed is not FailedTest.GAP:
                break
        return precise_y

    def contradiction(self) -> Steps[None]:
        """Offer a least-squares residual as Farkas's proof that no x fits, which would end the job.

        This is done at most once, and not after an x has passed.
        """
        if self._may_contradict and not self._system.proved:
            self._may_contradict = False
            yield from fits.least_squares(
                self._system, self.regulariser.bounds, Claim.CONTRADICTION
            )
