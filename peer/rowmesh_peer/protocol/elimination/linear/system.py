"""One member's share of the KKT system below, and solves with it that take one network-wide sum.

    [ −H  Aᵀ ] [x]   [f]
    [  A  D  ] [y] = [g]

H = diag(1 / θ) gives each column a weight θ_j ≥ 0. D is positive in a *soft* system, which
is that of least squares with the rows' weights 1 / D; and otherwise 0, which imposes A x = g.

The *members* are the peers and the root, which has no rows. A column is a peer's *own* if no other
peer touches it, and *shared* if several do. A member's x holds its own columns and then all shared
ones, and its y holds its own rows. Each peer eliminates its own columns and rows. What is left is
the Schur complement S on the shared columns, which is a sum of one term from each peer, and which
the root factors.

All members call each generator together. Each `yield` is one sum, whose total the root turns into
the reply that all receive.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rowmesh_peer.arrays import Indices, Matrix, Vector
from rowmesh_peer.errors import Refusal
from rowmesh_peer.numerics.interior.newton import Totals
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.elimination.exchange import Exchange, FailedTest, Judge, Steps
from rowmesh_peer.protocol.elimination.linear.budget import Budget

# What stands in for a zero on the diagonal, as a fraction of what elimination adds to that entry.
# It is some hundreds of machine epsilons, so that dependent rows and columns still have a factor.
REGULARISATION = 1e-13
_SHARPENINGS = 3  # steps of iterative refinement
FIXED = 1e200  # H for a column that must not move, and D for a row that does not count
_EXACT_BITS = 53  # of a double
_NOTHING = np.zeros(0)


@dataclass(frozen=True)
class Position:
    """A member's place among the others. The root, which has no rows, comes after the last peer."""

    index: int
    peers: int
    budget: Budget | None = None  # only the root has one

    @property
    def is_root(self) -> bool:
        return self.index == self.peers

    def slots(self, values: Sequence[SupportsFloat]) -> Vector:
        """A flat table with one row for each member: `values` in this one's, and 0 in the others.

        The sum of all members' tables then lists every member's values.
        """
        table = np.zeros((self.peers + 1, len(values)))
        table[self.index] = values
        return table.ravel()


class System(ABC):
    """One member's share of the system. Call `plan`, then `factor`, and then solve.

    Its rows have `width` columns. The first `common` are the job's, and any others are its own.
    After `plan`:

        height          the number of rows, over all peers
        all_columns     the number of columns, over all peers
        used            how many of those are not empty
        empty           at the root, the indices of the empty ones
        columns         the indices in A of this member's columns; the first `own` are its own
        column_squares  ‖a_j‖² for each of those, over all peers' rows
        mine            the entries of x that this member counts in a sum: a peer its own ones, and
                        the root the shared ones
        rows            its rows as given, on those columns
        a, b            the same, each multiplied by its `Rows.scale`
    """

    # A column is shared if this many peers touch it.
    _fewest_sharing: ClassVar[int] = 2
    all_columns: int
    column_squares: Vector
    a: Matrix
    _squared: Matrix
    _absolute: Matrix
    _shared: Matrix  # the shared columns of `a`
    _shared_transposed: Any
    _h: Vector  # H as it was factored
    judge: Judge  # puts this job's offers to the proof

    def __init__(self, rows: Rows, position: Position, common: int) -> None:
        self.rows, self.width, self._common = rows, rows.width, common
        self._term: Vector | None = None  # its term of S, from `factor` until that is sent
        self._factored = ""  # the name of the present factor, if it has one
        # What has been found out about A, and so holds for any b. None means not yet.
        self.independent: bool | None = None  # whether the nonempty columns are
        self.undetermined: NDArray[np.bool_] | None = None  # where a null vector is not 0
        self.take_new_b(rows.b, position)

    def take_new_b(self, b: Vector, position: Position) -> None:
        """Begin a job with this right-hand side. The plan and the factor stay as they are."""
        self.rows, self._position = self.rows.with_b(b), position
        self.b = self.rows.scale * b
        self.failed = FailedTest.NONE  # why the latest `offer` was rejected, if it was
        self.proved = False  # whether an unpolished offer has passed, as a fallback answer

    @property
    def keeps_columns_local(self) -> bool:
        """Whether some peer has columns beyond the job's. All members agree on that."""
        return self.all_columns > self._common

    @property
    def late(self) -> bool:
        """Whether a quarter of --timeout has passed. Only the root knows: peers get False."""
        return self._position.budget is not None and self._position.budget.late()

    @abstractmethod
    def plan(self, *, soft: bool, soft_unless_wide: bool = False) -> Steps[None]:
        """Find the shared columns, and prepare for factors, of which the first is `soft` or not.

        The root raises TooCostly as soon as the counts show that they would exceed its budget.
        """

    @abstractmethod
    def _take(self, rows: Rows) -> None:
        """Set `rows`, `a`, and the squares and sizes of a's entries, on this member's columns."""

    @abstractmethod
    def _factor_block(self, h: Vector, d: Vector | None, *, soft: bool, sharp: bool) -> Vector:
        """Factor this member's rows and own columns, set `_h`, and give its term of S."""

    @abstractmethod
    def _solve_block(self, f: Vector, g: Vector) -> tuple[Vector, Vector]:
        """x on the own columns, and y, for an x that is 0 on the shared ones."""

    @abstractmethod
    def _factor_shared(self, terms: Vector) -> None:
        """At the root: factor S, given the sum of the terms. It still lacks the root's H."""

    @abstractmethod
    def _solve_shared(self, v: Vector) -> Vector:
        """At the root: S⁻¹v, where v may have several columns."""

    def _find_shared_columns(self) -> Steps[None]:
        """Count the peers that touch each column, and cut `a` down to the own and shared ones.

        This sets the attributes that the class lists.
        """
        rows, common, budget = self.rows, self._common, self._position.budget
        touched, bits = rows.touched(), self._position.peers.bit_length()
        self.empty: Indices = np.zeros(0, np.int64)

        def conclude(total: Vector) -> Vector:
            """At the root: reply with `height`, `all_columns`, `used` and the shared columns."""
            assert budget is not None
            owners = _unpacked(total[2:], bits)[:common]  # how many peers touch each column
            shared = np.flatnonzero(owners >= self._fewest_sharing)
            self.empty = np.flatnonzero(owners == 0)
            counts = total[[0, 1, 1]] + np.array([0, common, common - self.empty.size])
            budget.check_shared(shared.size, round(counts[2]))
            return np.append(counts, shared)

        mine = np.array([rows.count, self.width - common], np.float64)
        reply = yield Exchange(np.append(mine, _packed(touched[:common], bits)), conclude)
        self.height, self.all_columns, self.used = map(round, reply[:3].tolist())
        if not ((reply[3:] >= 0) & (reply[3:] < common)).all():
            raise Refusal("the root named a shared column that is not among the job's")
        shared = reply[3:].astype(np.int64)
        touched[shared] = False
        self.own = int(np.count_nonzero(touched))
        self.columns: Indices = np.concatenate([np.flatnonzero(touched), shared])
        # The entries of x that this member counts in a sum, so that each is counted once.
        self.mine = slice(None) if budget else slice(self.own)
        self._take(rows)
        self._a_transposed = self.a.T

    def factor(
        self,
        theta: Vector,
        *,
        soft: bool,
        d: Vector | None = None,
        name: str = "",
        sharp: bool = False,
    ) -> None:
        """Factor this member's block for H = 1 / θ. D is 0, or if `soft` it is diag(d) or else I.

        This takes no sum: the term of S travels with the next `exchange`. A column with θ = 0 stays
        at zero, and in a soft system θ may be infinite. H if `soft`, and otherwise D, may be
        regularised, so solves are only nearly exact; nearer if `sharp`. It also sets `row_squares`:
        the diagonal of A diag(θ) Aᵀ with 1 in place of 0, or all ones if `soft`.

        A factor that depends on A alone has a `name`. If it is the present one, nothing is done.
        """
        if name and name == self._factored:
            return
        self._factored, self._moving = name, theta > 0
        lengths = np.ones(self.b.size) if soft else np.asarray(self._squared @ theta)
        self.row_squares = np.where(lengths > 0, lengths, 1.0)
        h = 1 / np.maximum(theta, 1 / FIXED)
        self._term = self._factor_block(h, d, soft=soft, sharp=sharp)

    def exchange(
        self,
        sums: Sequence[SupportsFloat] | Vector = (),
        maxima: Sequence[SupportsFloat] = (),
        right: Sequence[tuple[Vector, Vector]] = (),
        *,
        partial: bool = False,
    ) -> Steps[Totals]:
        """One sum, which adds up `sums`, finds the `maxima` and solves for each (f, g) in `right`.

        A solve gives only the shared entries of x here, and `expand` the rest. All members give the
        same shared entries of f, unless `partial`: then each gives a term of them. After a new
        `factor`, the sum also carries the terms of S, which the root factors before it solves.
        """
        term, self._term = self._term, None
        parts = [np.asarray(sums, np.float64), self._position.slots(maxima)]
        parts += [self._reduce(f if partial else self._counted(f), g) for f, g in right]
        shapes, parts = [part.shape for part in parts[2:]], [part.ravel() for part in parts]
        ends = np.cumsum([part.size for part in parts])

        def conclude(total: Vector) -> Vector:
            """At the root: reply with the sums, the maxima, and S⁻¹ times each right-hand side."""
            added, slots, *sides, terms = np.split(total, ends)
            if term is not None:
                self._factor_shared(terms)
            largest = slots.reshape(self._position.peers + 1, -1).max(axis=0)
            solved = (
                self._solve_shared(v.reshape(s).T).T for v, s in zip(sides, shapes, strict=True)
            )
            return np.concatenate([added, largest, *(each.ravel() for each in solved)])

        reply = yield Exchange(np.concatenate(parts if term is None else [*parts, term]), conclude)
        start = len(sums) + len(maxima)
        pieces = reply[start:].reshape(len(shapes), *shapes[0]) if shapes else ()
        return Totals(reply[: len(sums)], reply[len(sums) : start], list(pieces))

    def _counted(self, f: Vector) -> Vector:
        """f with 0 in the entries that another member counts, so that a sum has each one once."""
        kept = np.zeros_like(f)
        kept[..., self.mine] = f[..., self.mine]
        return kept

    def _reduce(self, f: Vector, g: Vector) -> Vector:
        """This member's term of the right-hand side of S: Aᵀy − f on the shared columns.

        Here y solves the member's own block with the shared entries of x at 0.
        """
        y = self._solve_block(f[..., : self.own], g)[1]
        return np.asarray((self._shared_transposed @ y.T).T - f[..., self.own :])

    def expand(self, f: Vector, g: Vector, shared: Vector) -> tuple[Vector, Vector]:
        """Back-substitute: this member's x and y for (f, g), given the shared entries of x.

        Only the columns with θ_j > 0 are `_moving`. The others get x_j = 0.
        """
        own, y = self._solve_block(f[..., : self.own], g - (self._shared @ shared.T).T)
        return np.concatenate([own, shared], axis=-1) * self._moving, y

    def solve(self, f: Vector, g: Vector) -> Steps[tuple[Vector, Vector]]:
        """x and y for the right-hand side (f, g), in a sum of its own."""
        return self.expand(f, g, (yield from self.exchange(right=[(f, g)])).shared[0])

    def sharpen(self, f: Vector, x: Vector, y: Vector) -> Steps[tuple[Vector, Vector]]:
        """Refine x and y so that −H x + Aᵀy = f holds more exactly, leaving A x + D y as it is.

        Tiny pivots cost that equation its accuracy. Each step takes one sum.
        """
        none = np.zeros_like(y)
        for _ in range(_SHARPENINGS):
            left = self._counted(f + self._h * x) - self.partly_transposed(y)
            totals = yield from self.exchange(right=[(left, none)], partial=True)
            dx, dy = self.expand(left, none, totals.shared[0])
            x, y = x + dx, y + dy
        return x, y

    def total(self, *numbers: SupportsFloat) -> Steps[list[float]]:
        """Add up each of the numbers over all members."""
        totals: list[float] = (yield from self.exchange(numbers)).sums.tolist()
        return totals

    def slots(self, values: Vector) -> Vector:
        """This member's term of a sum that lists the `values` of each member, the root's last."""
        return self._position.slots(values.tolist())

    def listed(self, values: Vector) -> Steps[Vector]:
        """The `values` of all members, one after another."""
        return (yield from self.exchange(self.slots(values))).sums

    def largest(self, values: Vector) -> Steps[float]:
        """A `ceiling` of the values of all members."""
        return float((yield from self.exchange(maxima=[ceiling(values)])).maxima[0])

    def transposed(
        self, y: Vector, sums: Sequence[SupportsFloat] = (), maxima: Sequence[SupportsFloat] = ()
    ) -> Steps[tuple[Vector, Totals]]:
        """The network-wide Aᵀy on this member's columns, and the totals of `sums` and `maxima`."""
        g = self.partly_transposed(y)
        totals = yield from self.exchange(np.append(np.array(sums), g[self.own :]), maxima)
        g[self.own :] = totals.sums[len(sums) :]
        return g, Totals(totals.sums[: len(sums)], totals.maxima, [])

    def partly_transposed(self, y: Vector) -> Vector:
        """This member's term of Aᵀy, which on its own columns is the whole. No sum."""
        return np.asarray(self._a_transposed @ y)

    def dot(self, u: Vector, v: Vector) -> float:
        """This member's term of the inner product of two vectors over the columns. No sum."""
        return float(np.vdot(u[..., self.mine], v[..., self.mine]))

    def times(self, x: Vector) -> Vector:
        """A x on this member's rows; or a row of those for each row of x."""
        return np.asarray(self.a @ x.T).T

    def count(self, entries: ArrayLike) -> Steps[int]:
        """How many entries of a vector over the columns are nonzero, over all members."""
        return round((yield from self.total(np.count_nonzero(np.asarray(entries)[self.mine])))[0])

    def number(self, chosen: Vector) -> Steps[tuple[Indices, int]]:
        """Number the columns in the mask `chosen` from 0, across all members, the shared last.

        Gives the numbers of this member's chosen columns, and how many are chosen in all.
        """
        # Each member's numbers start where the last one's end. The root, last, has the shared.
        counts = yield from self.listed(np.array([np.count_nonzero(chosen[self.mine])]))
        starts = np.append(0, np.cumsum(counts)).astype(np.int64)
        own = starts[self._position.index] + np.arange(np.count_nonzero(chosen[: self.own]))
        return np.append(own, np.arange(*starts[-2:])), int(starts[-1])

    def terms(self, x: Vector) -> Vector:
        """|A||x| on this member's rows, to which the rounding in A x is proportional."""
        return np.asarray(self._absolute @ np.abs(x))

    def offer(self, x: Vector, y: Vector | None, *, polished: bool = True) -> Steps[Vector]:
        """Test x as the optimum, with multipliers y. Gives Aᵀy on these columns.

        `polished` says that x has its exact zeros. If such an x passes, the job ends and this never
        returns. If another passes, it is kept as a fallback, and `proved` is set. `failed` holds
        the outcome. A y of None stands for 0.
        """
        g, self.failed = yield from self.judge.optimum(x, y, polished=polished)
        self.proved |= not self.failed
        return g

    def random(self) -> Vector:
        """A number from 0 to 1 for each column. All members draw the same for a shared one."""
        own = np.random.default_rng(1 + self._position.index).random((self.own,))
        return np.append(own, np.random.default_rng(0).random((self.columns.size - self.own,)))


def ceiling(values: Vector) -> float:
    """The least power of two above all the values, or 0. Unlike a maximum, it shows none."""
    largest = float(values.max(initial=0.0))
    return math.ldexp(1.0, math.frexp(largest)[1]) if 0 < largest < 1e300 else largest


def _packed(marks: NDArray[np.bool_], bits: int) -> Vector:
    """Marks of 0 or 1 as counters of so many bits each, as many to a double as add up exactly."""
    each = _EXACT_BITS // bits
    padded = np.append(marks, np.zeros(-marks.size % each, bool))
    return np.asarray(padded.reshape(-1, each) @ 2.0 ** (bits * np.arange(each)))


def _unpacked(total: Vector, bits: int) -> Indices:
    """The counters in a sum of `_packed` marks, and then some of 0."""
    shifts = bits * np.arange(_EXACT_BITS // bits)
    return ((total.astype(np.int64)[:, None] >> shifts) & ((1 << bits) - 1)).ravel()
