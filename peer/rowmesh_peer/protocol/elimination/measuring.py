"""The sums of a proof, taken by the members of an elimination among themselves.

The *members* are the peers and the root. Each peer measures its rows and its *own* columns, which
no other peer touches, and sends only their totals. The entries of the *shared* columns are added
up, and the root takes the totals of those. All members are then told the totals over everything,
and so all come to the same verdict. No vector over an own column is ever sent.

Every vector here has one member's columns: first its own, and then the shared ones.
"""

import math
import zlib
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import Cancellation, DualParts, Evaluation
from rowmesh_peer.numerics.problem.bounds import Bounds
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.numerics.problem.totals import ColumnTotals, column_totals, pooled_totals
from rowmesh_peer.protocol.elimination.exchange import Exchange, Steps, T
from rowmesh_peer.protocol.elimination.linear.system import System
from rowmesh_peer.protocol.finish.evaluating import Evaluator
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.finish.sums import (
    Sums,
    cancellation_of,
    evaluation_of,
    refuse_overflow,
)
from rowmesh_peer.protocol.model import queries as q

# Stands for infinity in a sum, which carries only finite numbers.
_INFINITE = 1e300
_NOTHING = np.zeros(0)


def as_program(steps: Steps[T]) -> Program[T]:
    """The proofs are written as the root's programs, and pass on whatever their sums yield."""
    return cast(Program[T], steps)


@dataclass(frozen=True, eq=False, kw_only=True)
class MemberSums(Sums):
    """One member's view of the sums that a proof takes. All members call each of them together.

    `scales.column_norms` and `problem` are on this member's columns. `points` has its part of each
    recent x and Aᵀν, under the tag of the multipliers ν.
    """

    system: System
    problem: Problem
    evaluator: Evaluator
    points: dict[int, tuple[Vector, Vector]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return self.system.all_columns

    @property
    def bounds(self) -> Bounds:
        return self.problem.bounds

    def count(self, entries: ArrayLike) -> Program[int]:
        """How many entries of a vector over the columns are nonzero, over all members."""
        return as_program(self.system.count(entries))

    def has_exact_zeros(self, evaluation: Evaluation) -> Program[bool]:
        sizes = np.abs(evaluation.x) * self.scales.column_norms
        largest = yield from as_program(self.system.largest(sizes))
        significant = yield from self.count(sizes > self.job.tol * largest)
        return significant == evaluation.columns.nonzeros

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
        """As `Sums.probe`. It takes one sum, and another if there is a dual bound to prove."""
        precise = precise or self.attempt.precise
        tag, retain = self.new_tag(), self.ledger.answer_tag
        x, by_row = refuse_overflow(x), self.problem.has_row_loss
        probe = q.Probe(x, u, base, with_residual, tag, precise, retain, by_row, cut, gains)
        found = yield from as_program(self._evaluate(probe))
        # Machines may round differently. A proof must be of one x, so all take the root's.
        if not isinstance(found, Evaluation):
            probe = replace(probe, x=np.append(x[: self.system.own], found))
            found = yield from as_program(self._evaluate(probe))
        if not isinstance(found, Evaluation):
            raise FloatingPointError("the peers could not agree on x")
        if self.problem.has_dual_bound:
            found = replace(found, duals=(yield from as_program(self._dual_parts(found))))
        return self.record(found)

    def cancellation(self, found: Evaluation, cut: float) -> Program[Cancellation]:
        system, x = self.system, found.x
        own, shared = slice(system.own), slice(system.own, None)
        numbers, g, terms = _kept(self.evaluator.terms(system.rows, q.Terms(found.tag, cut)))

        def conclude(total: Vector) -> Vector:
            """At the root: add the two figures of the shared columns to those of the peers."""
            g, terms = total[5:].reshape(2, -1)
            return np.append(total[:3], total[3:5] + self._cancelling(x, g, terms, shared))

        mine = self._cancelling(x, g[own], terms[own], own)
        values = np.concatenate([numbers, mine, g[shared], terms[shared]])
        reply = yield from as_program(_one(Exchange(values, conclude)))
        return cancellation_of(reply[:3], *reply[3:].tolist())

    def _some_row_fails(self, evaluation: Evaluation) -> Program[bool]:
        totals, check = evaluation.columns, self._row_check(evaluation)
        fails = self.evaluator.fails(self.system.rows, check, totals.length, totals.term_norm)
        (failures,) = yield from as_program(self.system.total(fails))
        return bool(failures)

    def _evaluate(self, probe: q.Probe) -> Steps[Evaluation | Vector]:
        """Measure the probe in one sum; or give the root's shared x, if some peer has another."""
        system, problem, x = self.system, self.problem, probe.x
        own, shared = slice(system.own), slice(system.own, None)
        # A weight of 0 anywhere leaves `g_terms` unknown, so all members must report it as such.
        weights = problem.penalty.weights * (
            not self.job.problem.regulariser.has_unpenalised_columns
        )
        answer = _kept(self.evaluator.probe(system.rows, probe, weights))
        numbers, correlation, g = map(_in_double_double, answer)
        uncut, _, terms = _kept(self.evaluator.terms(system.rows, q.Terms(probe.tag, 0.0)))

        def figures(place: slice, correlation: Vector, g: Vector, terms: Vector) -> list[float]:
            """The `ColumnTotals` of some columns, and then the two figures of `_cancelling`."""
            regulariser, norms = problem.regulariser.on(place), self.scales.column_norms[place]
            totals = column_totals(regulariser, norms, x[place], correlation, g)
            return [*totals, *self._cancelling(x, g, terms, place)]

        whole_g = g.sum(axis=0)  # on the shared columns, once the reply has come
        self._remember(probe.tag, x, whole_g)
        mine = _finite(figures(own, correlation[:, own].sum(axis=0), whole_g[own], terms[own]))
        checksum = zlib.crc32((x[shared] + 0.0).tobytes())  # adding 0 takes the sign from −0
        parts = [[checksum], numbers, uncut, system.slots(mine)]
        parts += [correlation[:, shared], g[:, shared], terms[shared]]
        columns = [_in_double_double(part) for part in parts]
        ends = np.cumsum([part.shape[1] for part in columns])[:-1]

        def conclude(total: Vector) -> Vector:
            """At the root: reply with a 1, the totals, and Aᵀν on the shared columns."""
            checksums, numbers, uncut, slots, correlation, g, terms[shared] = np.split(total, ends)
            if checksums[0] != checksum * (len(self.job.peers) + 1):
                return np.append(0.0, x[shared])
            table = _restored(slots).reshape(-1, mine.size)
            table[-1] = figures(shared, correlation, g, terms[shared])
            totals = pooled_totals(problem.regulariser, table[:, :-2].tolist())
            cancelling = table[:, -2:].sum(axis=0)
            return np.concatenate([[1.0], numbers, uncut, _finite([*totals, *cancelling]), g])

        values = np.hstack(columns)
        reply = yield Exchange(values[: 1 + probe.precise].ravel(), conclude, probe.precise)
        if not reply[0]:
            return reply[1:]
        _, all_numbers, uncut, pooled, whole_g[shared] = np.split(
            reply, [*ends[:3], ends[2] + mine.size]
        )
        *totals, x_terms, uncancelled = _restored(pooled).tolist()
        found = evaluation_of(probe, all_numbers, _NOTHING, whole_g)
        # Each addition of double-doubles on the way to the root may be out by about ε² / 2.
        summing = len(self.job.peers) * EPSILON**2 / 2 * probe.precise
        return replace(
            found,
            resolution=summing * found.nu_norm,
            columns=ColumnTotals(*totals),
            cancellation=cancellation_of(uncut, x_terms, uncancelled),
            whole=False,
            terms=terms,  # a peer has only its own part of those on the shared columns
        )

    def _dual_parts(self, evaluation: Evaluation) -> Steps[DualParts]:
        """The penalty's part of the dual bound over all columns. It needs ‖ν‖, and so a sum."""
        system, mine = self.system, self.system.mine
        assert evaluation.terms is not None
        x, g, terms = evaluation.x[mine], evaluation.g[mine], evaluation.terms[mine]
        counted = replace(evaluation, x=x, g=g, terms=terms)
        parts = self.problem.on(mine).dual_parts(counted, self.scales.column_norms[mine])
        slots = yield from system.listed(_finite(np.ravel(parts)))
        divisors, conjugates = _restored(slots).reshape(-1, len(parts), 2).T
        pool = self.problem.penalty.pooled_dual_part
        return DualParts(*map(pool, divisors, conjugates))

    def _remember(self, tag: int, x: Vector, g: Vector) -> None:
        """Keep x and Aᵀν under this tag, and forget those whose multipliers have been forgotten.

        That is done before their sum, since the peers hear no reply to the last one of all.
        """
        for old in [each for each in self.points if self.evaluator.multipliers(each) is None]:
            del self.points[old]
        self.points[tag] = x, g


def _one(exchange: Exchange) -> Steps[Vector]:
    return (yield exchange)


def _kept(answer: q.Parts | None) -> q.Parts:
    if answer is None:
        raise FloatingPointError("the peers no longer keep those multipliers")
    return answer


def _in_double_double(values: Any) -> Dense:
    values = np.asarray(values, np.float64)
    return values if values.ndim == 2 else compensated.from_doubles(values)


def _finite(values: ArrayLike) -> Vector:
    """The values for a sum, with `_INFINITE` for infinity and for NaN, which both fail a proof."""
    return np.clip(
        np.nan_to_num(np.asarray(values, np.float64), nan=_INFINITE), -_INFINITE, _INFINITE
    )


def _restored(values: Vector) -> Vector:
    return np.where(np.abs(values) < _INFINITE, values, np.copysign(math.inf, values))
