"""Network-wide sums as the root's programs see them: one line each.

A and b are the rows of all peers together, and r = b − A x. Where A x = b must hold, owners may
scale their rows, and the sums are over those *working* rows. The root sees only totals. The
multipliers ν, one for each row, stay with the rows' owners, and the root refers to a ν by an
integer *tag*. Tag 0 means ν = 0. What the root has learnt so far in a job is kept in its *ledger*.

Under the method `private`, and in double-double arithmetic, sums are taken in fixed point. The root
must then give a bound on each vector's entries beforehand.

A *finish* is a direct solver that the root leads. *Gossip* and the *flow* are iterations between
neighbours. The *row test* is Oettli and Prager's |r_k| ≤ tol (|a_k|·|x| + |b_k|), for every row k.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import (
    CANCELLED,
    ROUNDOFF,
    SMALLEST_NORM,
    VANISHING_FOR_OPERATORS,
    Assessment,
    Cancellation,
    Evaluation,
    RowTotals,
    Scales,
)
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.numerics.problem.bounds import Bounds
from rowmesh_peer.protocol.aggregation.fixed_point import RESOLUTION
from rowmesh_peer.protocol.finish.program import Ending, Program, Reduction, solved
from rowmesh_peer.protocol.finish.sketching import estimate_squares
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.kept import Factors
from rowmesh_peer.protocol.model.messages import PartialSum
from rowmesh_peer.protocol.model.permissions import kind_of
from rowmesh_peer.protocol.model.queries import Parts, from_upper_triangle, upper_triangle

# Larger values would overflow when a peer squares them.
_LARGEST = 1e150
# Under one bound, fixed point keeps all the digits of columns whose norms are within this ratio.
_EVEN_COLUMNS = 2.0**10
# A squared norm below this fraction of the bound has lost digits in fixed point.
_RESOLVED = 2.0**-60
# Up to this many columns, their norms cost less to send at once than a sum of their own does.
_FEW_NORMS = 4_096
# Norms that are only estimates may be too small, so fixed point allows this many times as much.
_ESTIMATE_MARGIN = 2.0**20


@dataclass(frozen=True)
class Attempt:
    """How much care one attempt at a finish takes against rounding."""

    careful: bool = False  # use the slower and surer of the root's solvers
    precise: bool = False  # measure residuals and multipliers in double-double arithmetic
    lenient: bool = False  # widen the row test by what rounding x can leave, about 4e-16 ‖a_k‖‖x‖


@dataclass(frozen=True)
class Motion:
    """How fast gossip's ADMM variables change. The last three are sums of squares over edges."""

    rounds: float  # the mean over the peers
    residual: float  # of the fixed-point residual, the change that the latest messages ask for
    primal: float  # of the primal parts' change since the last restart
    dual: float  # the same for the dual parts


@dataclass(frozen=True, eq=False)
class Consensus:
    """The state of the peers' iteration, gossip or the flow, averaged over the peers."""

    x: Vector  # the mean of the peers' estimates
    loose_share: Vector  # for each entry, the share of peers that have it nonzero, or inside a box
    tag: int  # names the multipliers of the peers' latest steps
    motion: Motion


@dataclass(eq=False)
class Ledger:
    """What the root has learnt in this job, which all attempts share."""

    scales: Scales = field(init=False)
    best: tuple[Evaluation, Assessment] | None = None  # by `Assessment.merit`, proved or not
    # A proved x that may have tiny entries where the optimum has zeros. It is the answer unless a
    # *polished* x, one with those zeros exact, is proved too.
    unpolished: tuple[Evaluation, Assessment] | None = None
    unpolished_by: str | None = None  # the finish that proved it
    finish: str | None = None  # the last one that ran
    reusable: bool = False  # whether all peers still have the factors of an earlier elimination
    factor: Factor | None = None  # that of the latest working set
    rows_have_failed: bool = False  # whether some x has passed every test but the row test
    anchor: int = 0  # the tag of the multipliers on which a first-order method builds, if one does
    closing_bits: int = 0  # how many yes-or-no checks the peers have answered
    disturbances: int = 0  # how many sums came back without every peer's term
    nu_norms: dict[int, float] = field(default_factory=lambda: {0: 0.0})  # by the tag of each ν

    @property
    def answer_tag(self) -> int:
        """Peers forget old multipliers, but must keep those that the answer may need: these."""
        if self.anchor and not self.unpolished:
            return self.anchor
        return kept[0].tag if (kept := self.unpolished or self.best) else 0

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
    late: Callable[[], bool]  # whether a quarter of --timeout has passed
    ledger: Ledger = field(default_factory=Ledger)
    attempt: Attempt = field(default_factory=Attempt)
    # "finish", "gossip", "flow" or "diagnosis". Sums pause gossip only in the stage "finish".
    stage: str = "finish"
    # Runs before each sum, and may raise to stop the program that asked for it.
    guard: Callable[[q.Query, Attempt], Program[None]] | None = None
    factors: Factors = field(default_factory=Factors)  # what the root keeps from job to job

    @property
    def scales(self) -> Scales:
        return self.ledger.scales

    @property
    def width(self) -> int:
        """The number of A's columns."""
        return self.job.columns

    @property
    def bounds(self) -> Bounds:
        """The bounds on the columns that these sums' vectors have."""
        return self.job.problem.bounds

    def count(self, entries: ArrayLike) -> Program[int]:
        """How many entries of a vector over the columns are nonzero."""
        yield from ()  # the root has all of them, so this takes no sum
        return int(np.count_nonzero(entries))

    def under(self, attempt: Attempt) -> Self:
        """The same sums and ledger, taken with another attempt's care against rounding."""
        return replace(self, attempt=attempt)

    def assess(self, evaluation: Evaluation) -> Assessment:
        """How near to optimal the evaluation proves its x to be."""
        if (kept := self.ledger.unpolished) and evaluation is kept[0]:
            return kept[1]  # the rows may have been rescaled since
        return self.job.problem.assess(evaluation, self.scales, self.job.tol)

    def count_significant(self, x: Vector) -> int:
        """Count the entries whose part in A x, ‖a_j‖|x_j|, is above tol times the largest."""
        sizes = np.abs(x) * self.scales.column_norms
        return int(np.count_nonzero(sizes > self.job.tol * sizes.max()))

    def has_exact_zeros(self, evaluation: Evaluation) -> Program[bool]:
        """Whether none of the nonzeros of its x is negligible beside the largest."""
        yield from ()  # the root has all of x, so this takes no sum
        return self.count_significant(evaluation.x) == evaluation.columns.nonzeros

    def keep_unpolished(self, evaluation: Evaluation) -> None:
        """Hold a certified x as the answer, in case no polished one passes."""
        ledger = self.ledger
        ledger.unpolished = evaluation, self.assess(evaluation)
        ledger.unpolished_by = ledger.finish

    def record(self, evaluation: Evaluation) -> Evaluation:
        """Enter an evaluation in the history, remember it if it is the best so far, and return it.

        Those of a diagnosis, which only looks for a contradiction, are left out.
        """
        if self.stage != "diagnosis":
            assessment, best = self.assess(evaluation), self.ledger.best
            if best is None or assessment.merit < best[1].merit:
                self.ledger.best = evaluation, assessment
            self.observe(evaluation, assessment, self.stage)
        return evaluation

    def agree_on_masks(self) -> Program[tuple[q.Statement, ...]]:
        """Collect every peer's signed key, give them all to every peer, and return them.

        Under `private`, each pair of peers derives from them the masks that hide their answers.
        """
        collected: PartialSum = yield Reduction(q.Keys(), pause=True, exponents=())
        yield Reduction(q.Roster(collected.statements), pause=True, exponents=())
        return collected.statements

    def measure_scales(
        self, units: Vector | None = None, *, may_eliminate: bool = False
    ) -> Program[Scales]:
        """Measure the norms and counts of the pooled data, and keep them as `scales`.

        Where rows may be scaled, each peer first brings those of A diag(units) to a norm near 1.
        With no `units`, that is done for the rows of A itself.

        Elimination does without the columns' norms, so a job that `may_eliminate` leaves many of
        them to `measure_columns`. It also asks whether the peers still have an earlier job's
        factors.
        """
        job, kept = self.job, self.factors.run * may_eliminate
        later = may_eliminate and (job.keep_local or job.columns > _FEW_NORMS)
        # Under `private`, the columns' squared norms need a bound, and so a sum of their own.
        at_once = not (job.private or job.matrix_free or later)
        numbers, *vectors = yield from self._sum(q.Totals(units, at_once, kept))
        # Squared norms of b as given, of the scaled b and A, and of the b and A in gossip's step.
        rows, b, working_b, working_a, step_b, step_a, *counts = numbers.tolist()
        # The rows that read 0 = b_k ≠ 0, and the nonzeros of A and of b.
        impossible_rows, nonzeros, b_nonzeros, *keeping = map(round, counts)
        self.ledger.reusable = keeping == [len(job.peers)]
        if any(0 < each < SMALLEST_NORM**2 for each in (b, working_b, working_a)):
            raise FloatingPointError("the values of A or b are too small to measure")
        squares = vectors[0] if vectors else np.zeros(0)
        if job.matrix_free:
            squares = yield from estimate_squares(job, self._sum, working_a)
        elif job.private:
            squares = yield from self._masked_squares(working_a)
        self.ledger.scales = Scales(
            rows=round(rows),
            b_norm=math.sqrt(b),
            working_b=math.sqrt(working_b),
            column_norms=np.sqrt(squares),
            # For gossip: the likely size of an entry of x, and the mean diagonal entry of AᵀA.
            typical_entry=math.sqrt(step_b / step_a) if step_a and step_b else 1.0,
            curvature=step_a / (job.columns or 1) or 1.0,
            impossible_rows=impossible_rows,
            nonzeros=nonzeros,
            b_nonzeros=b_nonzeros,
        )
        return self.scales

    def measure_columns(self) -> Program[None]:
        """Add the columns' norms to `scales`, if `measure_scales` has left them out."""
        if not self.scales.column_norms.size:
            _, squares = yield from self._sum(q.ColumnSquares())
            self.ledger.scales = replace(self.scales, column_norms=np.sqrt(squares))

    def _masked_squares(self, total: float) -> Program[Vector]:
        """Each column's squared norm under `private`, given their `total` as a bound.

        Those too small to resolve under that bound are asked for again as scalars, which are summed
        exactly.
        """
        _, squares = yield from self._sum(q.ColumnSquares(), total)
        unresolved = np.flatnonzero(squares < _RESOLVED * total)
        for start in range(0, unresolved.size, q.MOST_LOOSE_NUMBERS):
            some = unresolved[start : start + q.MOST_LOOSE_NUMBERS]
            (squares[some],) = yield from self._sum(q.ColumnSquares(some))
        return squares

    def survey(self, softness: float = 1.0) -> Program[Consensus]:
        """Average the peers' estimates of x, and have them keep their multipliers under a new tag.

        It also tells them the `softness` ε: from now on, rows that need not hold exactly cost
        ‖r‖² / 2ε in gossip.
        """
        tag, peers = self.new_tag(), len(self.job.peers)
        numbers, total, held = yield from self._sum(q.Survey(tag, softness))
        return Consensus(total / peers, held / peers, tag, Motion(*numbers.tolist()))

    def gram(self, old: Indices, new: Indices) -> Program[tuple[Dense, Dense]]:
        """The inner products of the `old` columns with the `new`, and among the `new`."""
        units, longest = self._fixed_point_units()
        query = q.GramBlock(old, new)
        # No inner product exceeds the square of the longest column's norm.
        _, cross, packed = yield from self._sum(query, longest**2, longest**2, units=units)
        square = from_upper_triangle(packed, new.size, symmetric=True)
        return cross.reshape(old.size, new.size), square

    def mixed_gram(self, columns: Indices, mix: Dense) -> Program[Dense]:
        """The Gram matrix of A[:, columns] @ mix.

        `mix` must be upper triangular, and scaled so that the result's entries are at most about 1.
        """
        query = q.MixedGram(columns, refuse_overflow(upper_triangle(mix)))
        _, packed = yield from self._sum(query, 1e6)  # a generous bound on the entries
        return from_upper_triangle(packed, columns.size, symmetric=True)

    def product(self, v: Vector) -> Program[Vector]:
        """AᵀA v. For fixed point, its entry j is bounded by ‖a_j‖‖A v‖."""
        if not self.job.private:  # a first-order method would spend a tenth of its step on that
            return (yield from self._sum(q.Product(refuse_overflow(v))))[1]
        units, longest = self._fixed_point_units()
        _, result = yield from self._sum(q.Product(v), longest * self._image_bound(v), units=units)
        return result

    def eliminate(self, query: q.Eliminate) -> Program[Vector]:
        """Sum the peers' values for one step of the sparse finish, in which all of them factor."""
        (broken,), values = yield from self._sum(query)
        if broken:
            raise FloatingPointError("the elimination broke down at a peer")
        return values

    def gather(self, query: q.Gather) -> Program[Parts]:
        """Collect the x that an elimination has measured."""
        return (yield from self._sum(query))

    def probe(
        self,
        x: Vector,
        *,
        base: int = 0,
        u: Vector | None = None,
        with_residual: bool = False,
        precise: bool = False,
        cut: float = 0.0,
        gains: tuple[float, float] = (1.0, 1.0),
    ) -> Program[Evaluation]:
        """Measure ‖r‖, Aᵀr, ‖ν‖, Aᵀν and bᵀν in one sum, and record the evaluation of x.

        The multipliers are ν = (the ν tagged `base`) + (r, if `with_residual`) + A u, with the
        first two terms multiplied by the `gains`. Peers keep them under the evaluation's new tag.
        With none of the three, ν is 0 and only x is measured. `precise` asks for double-double
        arithmetic, which the attempt may ask for too, and which operators lack. Under a loss on
        single rows, see `Evaluator.probe` for the `cut` and for what becomes of A u.
        """
        ledger, private = self.ledger, self.job.private
        precise = (precise or self.attempt.precise) and not self.job.matrix_free
        tag = self.new_tag() if base or with_residual or u is not None else 0
        # A sum in fixed point needs a bound on its entries beforehand.
        units, longest = self._fixed_point_units(precise)
        r_bound = self.scales.working_b + self._image_bound(x)
        nu_bound = abs(gains[0]) * ledger.nu_norms.get(base, 0.0)
        nu_bound += abs(gains[1]) * with_residual * r_bound
        nu_bound += 0.0 if u is None else self._image_bound(u)
        bounds = (longest * r_bound, longest * nu_bound)[: 1 + bool(tag)]
        if by_row := self.job.problem.has_row_loss:  # A u is weighted by the multipliers' room
            nu_bound += 0.0 if u is None else self.widest_room * self._image_bound(u)
            nu_bound = min(nu_bound, self.widest_room * math.sqrt(self.scales.rows))
            bounds = (1.0, longest * nu_bound)[: 1 + bool(tag)]
        retain = ledger.answer_tag
        query = q.Probe(x, u, base, with_residual, tag, precise, retain, by_row, cut, gains)
        numbers, *vectors = yield from self._sum(query, *bounds, units=units)

        evaluation = evaluation_of(query, numbers, *vectors)
        ledger.nu_norms[tag] = evaluation.nu_norm
        if self.job.matrix_free:
            evaluation = replace(evaluation, vanishing=VANISHING_FOR_OPERATORS)
        if private:  # |b|ᵀ|ν| is not told, but ‖b‖‖ν‖ bounds it
            evaluation = replace(evaluation, dual_terms=self.scales.working_b * evaluation.nu_norm)
        if private or precise:
            # A bound on fixed point's error in (Aᵀν)_j / ‖a_j‖, in steps of its resolution. Each
            # peer rounds up to 2 terms. Raising the bound to a power of two makes a step up to 8
            # times larger, and raising the column's unit up to 2 times: so 32 in all. Without
            # units, the shortest column gets the longest one's step.
            steps = 32 * len(self.job.peers) * (1.0 if units is not None else self._norm_ratio)
            resolution = steps * self._margin * RESOLUTION * (nu_bound if tag else r_bound)
            evaluation = replace(evaluation, resolution=resolution)
        if by_row and precise and tag:
            evaluation = replace(evaluation, terms=(yield from self._sum(q.Terms(tag, 0.0)))[2])
        return self.record(self.job.problem.with_totals(evaluation, self.scales.column_norms))

    def cancellation(self, found: Evaluation, cut: float) -> Program[Cancellation]:
        """Measure how far Aᵀν cancels for the evaluation's ν, without its entries below `cut`."""
        numbers, g, terms = yield from self._sum(q.Terms(found.tag, cut))
        return cancellation_of(numbers, *self._cancelling(found.x, g, terms, slice(None)))

    def _cancelling(self, x: Vector, g: Vector, terms: Vector, place: slice) -> tuple[float, float]:
        """termsᵀ|x| and how many columns fail, given g = Aᵀν and |A|ᵀ|ν| on those at `place`."""
        cancels = self.bounds.on(place).violation(g, x[place]) <= CANCELLED * terms
        return float(terms @ np.abs(x[place])), float(np.count_nonzero(~cancels))

    def certifies(self, evaluation: Evaluation) -> Program[bool]:
        """Whether an evaluation proves its x optimal. Nothing else may lead to `solved`.

        Its error must be within the tolerance, and not be only a lower bound. If the proof rests on
        x meeting the equations, x must also pass the row test. That takes another sum unless the
        evaluation has counted no unmet rows, which under `private` it cannot do.
        """
        assessment = self.assess(evaluation)
        if assessment.is_lower_bound or not assessment.error <= self.job.tol:
            return False
        if assessment.needs_row_test and (self.job.private or evaluation.unmet_rows):
            failed = yield from self._some_row_fails(evaluation)
            self.ledger.rows_have_failed |= failed
            return not failed
        return True

    def _some_row_fails(self, evaluation: Evaluation) -> Program[bool]:
        return self.any_peer_fails(self._row_check(evaluation))

    def _row_check(self, evaluation: Evaluation) -> q.RowCheck:
        """The row test, with an allowance for the residual that rounding x can leave.

        Rows with b_k = 0 get it, or all rows in a lenient attempt. It may be measured with the
        columns at unit length.
        """
        return q.RowCheck(evaluation.x, 1 / self.scales.safe_column_norms, self.attempt.lenient)

    def any_peer_fails(self, check: q.ClosingBit) -> Program[bool]:
        """Whether the check fails at some peer. The sum does not tell at which.

        Once the peers' budget of such answers is spent, every check counts as failed.
        """
        if self.ledger.closing_bits >= kind_of(self.job).closing_bits:
            return True
        self.ledger.closing_bits += 1
        (failures,) = yield from self._sum(check)
        return bool(failures[0])

    @property
    def widest_room(self) -> float:
        """The width of the limits on a row's multiplier."""
        low, high = self.job.problem.loss.limits
        return high - low

    @property
    def _margin(self) -> float:
        """The factor on a bound in fixed point."""
        return _ESTIMATE_MARGIN if self.job.matrix_free else 1.0

    @property
    def _norm_ratio(self) -> float:
        """The longest column's norm over that of the shortest one that is not empty."""
        norms = self.scales.column_norms
        return float(norms.max() / norms[norms > 0].min()) if norms.any() else 1.0

    def _fixed_point_units(self, always: bool = False) -> tuple[Vector | None, float]:
        """Choose the unit in which fixed point measures each column's entry of a sum.

        Gives a power of two near each column's norm; or None if the norms are even enough to share
        one unit, unless `always`. With that comes a bound on the columns' norms in those units.
        """
        if self._norm_ratio <= _EVEN_COLUMNS and not always:
            return None, float(self.scales.column_norms.max())
        return np.ldexp(1.0, np.frexp(self.scales.safe_column_norms)[1]), 1.0

    def _image_bound(self, v: Vector) -> float:
        """Σ ‖a_j‖ |v_j|, which is at least ‖A v‖."""
        return float(self.scales.column_norms @ np.abs(refuse_overflow(v)))

    def _sum(
        self, query: q.Question, *bounds: float, units: Vector | None = None
    ) -> Program[Parts]:
        """Take one sum, and give its scalars followed by its vectors.

        For fixed point, `bounds` has a bound on the entries of each vector, measured in the
        columns' `units`. Each is raised to a power of two, at least 4 times as large.
        """
        if not all(map(math.isfinite, bounds)):
            raise FloatingPointError("a sum would overflow")
        if self.guard:
            yield from self.guard(query, self.attempt)
        reduction = Reduction(query, pause=self.stage == "finish", exponents=())
        if self.job.private or q.is_precise(query):
            exponents = tuple(math.frexp(self._margin * bound)[1] + 2 for bound in bounds)
            reduction = Reduction(query, reduction.pause, exponents, units)
        total: PartialSum = yield reduction
        return total.parts


def evaluation_of(
    probe: q.Probe, numbers: Vector, correlation: Vector, g: Vector | None = None
) -> Evaluation:
    """The evaluation that a probe's totals give, as yet without the totals over its columns."""
    count = len(q.ProbeNumbers._fields)
    totals = q.ProbeNumbers(*numbers[:count].tolist())
    scaled_residual = math.sqrt(totals.scaled_residual_square)
    return Evaluation(
        x=probe.x,
        tag=probe.tag,
        correlation=correlation,
        g=np.zeros_like(probe.x) if g is None else g,
        residual=math.sqrt(totals.residual_square),
        scaled_residual=scaled_residual,
        dual_objective=totals.dual_objective,
        nu_norm=math.sqrt(totals.nu_square),
        unmet_rows=round(totals.unmet_rows),
        g_terms=totals.g_terms or math.inf,  # it is sent as 0 if it is unknown
        dual_terms=totals.dual_terms,
        fitted_norm=math.sqrt(totals.fitted_square),
        nu_distance=math.sqrt(totals.nu_distance_square) if probe.tag else scaled_residual,
        roundoff=compensated.RELATIVE_ERROR if probe.precise else ROUNDOFF,
        rows=RowTotals(*numbers[count:].tolist()),
    )


def cancellation_of(numbers: Vector, x_terms: float, uncancelled: float) -> Cancellation:
    """From the three numbers that answer `Terms`, and the two of `Sums._cancelling`."""
    dual_objective, b_terms, cut_square = numbers.tolist()
    return Cancellation(dual_objective, b_terms + x_terms, cut_square, uncancelled)


def refuse_overflow(values: Vector) -> Vector:
    """The values, unless one is NaN or too large for a peer to square."""
    if not np.abs(values).max(initial=0.0) < _LARGEST:
        raise FloatingPointError("an estimate overflowed")
    return values
