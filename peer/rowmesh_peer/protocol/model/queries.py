"""The questions that the root can put to all peers. Each is answered by a sum.

An answer is a tuple of flat arrays: first a few loose numbers, then any vectors. `sizes` gives
their lengths for n columns, and refuses a question that does not fit the job.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.limits import MAX_PEERS, MAX_WORKING_SET
from rowmesh_peer.protocol.model.regression import MAX_FOLDS

Parts = tuple[Vector, ...]

MOST_LOOSE_NUMBERS = 100_000


@dataclass(frozen=True)
class SignedKey:
    """A peer's X25519 key for one job, signed with its certificate's key."""

    peer: int
    key: bytes
    certificate: bytes
    signature: bytes


@dataclass(frozen=True)
class Keys:
    """Collect every peer's signed key."""

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0,)


@dataclass(frozen=True)
class Roster:
    """Check everyone's key, and agree on a secret with each."""

    keys: tuple[SignedKey, ...]

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0,)


@dataclass(frozen=True, eq=False)
class Totals:
    """The number of rows, and the sums of squares of A, of b, and if asked of each column.

    Peers that balance their rows first do so anew, with the columns in these `units`.
    """

    units: Vector | None = None
    with_columns: bool = False

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.units)
        return (9, n) if self.with_columns else (9,)


@dataclass(frozen=True, eq=False)
class ColumnSquares:
    """The diagonal of AᵀA; or the entries of some `columns`, as loose numbers of any size."""

    columns: Indices | None = None

    def sizes(self, n: int) -> tuple[int, ...]:
        if self.columns is None:
            return (0, n)
        _check_columns(n, self.columns, most=MOST_LOOSE_NUMBERS)
        return (self.columns.size,)


@dataclass(frozen=True)
class Survey:
    """Gossip's motion, Σ x_i, and how many peers hold each entry nonzero.

    Each peer keeps its multipliers as `tag`, and goes on with this `softness` of its equations.
    """

    tag: int
    softness: float = 1.0

    def sizes(self, n: int) -> tuple[int, ...]:
        return (4, n, n)


@dataclass(frozen=True, eq=False)
class GramBlock:
    """Inner products of `old` columns with `new` ones, and the upper triangle of new with new."""

    old: Indices
    new: Indices

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_columns(n, self.old, self.new)
        return (0, self.old.size * self.new.size, triangle(self.new.size))


@dataclass(frozen=True, eq=False)
class MixedGram:
    """The upper triangle of the Gram matrix of A[:, columns] T; `mix` is T's upper triangle."""

    columns: Indices
    mix: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_columns(n, self.columns)
        _check_length(triangle(self.columns.size), self.mix)
        return (0, self.mix.size)


@dataclass(frozen=True, eq=False)
class Product:
    """AᵀA v."""

    v: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.v)
        return (0, n)


class ProbeNumbers(NamedTuple):
    """The loose numbers of a probe's answer. S is the scale of the working rows."""

    residual_square: float  # ‖r‖²
    scaled_residual_square: float  # ‖S r‖²
    fitted_square: float  # ‖S A x‖²
    unmet_rows: float  # that fail the test by their own terms
    dual_objective: float = 0.0  # bᵀν
    nu_square: float = 0.0  # ‖ν / S‖²
    nu_distance_square: float = 0.0  # ‖S r − ν / S‖²
    dual_terms: float = 0.0  # |b|ᵀ|ν|
    g_terms: float = 0.0  # each peer's largest (|A|ᵀ|ν|)_j / w_j


@dataclass(frozen=True, eq=False)
class Probe:
    """The residual r of x, with Aᵀr; and, given a `tag`, Aᵀν for new multipliers of that name.

    They are ν = (the multipliers named `base`) + (r, if `with_residual`) + A u.
    """

    x: Vector
    u: Vector | None = None
    base: int = 0
    with_residual: bool = False
    tag: int = 0
    precise: bool = False  # in double-double arithmetic, and summed in fixed point
    retain: int = 0  # names older multipliers that the answer may still need

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.x, self.u)
        numbers = len(ProbeNumbers._fields)
        return (numbers, n, n) if self.tag else (numbers, n)


@dataclass(frozen=True, eq=False)
class RowCheck:
    """Whether x fails a single row. A peer where it does adds a random number, so one bit is told.

    Rows with b_k = 0, or all if `lenient`, are allowed the rounding of x in these `units`.
    """

    x: Vector
    units: Vector
    lenient: bool = False
    tol: float = 0.0  # if not the job's own, to measure by how much x fails

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.x, self.units)
        return (1,)


@dataclass(frozen=True)
class Terms:
    """bᵀν, |b|ᵀ|ν|, Aᵀν and |A|ᵀ|ν|, for the ν named `tag` without its entries below `cut`.

    The third number is the sum of those entries' squares. This is never asked under masks.
    """

    tag: int
    cut: float

    def sizes(self, n: int) -> tuple[int, ...]:
        return (3, n, n)


@dataclass(frozen=True, eq=False)
class CancellationCheck:
    """Whether Aᵀν = 0 holds by cancellation. Under masks it replaces Terms, and tells one bit.

    Each peer takes its own t = |A|ᵀ|ν|, without the entries of ν below `cut`. The check fails there
    if an entry of t is under its floor, or `weights`·t is under 1, yet not 0; or if
    |b|ᵀ|ν| + t·|x| exceeds a `most` that is not 0.
    """

    tag: int
    cut: float
    x: Vector
    floors: Vector
    weights: Vector
    most: float

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.x, self.floors, self.weights)
        return (1,)


@dataclass(frozen=True, eq=False)
class Eliminate:
    """One step of the elimination named `run`, given the root's `reply` to the step before.

    The answer counts the peers whose arithmetic broke down, and sums the squares of any multipliers
    that they keep as `run`. Then come the step's `size` values. Never under masks.
    """

    run: int
    step: int
    reply: Vector
    size: int

    def sizes(self, n: int) -> tuple[int, ...]:
        if self.size > longest_step(n):
            raise WireError("a step of an elimination is too long")
        return (2, self.size)


@dataclass(frozen=True, eq=False)
class Moments:
    """The number of rows; and for each column c of a fit's [X y], Σ (c − about) and its squares."""

    about: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n + 1, self.about)
        return (2 * n + 3,)


@dataclass(frozen=True, eq=False)
class Prepare:
    """From now on [A b] is [X y] − mean − rest over the rows diag(ridge), with A times `scale`."""

    mean: Vector
    rest: Vector
    scale: Vector
    ridge: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n + 1, self.mean, self.rest)
        _check_length(n, self.scale, self.ridge)
        return (0,)


@dataclass(frozen=True)
class FoldCounts:
    """For each term that is 0 or 1, its ones in each fold; and last, the rows of each fold."""

    folds: int

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0, (n + 1) * min(self.folds, MAX_FOLDS))


@dataclass(frozen=True, eq=False)
class FoldGram:
    """The upper triangle of the Gram matrix of [A b 1] / norms, for the rows of one fold."""

    fold: int
    norms: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n + 2, self.norms)
        return (0, triangle(n + 2))


FitQuestion = Moments | Prepare | FoldCounts | FoldGram
ProofQuestion = Probe | RowCheck | Terms | CancellationCheck
GramQuestion = GramBlock | MixedGram | Product
Question = Totals | ColumnSquares | Survey | GramQuestion | Eliminate | ProofQuestion | FitQuestion
Query = Keys | Roster | Question


def is_precise(query: Query) -> bool:
    """Whether the answer is in double-double, which is always summed in fixed point."""
    return isinstance(query, Probe) and query.precise


def units_of_answer(query: Query, units: Vector | None, vectors: int) -> list[Vector | float]:
    """The unit of each entry of each part in fixed point, given one for each column."""
    if units is None:
        return [1.0] * (1 + vectors)
    if isinstance(query, GramBlock):
        old, new = units[query.old], units[query.new]
        return [1.0, np.outer(old, new).ravel(), upper_triangle(np.outer(new, new))]
    return [1.0, *[units] * vectors]


def triangle(side: int) -> int:
    """The number of entries in the upper triangle of a square matrix, with its diagonal."""
    return side * (side + 1) // 2


def longest_step(n: int) -> int:
    """The most values that one step of an elimination on n columns may send.

    That is the root's matrix, the right-hand sides, and a few figures from each peer.
    """
    return 2 * triangle(min(n, MAX_WORKING_SET)) + 3 * n + 4 * MAX_PEERS


def upper_triangle(square: Dense) -> Vector:
    """The entries on and above the diagonal, row by row."""
    return np.asarray(square[~np.tri(len(square), k=-1, dtype=bool)])


def from_upper_triangle(values: Vector, side: int, *, symmetric: bool) -> Dense:
    """The square matrix with this `upper_triangle`, and below it the mirror image or zeros."""
    square, upper = np.zeros((side, side)), ~np.tri(side, k=-1, dtype=bool)
    square[upper] = values
    if symmetric:
        square.T[upper] = values
    return square


def _check_length(expected: int, *vectors: Vector | None) -> None:
    for vector in vectors:
        if vector is not None and vector.size != expected:
            raise WireError(f"a vector has length {vector.size}, not {expected}")


def _check_columns(n: int, *groups: Indices, most: int = MAX_WORKING_SET) -> None:
    if sum(group.size for group in groups) > most:
        raise WireError(f"a working set has more than {most:,} columns")
    if any(group.size and not 0 <= group.min() <= group.max() < n for group in groups):
        raise WireError("a working set names a column that does not exist")
