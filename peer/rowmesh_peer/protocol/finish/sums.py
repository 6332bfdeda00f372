"""Network-wide sums as the root's programs see them: one line each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import ROUNDOFF, SMALLEST_NORM, Assessment, Evaluation, Scales
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.protocol.aggregation.fixed_point import RESOLUTION
from rowmesh_peer.protocol.finish.program import Ending, Program, Reduction, solved
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import PartialSum
from rowmesh_peer.protocol.model.queries import Parts, from_upper_triangle, upper_triangle

# Larger values would overflow when a peer squares them.
_LARGEST = 1e150
# Under one bound, fixed point keeps all the digits of columns whose norms are within this ratio.
_EVEN_COLUMNS = 2.0**10
# A squared norm below this fraction of the bound has lost digits in fixed point.
_RESOLVED = 2.0**-60


@dataclass(frozen=True)
class Attempt:
    """How much care one attempt at a finish takes against rounding."""

    careful: bool = False  # use the slower and surer of the root's solvers
    precise: bool = False  # measure residuals and multipliers in double-double arithmetic
    lenient: bool = False  # allow each row the residual that rounding in the rest of x can leave


@dataclass(frozen=True)
class Motion:
    """How gossip's edge states move. The last three are sums of squares over all edges."""

    rounds: float  # the mean over the peers
    residual: float  # of the change that the latest messages ask for
    primal: float  # of the primal parts' change since the last restart
    dual: float  # the same for the dual parts


@dataclass(frozen=True, eq=False)
class Consensus:
    """Where gossip or the flow stands."""

    x: Vector  # the mean of the peers' estimates
    held: Vector  # for each entry, the share of peers that hold it nonzero
    tag: int  # names their multipliers
    motion: Motion


@dataclass(eq=False)
class Ledger:
    """What the root has learnt in this job, which all attempts share."""

    scales: Scales = field(init=False)
    best: tuple[Evaluation, Assessment] | None = None
    # A proved x that lacks its exact zeros. It is the answer unless a polished one passes.
    unpolished: tuple[Evaluation, Assessment] | None = None
    unpolished_by: str | None = None  # the finish that proved it
    finish: str | None = None  # the last one that ran
    factor: Factor | None = None  # that of the latest working set
    rows_have_failed: bool = False  # whether some x has passed all but the test of single rows
    disturbances: int = 0  # reductions that came home without every peer
    nu_norms: dict[int, float] = field(default_factory=lambda: {0: 0.0})  # by the tag of each ν

    @property
    def fallback(self) -> Ending | None:
        """`solved` with the unpolished x, if there is one."""
        if self.unpolished is None:
            return None
        return replace(solved(self.unpolished[0], polished=False), finish=self.unpolished_by)


@dataclass(frozen=True, eq=False)
class Sums:
    """The sums, as one attempt takes them. Each method that is a `Program` takes one or more."""

    job: Job
    new_tag: Callable[[], int]  # gives a fresh name for a set of multipliers
    observe: Callable[[Evaluation, Assessment, str], None]  # adds to the job's history
    poll: Callable[[], None]  # raises when the job's time is up; for long computations at the root
    late: Callable[[], bool]  # whether much of that time has gone
    ledger: Ledger = field(default_factory=Ledger)
    attempt: Attempt = field(default_factory=Attempt)
    stage: str = "finish"  # for the history; gossip rests in this stage, and in no other
    # Runs before each sum, and may raise to stop the program that asked for it.
    guard: Callable[[q.Query, Attempt], Program[None]] | None = None

    @property
    def scales(self) -> Scales:
        return self.ledger.scales

    def under(self, attempt: Attempt) -> Self:
        return replace(self, attempt=attempt)

    def assess(self, evaluation: Evaluation) -> Assessment:
        """How near to optimal the evaluation proves its x to be."""
        if (kept := self.ledger.unpolished) and evaluation is kept[0]:
            return kept[1]  # the rows may have been rescaled since
        return self.job.problem.assess(evaluation, self.scales, self.job.tol)

    def count_significant(self, x: Vector) -> int:
        """How many entries add more to A x than the tolerance, beside the one that adds most."""
        sizes = np.abs(x) * self.scales.columns
        return int(np.count_nonzero(sizes > self.job.tol * sizes.max()))

    def keep_unpolished(self, evaluation: Evaluation) -> None:
        """Hold a certified x as the answer, in case no polished one passes."""
        ledger = self.ledger
        ledger.unpolished = evaluation, self.assess(evaluation)
        ledger.unpolished_by = ledger.finish

    def record(self, evaluation: Evaluation) -> Evaluation:
        """Enter an evaluation in the history, and remember it if it is the best so far."""
        if self.stage != "diagnosis":
            assessment, best = self.assess(evaluation), self.ledger.best
            if best is None or assessment.merit < best[1].merit:
                self.ledger.best = evaluation, assessment
            self.observe(evaluation, assessment, self.stage)
        return evaluation

    def agree_on_masks(self) -> Program[None]:
        """Collect every peer's public key, and give them all to every peer."""
        collected: PartialSum = yield Reduction(q.Keys(), True, ())
        yield Reduction(q.Roster(collected.keys), True, ())

    def measure_scales(self, units: Vector | None = None) -> Program[Scales]:
        """Measure the pooled data. Peers first balance their rows anew, for columns in `units`."""
        numbers, *vectors = yield from self._sum(q.Totals(units, not self.job.private))
        rows, b, working_b, working_a, step_b, step_a, *counts = numbers.tolist()
        impossible_rows, nonzeros, b_nonzeros = map(round, counts)
        if any(0 < each < SMALLEST_NORM**2 for each in (b, working_b, working_a)):
            raise FloatingPointError("the values of A or b are too small to measure")
        squares = vectors[0] if vectors else (yield from self._masked_squares(working_a))
        self.ledger.scales = Scales(
            rows=round(rows),
            b_norm=math.sqrt(b),
            working_b=math.sqrt(working_b),
            columns=np.sqrt(squares),
            typical_entry=math.sqrt(step_b / step_a) if step_a and step_b else 1.0,
            curvature=step_a / self.job.columns or 1.0,
            impossible_rows=impossible_rows,
            nonzeros=nonzeros,
            b_nonzeros=b_nonzeros,
        )
        return self.scales

    def _masked_squares(self, total: float) -> Program[Vector]:
        """Each column's squared norm. Those that fixed point cannot resolve are asked for again."""
        _, squares = yield from self._sum(q.ColumnSquares(), total)
        unresolved = np.flatnonzero(squares < _RESOLVED * total)
        for start in range(0, unresolved.size, q.MOST_LOOSE_NUMBERS):
            some = unresolved[start : start + q.MOST_LOOSE_NUMBERS]
            (squares[some],) = yield from self._sum(q.ColumnSquares(some))
        return squares

    def survey(self, softness: float = 1.0) -> Program[Consensus]:
        """Take the mean of the peers' states. Gossip goes on with this softness of the loss."""
        tag, peers = self.new_tag(), len(self.job.peers)
        numbers, total, held = yield from self._sum(q.Survey(tag, softness))
        return Consensus(total / peers, held / peers, tag, Motion(*numbers.tolist()))

    def gram(self, old: Indices, new: Indices) -> Program[tuple[Dense, Dense]]:
        """The inner products of the `old` columns with the `new`, and among the `new`."""
        units, longest = self._fixed_point_units()
        query = q.GramBlock(old, new)
        _, cross, packed = yield from self._sum(query, longest**2, longest**2, units=units)
        square = from_upper_triangle(packed, new.size, symmetric=True)
        return cross.reshape(old.size, new.size), square

    def mixed_gram(self, columns: Indices, mix: Dense) -> Program[Dense]:
        """The Gram matrix of A[:, columns] @ mix, which the triangular `mix` brings near to I."""
        query = q.MixedGram(columns, _refuse_overflow(upper_triangle(mix)))
        _, packed = yield from self._sum(query, 1e6)
        return from_upper_triangle(packed, columns.size, symmetric=True)

    def product(self, v: Vector) -> Program[Vector]:
        """AᵀA v."""
        units, longest = self._fixed_point_units()
        _, result = yield from self._sum(q.Product(v), longest * self._image_bound(v), units=units)
        return result

    def eliminate(self, query: q.Eliminate) -> Program[Vector]:
        """The total of the peers' values for one step of an elimination."""
        (broken, square), values = yield from self._sum(query)
        if broken:
            raise FloatingPointError("the elimination broke down at a peer")
        self.ledger.nu_norms[query.run] = math.sqrt(square)
        return values

    def probe(
        self,
        x: Vector,
        *,
        base: int = 0,
        u: Vector | None = None,
        with_residual: bool = False,
        precise: bool = False,
    ) -> Program[Evaluation]:
        """Evaluate x, with the multipliers ν = (those named `base`) + (r, if asked) + A u."""
        ledger, private, precise = self.ledger, self.job.private, precise or self.attempt.precise
        tag = self.new_tag() if base or with_residual or u is not None else 0
        retain = kept[0].tag if (kept := ledger.unpolished or ledger.best) else 0
        # A sum in fixed point needs a bound on its entries beforehand.
        units, longest = self._fixed_point_units(precise)
        r_bound = self.scales.working_b + self._image_bound(x)
        nu_bound = ledger.nu_norms.get(base, 0.0) + with_residual * r_bound
        nu_bound += 0.0 if u is None else self._image_bound(u)
        bounds = (longest * r_bound, longest * nu_bound)[: 1 + bool(tag)]
        query = q.Probe(x, u, base, with_residual, tag, precise, retain)
        numbers, *vectors = yield from self._sum(query, *bounds, units=units)

        totals = q.ProbeNumbers(*numbers.tolist())
        nu_norm = ledger.nu_norms[tag] = math.sqrt(totals.nu_square)
        scaled_residual = math.sqrt(totals.scaled_residual_square)
        coarsest = 1.0 if units is not None else self._norm_ratio
        fixed_point_steps = 32 * len(self.job.peers) * coarsest * (private or precise)
        evaluation = Evaluation(
            x=x,
            tag=tag,
            gradient=vectors[0],
            g=vectors[1] if tag else np.zeros_like(x),
            residual=math.sqrt(totals.residual_square),
            scaled_residual=scaled_residual,
            dual_objective=totals.dual_objective,
            nu_norm=nu_norm,
            unmet_rows=round(totals.unmet_rows),
            g_terms=totals.g_terms or math.inf,
            dual_terms=self.scales.working_b * nu_norm if private else totals.dual_terms,
            fitted_norm=math.sqrt(totals.fitted_square),
            nu_distance=math.sqrt(totals.nu_distance_square) if tag else scaled_residual,
            roundoff=compensated.RELATIVE_ERROR if precise else ROUNDOFF,
            resolution=fixed_point_steps * RESOLUTION * (nu_bound if tag else r_bound),
        )
        return self.record(evaluation)

    def terms(self, tag: int, cut: float) -> Program[Parts]:
        """The answer to `queries.Terms`."""
        return (yield from self._sum(q.Terms(tag, cut)))

    def certifies(self, evaluation: Evaluation) -> Program[bool]:
        """Whether an evaluation proves its x optimal. Nothing else may lead to `solved`."""
        assessment = self.assess(evaluation)
        if assessment.estimated or not assessment.error <= self.job.tol:
            return False
        if assessment.by_rows and (self.job.private or evaluation.unmet_rows):
            check = q.RowCheck(evaluation.x, 1 / self.scales.divisors, self.attempt.lenient)
            failed = yield from self.any_peer_fails(check)
            self.ledger.rows_have_failed |= failed
            return not failed
        return True

    def any_peer_fails(self, check: q.RowCheck | q.CancellationCheck) -> Program[bool]:
        """Whether the check fails at some peer. The sum does not tell at which."""
        (failures,) = yield from self._sum(check)
        return bool(failures[0])

    @property
    def _norm_ratio(self) -> float:
        """The longest column's norm over that of the shortest one that is not empty."""
        norms = self.scales.columns
        return float(norms.max() / norms[norms > 0].min()) if norms.any() else 1.0

    def _fixed_point_units(self, always: bool = False) -> tuple[Vector | None, float]:
        """A power of two near each column's norm, or None if one unit serves all columns.

        With them comes the longest column's norm in those units.
        """
        if self._norm_ratio <= _EVEN_COLUMNS and not always:
            return None, float(self.scales.columns.max())
        return np.ldexp(1.0, np.frexp(self.scales.divisors)[1]), 1.0

    def _image_bound(self, v: Vector) -> float:
        """Σ ‖a_j‖ |v_j|, which is at least ‖A v‖."""
        return float(self.scales.columns @ np.abs(_refuse_overflow(v)))

    def _sum(
        self, query: q.Question, *bounds: float, units: Vector | None = None
    ) -> Program[Parts]:
        """Take one sum. In fixed point, `bounds` limit the entries of each vector in the answer."""
        if not all(map(math.isfinite, bounds)):
            raise FloatingPointError("a sum would overflow")
        if self.guard:
            yield from self.guard(query, self.attempt)
        reduction = Reduction(query, self.stage == "finish", ())
        if self.job.private or q.is_precise(query):
            exponents = tuple(math.frexp(bound)[1] + 2 for bound in bounds)
            reduction = Reduction(query, reduction.pause, exponents, units)
        total: PartialSum = yield reduction
        return total.parts


def _refuse_overflow(values: Vector) -> Vector:
    """The values, unless one is NaN or too large for a peer to square."""
    if not np.abs(values).max(initial=0.0) < _LARGEST:
        raise FloatingPointError("an estimate overflowed")
    return values
