"""A peer's own term of each sum: the only place where its rows meet a question.

The root sends a query to all peers, and gets the sum of their answers. An answer is a tuple of
*parts*: an array of scalars, which may be empty, and then any vectors. S is the diagonal matrix
that balances the rows' norms: `rows.scale` is its diagonal, and `rows.weigh` multiplies by S².
Each query's class in `model/queries.py` says what its parts are.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, assert_never

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.numerics.rows import UNDERFLOW, Rows
from rowmesh_peer.numerics.step import Stepper
from rowmesh_peer.protocol.aggregation import fixed_point
from rowmesh_peer.protocol.iteration.flow import Lockstep
from rowmesh_peer.protocol.iteration.gossip import Gossip
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import Ask, PartialSum
from rowmesh_peer.protocol.model.queries import Parts, from_upper_triangle, upper_triangle
from rowmesh_peer.protocol.regression.terms import FitTerms
from rowmesh_peer.protocol.runtime.evaluating import Evaluator

if TYPE_CHECKING:
    from rowmesh_peer.protocol.aggregation.masks import Masks
    from rowmesh_peer.protocol.elimination.member import Member

_NO_NUMBERS = np.zeros(0)


def _squares(values: Vector) -> float:
    """The sum of squares. It is 0 only if all values are, so no underflow passes for no data."""
    return max(float(values @ values), UNDERFLOW) if values.any() else 0.0


class Party:
    """Holds the rows and the multipliers, and answers the root's queries from them.

    Under the method `private`, each answer leaves with a random mask that cancels only in the total
    over all peers. The node sets `stepper` and `iteration`, or else `masks` and perhaps `fit`.
    """

    def __init__(self, job: Job, me: int, rows: Rows, entropy: Callable[[int], bytes]) -> None:
        self._job, self._me, self._rows = job, me, rows
        self._member: Member | None = None  # this peer's state in the latest elimination
        self.evaluator = Evaluator(job, entropy)
        self.last_probed: Vector | None = None  # the last x that the root had evaluated
        self.stepper: Stepper | None = None
        self.iteration: Gossip | Lockstep | None = None
        self.masks: Masks | None = None
        self.fit: FitTerms | None = None

    def partial_sum(self, ask: Ask) -> PartialSum:
        """This peer's answer. It is void if a restart has wiped what the question builds on.

        `Keys` and `Roster` set up the masks. Any other answer is sent as doubles, unless it is
        masked or in double-double: then it is encoded in fixed point, in which sums are exact. For
        that, each vector is divided by its columns' `ask.units`, and is then below 2 to one of
        `ask.exponents`. After a restart, the masks are not `ready`, and `agree` refuses a roster
        that lists this peer's old key.
        """
        query = ask.query
        if isinstance(query, q.Keys | q.Roster):
            if self.masks is None:
                raise WireError("keys belong to the method private")
            if isinstance(query, q.Keys):
                return PartialSum(keys=(self.masks.key,))
            return PartialSum(void=not self.masks.agree(query.keys))
        parts = None if self.masks and not self.masks.ready else self._answer(query)
        if parts is None:
            return PartialSum(void=True)
        if not all(np.isfinite(part).all() for part in parts):
            raise FloatingPointError("a sum overflowed")
        if self.masks is None and not q.is_precise(query):
            return PartialSum(parts=parts)
        units = q.units_of_answer(query, ask.units, len(ask.exponents))
        scaled = [np.atleast_2d(part / unit) for part, unit in zip(parts, units, strict=True)]
        # A double-double answer has a high and a low row, which are encoded apart and added.
        terms = (fixed_point.encode(each, ask.exponents) for each in zip(*scaled, strict=True))
        total = functools.reduce(fixed_point.add, terms)
        return PartialSum(masked=self.masks.hide(total, ask.reduction) if self.masks else total)

    def _answer(self, query: q.Question) -> Parts | None:
        """This peer's term of the sum, before any mask; or None if it has lost what that needs."""
        rows = self._rows
        match query:
            case q.Totals():
                totals = self._totals(query.units)
                return (totals, self._rows.column_squares()) if query.with_columns else (totals,)
            case q.ColumnSquares():
                squares = rows.column_squares()
                return (
                    (_NO_NUMBERS, squares) if query.columns is None else (squares[query.columns],)
                )
            case q.Survey():
                if self.iteration is None:
                    raise WireError("the method private has no states to survey")
                # Keep the iteration's multipliers for later queries. Report the figures that decide
                # gossip's restarts, this peer's x, and which of its entries are nonzero.
                self.evaluator.keep(query.tag, self.iteration.multipliers())
                if isinstance(self.iteration, Gossip):
                    self.iteration.softness = query.softness  # the ε of the loss ‖r‖² / 2ε
                x = self.iteration.x
                return self.iteration.motion(), x, (x != 0).astype(np.float64)
            case q.GramBlock():
                cross, square = rows.gram(query.old, query.new)
                return _NO_NUMBERS, cross.ravel(), upper_triangle(square)
            case q.MixedGram():
                mix = from_upper_triangle(query.mix, query.columns.size, symmetric=False)
                return _NO_NUMBERS, upper_triangle(rows.mixed_gram(query.columns, mix))
            case q.Product():
                return _NO_NUMBERS, rows.transposed(rows.weigh(rows.times(query.v)))
            case q.Eliminate():
                return self._eliminate(query)
            case q.Probe():
                self.last_probed = query.x
                return self.evaluator.probe(rows, query)
            case q.RowCheck():
                return self.evaluator.check_rows(rows, query)
            case q.Terms():
                if self._job.private:
                    raise WireError("the method private tells nothing of single rows' terms")
                return self.evaluator.terms(rows, query)
            case q.CancellationCheck():
                return self.evaluator.check_cancellation(rows, query)
            case q.Moments() | q.Prepare() | q.FoldCounts() | q.FoldGram():
                return self._for_fit(query)
            case _:
                assert_never(query)

    def _eliminate(self, query: q.Eliminate) -> Parts | None:
        """This peer's term of one step of an elimination, which begins if its run is new.

        `query.run` names the elimination, and is the tag under which the evaluator keeps its
        multipliers. None means that the step is out of turn, as it is after a restart.
        """
        if self._job.private:
            raise WireError("the method private takes no part in an elimination")
        if self._member is None or self._member.run != query.run:
            from rowmesh_peer.protocol.elimination.member import Member  # it imports scipy.sparse

            self._member = Member(self._job, self._me, self._rows, query.run, self.evaluator.keep)
        return self._member.answer(query)

    def _for_fit(self, query: q.FitQuestion) -> Parts | None:
        """This peer's term of a regression's own sums. `Prepare` replaces its rows instead."""
        if self.fit is None:
            raise WireError("this job is no fit")
        if isinstance(query, q.Prepare):
            self._rows = self.fit.prepare(query)
            return (_NO_NUMBERS,)
        return self.fit.answer(query)

    def _totals(self, units: Vector | None) -> Vector:
        """The nine scalars of `Totals`. Balanced rows are first rescaled for columns in `units`.

        They are the count of rows, and the squared norms of b, S b and S A. Then come the squared
        norms of b and A as the local step holds them, the count of rows that read 0 = b_k ≠ 0, and
        the nonzeros of A and of b. Under `private` there is no local step, and those five are 0.
        """
        # With `units`, S gives the rows of A diag(units) norms near 1. None undoes earlier units.
        if self._rows.balanced and (units is not None or self._rows.units is not None):
            a, b = self._rows.a, self._rows.b
            self._rows = Rows(a, b, balanced=True, units=units, field=self._job.field)
        rows = self._rows
        b, norms = rows.scale * rows.b, rows.scale * rows.norms
        pooled = [rows.count, *map(_squares, (rows.b, b, norms))]
        if self.stepper is None:
            return np.array([*pooled, 0, 0, 0, 0, 0], dtype=np.float64)
        block = self.stepper.block  # the local step's form of the equations, whose b is `c`
        impossible = np.count_nonzero((rows.norms == 0) & (rows.b != 0))
        counts = impossible, rows.nonzeros, np.count_nonzero(rows.b)
        return np.array([*pooled, block.c @ block.c, block.squared_norm, *counts], dtype=np.float64)
