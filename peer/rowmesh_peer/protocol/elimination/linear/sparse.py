"""The system for sparse rows: each peer factors its own columns and rows, and the root the rest.

What is left after the peers' elimination is the Schur complement S on the shared columns, to which
each peer adds a *term*. No factor here exchanges pivots, so the diagonal that may be 0 is
regularised, and solves are only nearly exact.
"""

import numpy as np
from scipy import sparse

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.numerics.sparse.local import Coupling, LocalFactor
from rowmesh_peer.numerics.sparse.ordering import Cost
from rowmesh_peer.numerics.sparse.schur import Schur
from rowmesh_peer.protocol.elimination.exchange import Exchange, Steps
from rowmesh_peer.protocol.elimination.linear.system import REGULARISATION, Position, System
from rowmesh_peer.protocol.model.queries import triangle

# These are tried in turn, while rounding spoils a pivot.
_RETRIES = tuple(REGULARISATION * each for each in (1.0, 1e2, 1e4, 1e8))
_SHARP = 1e-16  # is tried before them where the columns may well be independent
_FLOOR = 1e-15  # and this, where the rows' weights 1 / D may lie many orders of magnitude apart
_NOTHING = np.zeros(0)


class SparseSystem(System):
    """A column is shared only if several peers touch it."""

    _least: float  # the regularisation that the last factor with a given D needed

    def _take(self, rows: Rows) -> None:
        self.rows = rows.on(self.columns)
        self.a = a = sparse.csr_array(self.rows.a, copy=True)
        a.data *= np.repeat(rows.scale, np.diff(a.indptr))
        self._squared, self._absolute = a.power(2), abs(a)

    def plan(self, *, soft: bool, soft_unless_wide: bool = False) -> Steps[None]:
        """Find the shared columns, an order of pivots, and the layout of S in a sum.

        The order is chosen for the system that comes first, `soft` or not. The root raises
        TooCostly as soon as the counts show that the factors would exceed its budget.
        """
        position, budget = self._position, self._position.budget
        yield from self._find_shared_columns()
        soft |= soft_unless_wide and self.height >= self.used
        side, a = self.columns.size - self.own, sparse.csr_array(self.a)
        # S has `side` rows. This peer's term of it is made of dense blocks, whose sides are
        # `sizes`. The root is sent the largest side, and a bound on the entries of the term.
        self._coupling = Coupling(a[:, : self.own], a[:, self.own :])
        self._shared, sizes = self._coupling.shared, self._coupling.sizes
        self._shared_transposed = self._shared.T
        squares: Vector = np.asarray(self._squared.sum(axis=0))
        extents = position.slots([sizes.max(initial=0.0), sizes @ (sizes + 1) / 2])

        def check_coupling(total: Vector) -> Vector:
            """At the root: check the terms' sizes. Reply with the operations allowed and ‖a_j‖²."""
            assert budget is not None
            budget.check_coupling(side, *total[side:].reshape(-1, 2).T)
            return np.append(budget.operations, total[:side])

        reply = yield Exchange(np.append(squares[self.own :], extents), check_coupling)
        most, squares[self.own :] = reply[0], reply[1:]
        self.column_squares = np.maximum(squares, 1e-290)  # never 0, since it is a divisor
        # The rows' pivots (D) go first in a soft or tall system, and otherwise the columns' (H).
        # `keys` name the entries of this peer's term of S.
        self._factor = LocalFactor(
            self._coupling, rows_first=soft or self.height > self.used, most=most
        )
        keys, cost = self._coupling.keys, self._factor.cost

        def check_factors(slots: Vector) -> Vector:
            """At the root: check the factors' costs, and reply with each term's entry count."""
            assert budget is not None
            counts, entries, operations = slots.reshape(-1, 3).T
            budget.check_peers(side, counts.sum(), Cost(entries.max(), operations.max()))
            return counts

        counts = yield Exchange(
            position.slots([keys.size, cost.entries, cost.operations]), check_factors
        )
        yield from self._agree_on_places(keys, counts.astype(np.int64), side)

    def _agree_on_places(self, keys: Indices, counts: Indices, side: int) -> Steps[None]:
        """Fix where each entry of a peer's term of S stands in the vector that is summed.

        S has `side` rows. `keys` name this peer's entries (i, j) as i × side + j, and `counts` says
        how many each member has. The terms travel side by side, which takes one sum now to tell the
        root their keys; or added up in S's upper triangle (`packed`), if that is no longer.
        """
        self._length = min(int(counts.sum()), triangle(side))
        packed = self._length == triangle(side)
        if packed:
            # Rows 0 to i of the upper triangle leave out i (i + 1) / 2 entries of the square.
            i = keys // max(side, 1)
            self._places = keys - i * (i + 1) // 2
        else:
            self._places = counts[: self._position.index].sum() + np.arange(keys.size)
        # The entries of the term that are on the diagonal of S, and their columns.
        self._diagonal = np.flatnonzero(keys % (side + 1) == 0)
        self._diagonal_columns = self.own + keys[self._diagonal] // (side + 1)

        def conclude(total: Vector) -> Vector:
            """At the root: set up S for these keys, and check the cost of its factor."""
            assert self._position.budget is not None
            whole = np.flatnonzero(~np.tri(side, k=-1, dtype=bool)) if packed else total
            self._schur = Schur(whole.astype(np.int64), side, self._position.budget.operations)
            self._position.budget.check_root(side, self._schur.cost)
            return _NOTHING

        if not packed:
            yield Exchange(self._placed(keys.astype(np.float64)), conclude)
        elif self._position.budget:  # the root knows a whole triangle's keys without a sum
            conclude(_NOTHING)

    def _placed(self, entries: Vector) -> Vector:
        """This peer's entries of S, at their places in the vector that is summed."""
        placed = np.zeros(self._length)
        placed[self._places] = entries
        return placed

    def _factor_block(self, h: Vector, d: Vector | None, *, soft: bool, sharp: bool) -> Vector:
        # This kind of system may need the other order of pivots than the factor was planned for.
        if (rows_first := soft or self.height > self.used) != self._factor.rows_first:
            other = LocalFactor(self._coupling, rows_first=rows_first)
            # The wrong order serves too, at the price of more refinement.
            self._factor = self._factor if other.cost.is_too_large else other
        if d is not None:
            return self._factor_weighted(h, d)
        for least in (_SHARP,) * sharp + _RETRIES:
            self._h = h + least * self.column_squares if soft else h
            term = self._factor.factor(
                self._h[: self.own], self.row_squares * (1.0 if soft else least)
            )
            # None means that rounding has spoilt a pivot, so more regularisation is tried.
            if term is not None:
                return self._placed(term)
        raise FloatingPointError("a peer's rows have no factor")

    def _factor_weighted(self, h: Vector, d: Vector) -> Vector:
        """The same for a given D. H is raised by a share of the diagonal of AᵀD⁻¹A.

        On a shared column, each peer knows only its own part of that, and adds it to its term. Such
        factors come in long runs, so each starts from the share that the last one needed.
        """
        diagonal = np.asarray((1 / d) @ self._squared)
        for least in (each for each in (_FLOOR, *_RETRIES) if each >= self._least):
            self._h, self._least = h, least
            term = self._factor.factor((h + least * diagonal)[: self.own], d)
            if term is not None:
                term[self._diagonal] += least * diagonal[self._diagonal_columns]
                return self._placed(term)
        raise FloatingPointError("a peer's rows have no factor")

    def take_new_b(self, b: Vector, position: Position) -> None:
        super().take_new_b(b, position)
        self._least = _FLOOR

    def _solve_block(self, f: Vector, g: Vector) -> tuple[Vector, Vector]:
        return self._factor.solve(f, g)

    def _factor_shared(self, terms: Vector) -> None:
        self._schur.factor(terms, self._h)

    def _solve_shared(self, v: Vector) -> Vector:
        return self._schur.solve(v)
