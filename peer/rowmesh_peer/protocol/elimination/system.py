"""The whole system as one member sees it, and solves with its matrix that take one sum.

    [ −H  Aᵀ ] [x]   [f]
    [  A  D  ] [y] = [g]

A member's x holds its own columns and then all shared ones, and its y holds its own rows. Each peer
eliminates its own columns and rows. What is left is the Schur complement S on the shared columns,
which is a sum of one term from each peer, and which the root factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rowmesh_peer.arrays import Indices, Sparse, Vector
from rowmesh_peer.numerics.interior.newton import Totals
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.numerics.sparse.local import Coupling, LocalFactor
from rowmesh_peer.numerics.sparse.ordering import Cost
from rowmesh_peer.numerics.sparse.schur import Schur
from rowmesh_peer.protocol.elimination.budget import Budget
from rowmesh_peer.protocol.elimination.exchange import Claim, Exchange, FailedTest, Proposal, Steps
from rowmesh_peer.protocol.model.queries import triangle

# What stands in for a zero on the diagonal, as a share of what elimination adds to that entry. It
# is some hundred roundings, so that rows and columns may depend on each other.
REGULARISATION = 1e-13
_RETRIES = (1.0, 1e2, 1e4, 1e8)
_SHARPENINGS = 3
_FIXED = 1e200  # H for a column that must not move
_NOTHING = np.zeros(0)


@dataclass(frozen=True)
class Position:
    """A member's place among the others. The root, which has no rows, comes after the last peer."""

    index: int
    peers: int
    budget: Budget | None = None  # only the root has one

    def slots(self, values: Sequence[SupportsFloat]) -> Vector:
        """These values in this member's slots and 0 in the others', so a sum keeps them apart."""
        table = np.zeros((self.peers + 1, len(values)))
        table[self.index] = values
        return table.ravel()


class System:
    """One member's share of the system. `a` and `b` are its working rows. Call `plan` first."""

    def __init__(self, rows: Rows, position: Position) -> None:
        self._rows, self._position, self.width = rows, position, rows.width
        self.b = rows.scale * rows.b
        self._term: Vector | None = None
        self._schur: Schur | None = None
        self.failed = FailedTest.NONE  # what the root found of the latest offer
        self.proved = False  # whether it holds an unpolished answer that passed every test

    @property
    def late(self) -> bool:
        """Whether time is short. Only the root knows, so it takes a sum for the others to."""
        return self._position.budget is not None and self._position.budget.late()

    def plan(self, *, soft: bool) -> Steps[None]:
        """Find the shared columns and an order of pivots. The root gives up if they cost too much.

        The order suits factors that are `soft`, or those that are not.
        """
        position, budget = self._position, self._position.budget
        yield from self._find_shared_columns()
        side = self.columns.size - self.own
        self._coupling = Coupling(self.a[:, : self.own], self.a[:, self.own :])
        sizes = self._coupling.sizes

        def check_coupling(slots: Vector) -> Vector:
            assert budget is not None
            budget.check_coupling(side, *slots.reshape(-1, 2).T)
            return np.array([budget.operations])

        (most,) = yield Exchange(
            position.slots([sizes.max(initial=0.0), sizes @ (sizes + 1) / 2]), check_coupling
        )
        self._factor = LocalFactor(
            self._coupling, rows_first=soft or self.height > self.used, most=most
        )
        keys, cost = self._coupling.keys, self._factor.cost

        def check_factors(slots: Vector) -> Vector:
            assert budget is not None
            counts, entries, operations = slots.reshape(-1, 3).T
            budget.check_peers(side, counts.sum(), Cost(entries.max(), operations.max()))
            return counts

        counts = yield Exchange(
            position.slots([keys.size, cost.entries, cost.operations]), check_factors
        )
        yield from self._agree_on_places(keys, counts.astype(np.int64), side)

    def _find_shared_columns(self) -> Steps[None]:
        """Count the peers that touch each column. Keep this member's own and the shared ones."""
        rows = self._rows
        self.a: Sparse = sparse.csr_array(rows.a, copy=True)
        self.a.data *= np.repeat(rows.scale, np.diff(self.a.indptr))
        self.a.sum_duplicates()
        self.a.eliminate_zeros()
        squares = np.bincount(self.a.indices, self.a.data**2, self.width).astype(np.float64)
        touched = np.bincount(self.a.indices, minlength=self.width) > 0

        def conclude(total: Vector) -> Vector:
            owners, pooled = total[1:].reshape(2, -1)
            shared, used = np.flatnonzero(owners > 1), int(np.count_nonzero(owners))
            assert self._position.budget is not None
            self._position.budget.check_shared(shared.size, used)
            return np.concatenate([[total[0], used], shared, pooled[shared]])

        reply = yield Exchange(np.concatenate([[rows.count], touched, squares]), conclude)
        self.height, self.used = map(round, reply[:2].tolist())  # all rows; columns not empty
        places, pooled = reply[2:].reshape(2, -1)
        shared = places.astype(np.int64)
        touched[shared], squares[shared] = False, pooled
        self.own = int(np.count_nonzero(touched))
        self.columns: Indices = np.concatenate([np.flatnonzero(touched), shared])
        self.squares = np.maximum(squares[self.columns], 1e-290)  # of the pooled columns' norms
        # The entries of x that this member counts in a sum, so that each is counted once.
        self.mine = slice(None) if self._position.budget else slice(self.own)
        self.a = self.a[:, self.columns]
        self._a_transposed = self.a.T
        self._squared, self._absolute = self.a.power(2), abs(self.a)

    def _agree_on_places(self, keys: Indices, counts: Indices, side: int) -> Steps[None]:
        """Fix where each entry of a peer's term of S stands in the vector that is summed.

        `keys` name this peer's entries, and `counts` says how many each peer has. The terms travel
        side by side; or added up in S's upper triangle, if that is shorter.
        """
        self._length = min(int(counts.sum()), triangle(side))
        packed = self._length == triangle(side)
        if packed:
            i = keys // max(side, 1)
            self._places = keys - i * (i + 1) // 2
        else:
            self._places = counts[: self._position.index].sum() + np.arange(keys.size)
        self._shared_transposed = self._coupling.shared.T

        def conclude(total: Vector) -> Vector:
            assert self._position.budget is not None
            whole = np.flatnonzero(~np.tri(side, k=-1, dtype=bool)) if packed else total
            self._schur = Schur(whole.astype(np.int64), side, self._position.budget.operations)
            self._position.budget.check_root(side, self._schur.cost)
            return _NOTHING

        if not packed:
            yield Exchange(self._placed(keys.astype(np.float64)), conclude)
        elif self._position.budget:
            conclude(_NOTHING)

    def _placed(self, entries: Vector) -> Vector:
        """This peer's entries of S, at their places in the vector that is summed."""
        placed = np.zeros(self._length)
        placed[self._places] = entries
        return placed

    def factor(self, theta: Vector, *, soft: bool) -> None:
        """Take H = 1 / θ, and D = 1 if `soft` and else 0. S is factored with the next exchange.

        A column with θ = 0 stays at zero. Whichever of H and D could be zero is raised a little, so
        solves are only nearly exact.
        """
        if (rows_first := soft or self.height > self.used) != self._factor.rows_first:
            other = LocalFactor(self._coupling, rows_first=rows_first)
            # The wrong order serves too, at the price of more refinement.
            self._factor = self._factor if other.cost.is_too_large else other
        self._moving = theta > 0
        h = 1 / np.maximum(theta, 1 / _FIXED)
        lengths = np.ones(self.b.size) if soft else np.asarray(self._squared @ theta)
        self.lengths = np.where(lengths > 0, lengths, 1.0)  # of the rows of A Θ^½, squared
        for retry in _RETRIES:
            least = retry * REGULARISATION
            self._h = h + least * self.squares if soft else h
            term = self._factor.factor(self._h[: self.own], self.lengths * (1.0 if soft else least))
            if term is not None:
                self._term = self._placed(term)
                return
        raise FloatingPointError("a peer's rows have no factor")

    def exchange(
        self,
        sums: Sequence[SupportsFloat] | Vector = (),
        maxima: Sequence[SupportsFloat] = (),
        right: Sequence[tuple[Vector, Vector]] = (),
        *,
        partial: bool = False,
    ) -> Steps[Totals]:
        """One sum, which adds up `sums`, finds the `maxima` and solves for each (f, g) in `right`.

        A solve gives only the shared entries of x here, and `expand` the rest. If
        `partial`, the members' shared entries of f are terms to be added up.
        """
        term, self._term = self._term, None
        parts = [np.asarray(sums, np.float64), self._position.slots(maxima)]
        parts += [self._reduce(f if partial else self._counted(f), g) for f, g in right]
        shapes, parts = [part.shape for part in parts[2:]], [part.ravel() for part in parts]
        ends = np.cumsum([part.size for part in parts])

        def conclude(total: Vector) -> Vector:
            assert self._schur is not None
            added, slots, *sides, terms = np.split(total, ends)
            if term is not None:
                self._schur.factor(terms, self._h)
            largest = slots.reshape(self._position.peers + 1, -1).max(axis=0)
            solved = (
                self._schur.solve(v.reshape(s).T).T for v, s in zip(sides, shapes, strict=True)
            )
            return np.concatenate([added, largest, *(each.ravel() for each in solved)])

        reply = yield Exchange(np.concatenate(parts if term is None else [*parts, term]), conclude)
        start = len(sums) + len(maxima)
        pieces = reply[start:].reshape(len(shapes), *shapes[0]) if shapes else ()
        return Totals(reply[: len(sums)], reply[len(sums) : start], list(pieces))

    def _counted(self, f: Vector) -> Vector:
        """f without the entries that another member counts."""
        kept = np.zeros_like(f)
        kept[..., self.mine] = f[..., self.mine]
        return kept

    def _reduce(self, f: Vector, g: Vector) -> Vector:
        """This member's term of the right-hand side on the shared columns."""
        y = self._factor.solve(f[..., : self.own], g)[1]
        return np.asarray((self._shared_transposed @ y.T).T - f[..., self.own :])

    def expand(self, f: Vector, g: Vector, shared: Vector) -> tuple[Vector, Vector]:
        """x and y, given the shared entries of x."""
        own, y = self._factor.solve(f[..., : self.own], g - (self._coupling.shared @ shared.T).T)
        return np.concatenate([own, shared], axis=-1) * self._moving, y

    def solve(self, f: Vector, g: Vector) -> Steps[tuple[Vector, Vector]]:
        """x and y for the right-hand side (f, g), in a sum of its own."""
        return self.expand(f, g, (yield from self.exchange(right=[(f, g)])).shared[0])

    def sharpen(self, f: Vector, x: Vector, y: Vector) -> Steps[tuple[Vector, Vector]]:
        """Iterative refinement of x and y against −H x + Aᵀy = f, which tiny pivots blur."""
        none = np.zeros_like(y)
        for _ in range(_SHARPENINGS):
            left = self._counted(f + self._h * x) - self._a_transposed @ y
            totals = yield from self.exchange(right=[(left, none)], partial=True)
            dx, dy = self.expand(left, none, totals.shared[0])
            x, y = x + dx, y + dy
        return x, y

    def total(self, *numbers: SupportsFloat) -> Steps[list[float]]:
        """Add up each of the numbers over all members."""
        totals: list[float] = (yield from self.exchange(numbers)).sums.tolist()
        return totals

    def transposed(
        self, y: Vector, sums: Sequence[SupportsFloat] = (), maxima: Sequence[SupportsFloat] = ()
    ) -> Steps[tuple[Vector, Totals]]:
        """Aᵀy, and with the same sum any other figures."""
        g = np.asarray(self._a_transposed @ y)
        totals = yield from self.exchange(np.append(np.array(sums), g[self.own :]), maxima)
        g[self.own :] = totals.sums[len(sums) :]
        return g, Totals(totals.sums[: len(sums)], totals.maxima, [])

    def dot(self, u: Vector, v: Vector) -> float:
        """This member's term of the inner product of two vectors over the columns."""
        return float(np.vdot(u[..., self.mine], v[..., self.mine]))

    def times(self, x: Vector) -> Vector:
        """A x on this member's rows; or a row of those for each row of x."""
        return np.asarray(self.a @ x.T).T

    def count(self, entries: ArrayLike) -> Steps[int]:
        """How many entries of a vector over the columns are nonzero, over all members."""
        return round((yield from self.total(np.count_nonzero(np.asarray(entries)[self.mine])))[0])

    def number(self, chosen: Vector) -> Steps[tuple[Indices, int]]:
        """Number all members' chosen columns from 0. Gives this one's numbers, and the count."""
        slots = self._position.slots([np.count_nonzero(chosen[self.mine])])
        starts = np.append(0, np.cumsum((yield from self.exchange(slots)).sums)).astype(np.int64)
        own = starts[self._position.index] + np.arange(np.count_nonzero(chosen[: self.own]))
        return np.append(own, np.arange(*starts[-2:])), int(starts[-1])

    def terms(self, x: Vector) -> Vector:
        """|A||x|, which bounds the rounding in A x."""
        return np.asarray(self._absolute @ np.abs(x))

    def propose(
        self,
        x: Vector,
        y: Vector | None = None,
        claim: Claim | None = None,
        independent: bool = False,
    ) -> Steps[Vector]:
        """Hand x to the root, which may answer with a vector over the columns."""
        whole = np.zeros(self.width)
        whole[self.columns[self.mine]] = x[self.mine]
        reply = yield Proposal(whole, claim, y, independent)
        return reply

    def offer(self, x: Vector, y: Vector | None, *, polished: bool = True) -> Steps[Vector]:
        """Propose x as the optimum, with the multipliers y. Gives Aᵀy, as the root measured it."""
        reply = yield from self.propose(x, y, Claim.OPTIMUM if polished else Claim.UNPOLISHED)
        self.failed = FailedTest(round(reply[-1]))
        self.proved |= not self.failed
        return reply[self.columns]

    def random(self) -> Vector:
        """A number from 0 to 1 for each column, the same for all members and in every job."""
        return np.random.default_rng(0).random((self.width,))[self.columns]
