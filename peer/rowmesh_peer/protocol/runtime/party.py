"""A peer's own term of each sum: the only place where its rows meet a question.

The root sends a query to all peers, and gets the sum of their answers. An answer is a tuple of
*parts*: an array of scalars, which may be empty, and then any vectors. S is the diagonal matrix
that balances the rows' norms: `rows.scale` is its diagonal, and `rows.weigh` multiplies by S².
Each query's class in `model/queries.py` says what its parts are.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import Refusal
from rowmesh_peer.numerics.operator_rows import estimated_norm
from rowmesh_peer.numerics.rows import UNDERFLOW, Rows
from rowmesh_peer.numerics.step import Stepper
from rowmesh_peer.protocol.aggregation import fixed_point
from rowmesh_peer.protocol.finish.evaluating import Evaluator
from rowmesh_peer.protocol.iteration.flow import Lockstep
from rowmesh_peer.protocol.iteration.gossip import Gossip
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.kept import Factors
from rowmesh_peer.protocol.model.messages import Ask, PartialSum
from rowmesh_peer.protocol.model.outcome import LocalPart
from rowmesh_peer.protocol.model.permissions import Permissions
from rowmesh_peer.protocol.model.queries import Parts, from_upper_triangle, upper_triangle

if TYPE_CHECKING:
    from rowmesh_peer.protocol.elimination.member import Member

_NO_NUMBERS = np.zeros(0)


def _squares(values: Vector) -> float:
    """The sum of squares. It is 0 only if all values are, so no underflow passes for no data."""
    return max(float(values @ values), UNDERFLOW) if values.any() else 0.0


class Party:
    """Holds the rows and the multipliers, and answers those of the root's queries that it may.

    The node sets `stepper`, `iteration`, `factors` and `keep_local`. The method `private` has a
    subclass, `MaskedParty`.
    """

    def __init__(self, job: Job, me: int, rows: Rows, entropy: Callable[[int], bytes]) -> None:
        self._job, self._me, self._rows, self._entropy = job, me, rows, entropy
        self._permissions = Permissions(job)
        self._member: Member | None = None  # this peer's state in the latest elimination
        self.evaluator = Evaluator(job, entropy)
        self.last_probed: Vector | None = None  # the last x that the root had evaluated
        self.stepper: Stepper | None = None
        self.iteration: Gossip | Lockstep | None = None
        self.factors = Factors()  # of the latest elimination, which may be an earlier job's
        self.keep_local = False  # whether the columns after the job's own must stay here
        self.local: dict[int, LocalPart] = {}  # their part of the last two x gathered, by tag

    def partial_sum(self, ask: Ask) -> PartialSum:
        """This peer's answer. Raises Refusal if the job does not allow the query."""
        self._permissions.admit(ask.query)
        return self._term(ask)

    def _term(self, ask: Ask) -> PartialSum:
        """The answer before any mask. It is void if a restart has wiped what it builds on.

        It is sent as doubles, unless it will be masked or is in double-double: then it is encoded
        in fixed point, in which sums are exact. For that, each vector is divided by its columns'
        `ask.units`, and is then below 2 to one of `ask.exponents`.
        """
        query = ask.query
        if (parts := self._answer(query)) is None:
            return PartialSum(void=True)
        if not all(np.isfinite(part).all() for part in parts):
            raise FloatingPointError("a sum overflowed")
        if not (self._job.private or q.is_precise(query)):
            return PartialSum(parts=parts)
        units = q.units_of_answer(query, ask.units, len(ask.exponents))
        scaled = [np.atleast_2d(part / unit) for part, unit in zip(parts, units, strict=True)]
        # A double-double answer has a high and a low row, which are encoded apart and added.
        terms = (fixed_point.encode(each, ask.exponents) for each in zip(*scaled, strict=True))
        return PartialSum(masked=functools.reduce(fixed_point.add, terms))

    def _answer(self, query: q.Query) -> Parts | None:
        """This peer's term of the sum, before any mask; or None if it has lost what that needs."""
        rows, weighted = self._rows, self.evaluator.weighted(self._rows)
        match query:
            case q.Totals():
                totals = self._totals(query.units)
                if query.kept:
                    totals = np.append(totals, query.kept == self.factors.run)
                return (totals, self._rows.column_squares()) if query.with_columns else (totals,)
            case q.ColumnSquares():
                squares = rows.column_squares()
                return (
                    (_NO_NUMBERS, squares) if query.columns is None else (squares[query.columns],)
                )
            case q.Sketch():
                # The random vector must stay secret, or the answer would be a known sum of rows.
                random = np.random.default_rng(int.from_bytes(self._entropy(32), "little"))
                return _NO_NUMBERS, rows.transposed(rows.scale * random.standard_normal(rows.count))
            case q.Survey():
                assert self.iteration is not None
                # Keep the iteration's multipliers for later queries. Report the figures that decide
                # gossip's restarts, this peer's x, and which of its entries are loose.
                self.evaluator.keep(query.tag, self.iteration.multipliers())
                if isinstance(self.iteration, Gossip):
                    self.iteration.softness = query.softness  # the ε of the loss ‖r‖² / 2ε
                x = self.iteration.x
                problem = self._job.problem
                loose = ~problem.bounds.active(x) if problem.has_box else x != 0
                return self.iteration.motion(), x, loose.astype(np.float64)
            case q.GramBlock():
                cross, square = weighted.gram(query.old, query.new)
                return _NO_NUMBERS, cross.ravel(), upper_triangle(square)
            case q.MixedGram():
                mix = from_upper_triangle(query.mix, query.columns.size, symmetric=False)
                return _NO_NUMBERS, upper_triangle(weighted.mixed_gram(query.columns, mix))
            case q.Product():
                return _NO_NUMBERS, rows.transposed(weighted.weigh(rows.times(query.v)))
            case q.Eliminate():
                return self._eliminate(query)
            case q.Gather():
                return self._gather(query)
            case q.Probe():
                self.last_probed = query.x
                return self.evaluator.probe(rows, query, self._job.problem.penalty.weights)
            case q.RowCheck():
                return self.evaluator.check_rows(rows, query)
            case q.Terms():
                return self.evaluator.terms(rows, query)
            case q.CancellationCheck():
                return self.evaluator.check_cancellation(rows, query)
        raise AssertionError("the permissions allow a query that has no answer")

    def _eliminate(self, query: q.Eliminate) -> Parts | None:
        """This peer's term of one step of an elimination, which begins if its run is new.

        None means that the step is out of turn, as it is after a restart.
        """
        if self._member is None or self._member.run != query.run:
            # These import scipy.sparse.
            from rowmesh_peer.protocol.elimination.linear.system import Position
            from rowmesh_peer.protocol.elimination.member import Member

            position = Position(self._me, len(self._job.peers))
            self._member = Member(self._job, self._rows, position, query.run, self.factors)
        return self._member.answer(query)

    def _gather(self, query: q.Gather) -> Parts | None:
        """This peer's own entries of an elimination's x, and a 1 for each that is marked.

        It keeps that answer's multipliers, and its part on any columns that stay local.
        """
        if self._member is None or (part := self._member.part(query)) is None:
            return None
        self.evaluator.keep(query.tag, part.multipliers)
        common, marks = self._job.columns, np.zeros(part.x.size)
        marks[part.marked] = 1.0
        if self.keep_local:
            if part.x[:common].any():
                raise Refusal("the root asked for unknowns that only this peer touches")
            undetermined = np.flatnonzero(
                marks[common :: self._job.field.parts] * self._job.problem.bounds.free
            )
            self.local = dict([*self.local.items()][-1:])
            self.local[query.tag] = LocalPart(part.x[common:], undetermined)
        return marks[common:].sum(keepdims=True), part.x[:common], marks[:common]

    def _totals(self, units: Vector | None) -> Vector:
        """The nine scalars of `Totals`. Balanced rows are first rescaled for columns in `units`.

        They are the count of rows, and the squared norms of b, S b and S A. Then come the squared
        norms of b and A as the local step holds them, the count of rows that read 0 = b_k ≠ 0, and
        the nonzeros of A and of b. Under `private` those five are 0.
        """
        # With `units`, S gives the rows of A diag(units) norms near 1. None undoes earlier units.
        if self._rows.balanced and (units is not None or self._rows.units is not None):
            self._rows = self._rows.in_units(units)
        rows = self._rows
        b, norms = rows.scale * rows.b, rows.scale * rows.norms
        if self._job.private and self._job.matrix_free:  # even a matrix's, or the total would
            norms = np.array([estimated_norm(rows)])  # depend on who has an operator
        pooled = [rows.count, *map(_squares, (rows.b, b, norms))]
        if self._job.private:
            return np.array([*pooled, 0, 0, 0, 0, 0], dtype=np.float64)
        block = self.stepper and self.stepper.block  # the local step's equations, whose b is `c`
        step = (block.c @ block.c, block.squared_norm) if block else (0, 0)
        impossible = np.count_nonzero((rows.norms == 0) & (rows.b != 0))
        counts = impossible, rows.nonzeros, np.count_nonzero(rows.b)
        return np.array([*pooled, *step, *counts], dtype=np.float64)
