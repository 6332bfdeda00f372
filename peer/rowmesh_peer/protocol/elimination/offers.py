"""How the programs that charge Σ w_j |x_j| put an x to the root: proof first, polish second."""

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.penalty import Absolute
from rowmesh_peer.protocol.elimination import fits, support
from rowmesh_peer.protocol.elimination.exchange import Claim, Finding, Steps
from rowmesh_peer.protocol.elimination.refinement import match
from rowmesh_peer.protocol.elimination.system import System
from rowmesh_peer.protocol.model.job import Job

_PASSES = 3


class Offers:
    """A polished x that passes ends the job, so the code after an offer handles its failure."""

    def __init__(self, system: System, job: Job, penalty: Absolute) -> None:
        self._system, self._penalty = system, penalty
        self._any_free = job.weights is not None and not job.weights.all()
        self._searched = job.objective == "least-squares"  # which no contradiction can end

    def first(self, x: Vector, y: Vector, *, polished: bool = False) -> Steps[Vector]:
        """Offer x. Rows whose terms are below rounding pass once no contradiction is found."""
        system = self._system
        g = yield from system.offer(x, y, polished=polished)
        if system.failed is not Finding.ROWS or self._searched or system.proved:
            return g
        if self._penalty.nonnegative:
            self._searched = True
            yield from fits.contradiction_near(system, x)
        yield from self.contradiction()
        return (yield from system.offer(x, y, polished=polished))

    def vertex(self, x: Vector, image: Vector, y: Vector) -> Steps[None]:
        """Offer a vertex that is as good as x, and failing that x itself."""
        system, w = self._system, self._penalty.weights
        corner = yield from support.vertex(system, x, image, w)
        for each in (x,) if corner is None else (corner, x):
            few = each is corner or (yield from system.count(x)) <= system.height
            g = yield from system.offer(each, y, polished=few)
            if self._any_free and system.failed:
                held = (w == 0) & ((x != 0) | (g > 0) | (not self._penalty.nonnegative))
                yield from self.perfected(each, y, g, held, polished=few)

    def perfected(
        self, x: Vector, y: Vector, g: Vector, held: Vector, *, polished: bool = True
    ) -> Steps[Vector]:
        """Offer x again, with Aᵀy = ±w on the `held` columns to more than a double's digits."""
        system, target = self._system, self._penalty.sign(x) * self._penalty.weights
        kept, theta = y if y.ndim > 1 else compensated.pair(y), held / system.squares
        system.factor(theta, soft=False)
        for _ in range(_PASSES):
            change, _ = yield from match(system, 0 * system.b, g, target, theta, sharply=True)
            kept = compensated.add(kept, compensated.pair(change))
            g = yield from system.offer(x, kept, polished=polished)
            if system.failed is not Finding.GAP:
                break
        return kept

    def contradiction(self) -> Steps[None]:
        """Offer a best fit as Farkas's proof: once, and only while no x has passed."""
        if not (self._system.proved or self._searched):
            self._searched = True
            nonnegative = self._penalty.nonnegative
            yield from fits.least_squares(self._system, nonnegative, Claim.CONTRADICTION)
