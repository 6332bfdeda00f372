"""From an interior point to exact zeros: solves that use only the columns that x needs."""

from dataclasses import dataclass, replace

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.sparse import crossover
from rowmesh_peer.protocol.elimination.exchange import Exchange, Steps
from rowmesh_peer.protocol.elimination.interior import Path
from rowmesh_peer.protocol.elimination.refinement import ROUNDING, Met, fit, meet
from rowmesh_peer.protocol.elimination.system import System

# An entry that adds less than this to A x, beside the largest terms of a row, is rounding.
_SPECK = 1e-14
# One that adds less than this is well within the rounding that the test of single rows allows.
_UNFELT = EPSILON / 64
# Changes of the support; and how many in a row may gain nothing, once an answer is proved.
_CHANGES, _PATIENCE = 12, 3
# A residual above this shows that the support is far from right, and not a few columns short.
_ASTRAY = 1e-6
# A column joins a fit if its slope passes its cost by this share of both.
_OVER = 1e-12
# Vectors of the null space that are found at once, and the solves that each one takes.
_FIRST_BATCH, _LARGEST_BATCH, _PROJECTIONS = 48, 128, 3
_BATCH_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False)
class Polish:
    x: Vector
    exact: bool  # whether it meets the equations to rounding
    fading: bool = False  # whether it did until it lost its specks, which were real entries then


def significant(system: System, met: Met, signs: Vector) -> Vector:
    """These signs, with 0 where the entry of x has the other one or is no more than rounding."""
    return np.where(met.x * signs * np.sqrt(system.squares) > _SPECK * met.largest, signs, 0.0)


def trimmed(system: System, met: Met) -> Vector:
    """x without the entries that are too small for any row to miss."""
    return np.where(np.abs(met.x) * np.sqrt(system.squares) > _UNFELT * met.largest, met.x, 0.0)


def exactly(
    system: System, x: Vector, signs: Vector, b: Vector, path: Path | None = None
) -> Steps[Polish | None]:
    """An x near the given one with A x = b, whose entries have these signs or are exactly 0.

    An interior point misses entries that are smaller than its own error. Given the `path`, the
    columns that explain the residual most cheaply join, as in the dual simplex method.
    """
    barred, errors = np.zeros(x.size, dtype=bool), []
    for _ in range(_CHANGES):
        system.factor(np.abs(signs) / system.squares, soft=False)
        met = yield from meet(system, np.where(signs, x, 0.0), b)
        if met.error > _ASTRAY:
            return None
        x, leaving = met.x, significant(system, met, signs) != signs
        errors.append(met.error)
        if system.proved and met.error > ROUNDING and not (path and _is_gaining(errors)):
            break
        if (yield from system.count(leaving)):
            signs, barred = np.where(leaving, 0.0, signs), barred | leaving
        elif met.error <= ROUNDING:
            return Polish(x, exact=True)
        elif (
            path is None
            or (entering := (yield from _entering(system, met, signs, barred, path))) is None
        ):
            break
        else:
            signs = signs + entering
    x = np.where(x * signs > 0, x, 0.0)
    if not system.proved:
        x = yield from _evened(system, replace(met, x=x), signs, b)
    return Polish(x, exact=False, fading=min(errors) <= ROUNDING)


def _is_gaining(errors: list[float]) -> bool:
    return len(errors) <= _PATIENCE or errors[-1] < max(errors[-_PATIENCE - 1 :]) / 2


def with_tails(system: System, x: Vector, b: Vector, nonnegative: bool) -> Steps[Vector]:
    """x with the least change that meets the equations, on whichever columns that takes.

    If the residual is tiny and in few rows, the change costs nothing and fades out around them.
    """
    if nonnegative:
        return (yield from best_fit(system, x, np.sign(x), 0 * x, nonnegative))[0]
    system.factor(1 / system.squares, soft=False)
    return trimmed(system, (yield from meet(system, x, b)))


def _evened(system: System, met: Met, signs: Vector, b: Vector) -> Steps[Vector]:
    """Move what is left of the residual to the rows that have the terms to bear it.

    Where x fades away, rows without terms ask for large moves instead, and x is left as it was.
    """
    x = met.x
    for _ in range(2):
        system.factor(x**2, soft=False)
        x = (yield from meet(system, x, b)).x
        x = x * np.abs(significant(system, replace(met, x=x), signs))
        r = b - system.times(x)
        left, size = yield from system.total(r @ r, b @ b)
        if not left <= _ASTRAY**2 * size:
            return met.x
    return x


def _entering(
    system: System, met: Met, signs: Vector, barred: Vector, path: Path
) -> Steps[Vector | None]:
    """The signs of the columns that should join, if any is clearly correlated with the residual."""
    g, _ = yield from system.transposed(met.residual / system.lengths)
    correlation = np.abs(g) / np.sqrt(system.squares)
    peaks = [np.max(correlation * w, initial=0) for w in (abs(signs), 1)]
    found = yield from system.exchange(peaks=peaks)
    clear = (correlation > max(3 * found.peaks[0], 1e-3 * found.peaks[1])) & (barred == 0)
    gains = clear * np.abs(g) / path.entry_costs(g)
    (best,) = (yield from system.exchange(peaks=[gains.max(initial=0.0)])).peaks
    return np.sign(g) * (gains >= best / 2) if best else None


def best_fit(
    system: System, x: Vector, signs: Vector, cost: Vector, nonnegative: bool
) -> Steps[tuple[Vector, Vector, bool]]:
    """The least ½‖b − A x‖² + Σ cost·|x|, from a guess at its signs (block principal pivoting).

    With it come its residual, and whether no other column would lower it.
    """
    (size,), norms = (yield from system.total(system.b @ system.b)), np.sqrt(system.squares)
    for _ in range(_CHANGES):
        system.factor(np.where(signs, np.inf, 0.0), soft=True)
        x, r = yield from fit(system, np.where(signs, x, 0.0), system.b, cost * signs)
        leaving = (signs != 0) & (x * signs * norms <= EPSILON * np.sqrt(size))
        g, totals = yield from system.transposed(r, [np.count_nonzero(leaving[system.mine]), r @ r])
        excess = (g if nonnegative else np.abs(g)) - cost
        wanted = (signs == 0) & (excess > _OVER * (cost + norms * np.sqrt(totals.sums[1])))
        if totals.sums[0]:
            signs = np.where(leaving, 0.0, signs)
        elif (yield from system.count(wanted)):
            signs = np.where(wanted, np.sign(g), signs)
        else:
            return x, r, True
    return np.where(signs, x, 0.0), r, False


def vertex(system: System, x: Vector, b: Vector, weights: Vector) -> Steps[Vector | None]:
    """Where the optimum is not unique, an equally good x with fewer nonzeros.

    Up to the size of the largest working set, its columns are independent. Beyond that, each peer's
    own are, which leaves at most as many nonzeros as rows and shared columns.
    """
    own, moved = slice(system.own), x.copy()
    moved[own] = crossover.vertex(system.a[:, own], x[own], weights[own])
    batch: int | None = _FIRST_BATCH
    while batch:
        moved, batch = yield from _across_peers(system, moved, weights, batch)
    found = yield from exactly(system, moved, np.sign(moved), b)
    return None if found is None else found.x


def _across_peers(
    system: System, x: Vector, weights: Vector, batch: int
) -> Steps[tuple[Vector, int | None]]:
    """Project a batch of random vectors on the null space of x's columns, for the root to follow.

    Gives the x that it comes to, and the size of the next batch if there may be more directions.
    """
    used, lengths = x != 0, np.sqrt(system.squares)
    places, count = yield from system.number(used)
    if count < 2 or min(count, system.height) > limits.MAX_WORKING_SET:
        return x, None
    # With each peer's own columns independent, every direction needs a shared one.
    batch = min(batch, 1 + int(np.count_nonzero(used[system.own :])))
    batch = min(batch, count // 2, 1 + _BATCH_ENTRIES // max(count, x.size - system.own))
    null = np.zeros((batch, x.size))
    null[:, used] = np.random.default_rng(count).standard_normal((batch, count))[:, places]
    null /= lengths
    system.factor(used / system.squares, soft=False)
    for _ in range(_PROJECTIONS):
        null -= (yield from system.solve(0 * null, system.times(null)))[0]

    def conclude(total: Vector) -> Vector:
        table = total.reshape(-1, count)
        moved, followed = crossover.follow(table[0], table[1], table[2:])
        return np.append(moved, followed)

    mine = np.arange(x.size)[system.mine][used[system.mine]]
    table = np.zeros((2 + batch, count))
    table[:, places[: mine.size]] = np.vstack([x * lengths, weights / lengths, null * lengths])[
        :, mine
    ]
    reply = yield Exchange(table.ravel(), conclude)
    moved = np.zeros(x.size)
    moved[used] = reply[places]
    return moved / lengths, min(4 * batch, _LARGEST_BATCH) if reply[-1] == batch else None
