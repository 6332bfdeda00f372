"""The questions that the root can put to all peers. Each is answered by a sum.

Each peer answers for its own rows of A x = b, and r = b − A x. It keeps its own part of the
multipliers ν, under an integer *tag* that the root chooses. Under the method `private`, answers are
in fixed point and hidden by random *masks*, which cancel in the total. Where A x = b must hold,
peers may scale their rows by a diagonal S, and AᵀA and Aᵀr below are then those of S A and S b.

An answer is a tuple of flat arrays: first some scalars, the *loose numbers*, then any vectors. In
fixed point, loose numbers are exact at any size, but vectors need a bound. `sizes` gives the
arrays' lengths for n columns, and raises WireError for a question that does not fit the job.
"""

import hashlib
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.limits import MAX_PEERS, MAX_WORKING_SET
from rowmesh_peer.numerics.evaluation import RowTotals
from rowmesh_peer.protocol.model.cohort import MAX_CELLS

Parts = tuple[Vector, ...]

# The most columns that one `ColumnSquares` may name, since a loose number is long in fixed point.
MOST_LOOSE_NUMBERS = 100_000
# The length of the X25519 key with which a peer's answer to `Keys` begins.
KEY_BYTES = 32


@dataclass(frozen=True)
class Statement:
    """Data that a peer has signed with its certificate's key, for every other peer to check."""

    peer: int
    data: bytes
    certificate: bytes
    signature: bytes


@dataclass(frozen=True)
class Keys:
    """Collect every peer's statement of its X25519 key and, in a fit, of its `Declaration`."""

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0,)


@dataclass(frozen=True)
class Roster:
    """Check everyone's key, and agree on a secret with each."""

    statements: tuple[Statement, ...]

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0,)


@dataclass(frozen=True)
class Census:
    """Collect every peer's statement of its masked counts of a regression's levels."""

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0,)


@dataclass(frozen=True)
class Tally:
    """Check everyone's masked counts, add them up, and hold the totals to the owners' rules."""

    statements: tuple[Statement, ...]

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0,)


@dataclass(frozen=True, eq=False)
class Totals:
    """Nine counts and squared norms of A and b, and if asked each column's squared norm.

    `Party._totals` lists the nine. Where rows may be scaled, each peer first brings those of
    A diag(units) to a norm near 1, or those of A itself if `units` is None.

    If `kept` names an earlier elimination, a tenth number counts the peers that still have its
    factors, and whose A has not changed since.
    """

    units: Vector | None = None
    with_columns: bool = False
    kept: int = 0

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.units)
        numbers = 9 + bool(self.kept)
        return (numbers, n) if self.with_columns else (numbers,)


@dataclass(frozen=True, eq=False)
class ColumnSquares:
    """The diagonal of AᵀA; or the entries of some `columns`, as loose numbers of any size."""

    columns: Indices | None = None

    def sizes(self, n: int) -> tuple[int, ...]:
        if self.columns is None:
            return (0, n)
        _check_columns(n, self.columns, most=MOST_LOOSE_NUMBERS)
        return (self.columns.size,)


@dataclass(frozen=True, eq=False)
class Sketch:
    """Aᵀz, where each peer draws its own part of z from the normal distribution, afresh.

    The total is normal with the covariance AᵀA, and depends on nothing else. Its squares estimate
    the columns' squared norms, which an operator cannot tell.
    """

    number: int  # tells a new sketch from a question that is only repeated
    columns: Indices | None = None  # if only these entries are wanted, as loose numbers of any size

    def sizes(self, n: int) -> tuple[int, ...]:
        return ColumnSquares(self.columns).sizes(n)


@dataclass(frozen=True)
class Survey:
    """The four figures of gossip's `Motion`, Σ x_i, and how many peers have each entry *loose*.

    That is off its bounds if they are a box, and otherwise nonzero.
    x_i is peer i's estimate. Each peer keeps its multipliers as `tag`. From then on, rows that need
    not hold exactly cost ‖r‖² / 2ε in gossip, where ε is the `softness`.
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
    """The loose numbers of a probe's answer. S is the diagonal scale that peers give their rows."""

    residual_square: float  # ‖r‖²
    scaled_residual_square: float  # ‖S r‖²
    fitted_square: float  # ‖S A x‖²
    unmet_rows: float  # how many have |r_k| > tol (|a_k|·|x| + |b_k|); 0 under `private`
    dual_objective: float = 0.0  # bᵀν
    nu_square: float = 0.0  # ‖ν / S‖²
    nu_distance_square: float = 0.0  # ‖S r − ν / S‖²
    dual_terms: float = 0.0  # |b|ᵀ|ν|
    g_terms: float = 0.0  # each peer's bound on (|A|ᵀ|ν|)_j / w_j, for the penalty's weights w


@dataclass(frozen=True, eq=False)
class Probe:
    """The residual r of x, with Aᵀr; and, given a `tag`, Aᵀν for new multipliers of that name.

    They are ν = (the multipliers named `base`) + (r, if `with_residual`) + A u, with the first
    two terms multiplied by the two `gains`.

    Under a loss on single rows, the loose numbers go on with its `RowTotals`, and ν is kept within
    its limits. See `Evaluator.probe` for how, and for the `cut`, which is never allowed under
    masks.
    """

    x: Vector
    u: Vector | None = None
    base: int = 0
    with_residual: bool = False
    tag: int = 0
    precise: bool = False  # in double-double arithmetic, and summed in fixed point
    retain: int = 0  # the tag of an older ν that the peers must not forget yet
    by_row: bool = False  # whether the loss is one on single rows
    cut: float = 0.0
    gains: tuple[float, float] = (1.0, 1.0)

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.x, self.u)
        numbers = len(ProbeNumbers._fields) + self.by_row * len(RowTotals._fields)
        return (numbers, n, n) if self.tag else (numbers, n)


@dataclass(frozen=True, eq=False)
class RowCheck:
    """Whether some row fails the test |r_k| ≤ tol (|a_k|·|x| + |b_k|).

    A peer with such a row adds a random positive number, so the total tells only that one bit. Rows
    with b_k = 0, or all if `lenient`, are also allowed what rounding x can leave: about 4e-16
    ‖a_k‖‖x‖, measured as given or with the columns in these `units`, whichever is less.
    """

    x: Vector
    units: Vector
    lenient: bool = False
    tol: float = 0.0  # 0 means the job's own

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.x, self.units)
        return (1,)


@dataclass(frozen=True)
class Terms:
    """Measure the ν named `tag` without its entries smaller than `cut`. Never asked under masks.

    The answer is [bᵀν, |b|ᵀ|ν|, the sum of squares left out], then Aᵀν, then |A|ᵀ|ν|.
    """

    tag: int
    cut: float

    def sizes(self, n: int) -> tuple[int, ...]:
        return (3, n, n)


@dataclass(frozen=True, eq=False)
class CancellationCheck:
    """Whether Aᵀν is tiny beside |A|ᵀ|ν|. Under masks it replaces Terms, and tells one bit.

    Each peer takes its own t = |A|ᵀ|ν|, without the entries of ν below `cut`. The check fails there
    if some 0 < t_j < floors_j, if 0 < weights·t < 1, or if 0 < most < |b|ᵀ|ν| + t·|x|.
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

    The answer counts the peers whose arithmetic broke down. Then come the step's `size` values. If
    they are `doubled`, their second half holds the rounding errors of the first, and they are added
    up in double-double. Never under masks.
    """

    run: int
    step: int
    reply: Vector
    size: int
    doubled: bool = False

    def sizes(self, n: int) -> tuple[int, ...]:
        if self.size > longest_step(n) or (self.doubled and self.size % 2):
            raise WireError("a step of an elimination has an impossible length")
        return (1, self.size)


@dataclass(frozen=True)
class Gather:
    """Each peer's own entries of the x that an elimination has measured under this `tag`.

    Then comes a 1 for each of its own columns that is *marked*: that A leaves undetermined, or
    whose bound takes part in a contradiction. An owner that keeps its columns local gives zeros for
    both, and as the one loose number how many are marked.
    """

    tag: int
    nu_norm: float = 0.0  # of the multipliers, against which a bound's part is measured

    def sizes(self, n: int) -> tuple[int, ...]:
        return (1, n, n)


@dataclass(frozen=True, eq=False)
class Moments:
    """The number of rows; and Σ (c − about) and Σ (c − about)² for each column c of [X y].

    X and y are a regression's design matrix and outcome. With row weights, each sum is weighted.
    """

    about: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n + 1, self.about)
        return (2 * n + 3,)


@dataclass(frozen=True, eq=False)
class Prepare:
    """Replace a regression's rows: [A b] becomes its design and outcome [X y], centred.

    `mean` and then `rest`, the rounding error in that mean, are subtracted from each column. The
    root appends the rows diag(ridge), with zeros in b. Last, A's columns are multiplied by `scale`.
    """

    mean: Vector
    rest: Vector
    scale: Vector
    ridge: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n + 1, self.mean, self.rest)
        _check_length(n, self.scale, self.ridge)
        return (0,)


@dataclass(frozen=True, eq=False)
class FoldGram:
    """The upper triangle of the Gram matrix of [A b 1] / norms, for the rows of one fold."""

    fold: int
    norms: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n + 2, self.norms)
        return (0, triangle(n + 2))


@dataclass(frozen=True)
class Constants:
    """The totals of a regression that do not depend on its coefficients. `Fixed` lists them."""

    def sizes(self, n: int) -> tuple[int, ...]:
        return (len(Fixed._fields),)


class Fixed(NamedTuple):
    """The answer to `Constants`. w is a row's weight."""

    saturated: float = 0.0  # the log-likelihood of a perfect fit; in a linear model, ½ Σ log w
    reciprocal: float = 0.0  # Σ 1 / w, or 0 without weights
    offset: float = 0.0  # Σ w · offset
    groups: float = 0.0  # how many there are


@dataclass(frozen=True, eq=False)
class Step:
    """Evaluate a regression at the linear predictor η = (X − mean) coef + offset.

    The three queries below are then about that η. The answer here is 2^i from each peer i that
    would refuse them, so that the root can try a shorter step instead.
    """

    coef: Vector
    mean: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.coef, self.mean)
        return (1,)


@dataclass(frozen=True)
class Deviance:
    """The deviance, Σ w v and Σ w r², for the rows' weights w, variances v and residuals r."""

    def sizes(self, n: int) -> tuple[int, ...]:
        return (3,)


@dataclass(frozen=True, eq=False)
class Information:
    """The score Σ w r z, and the upper triangle of the information Σ w v z zᵀ.

    z is a row of X − mean, times `scale`. Unless `mix` is empty, it is a square matrix T, row by
    row. The information is then that of the rows z T, and is as accurate as a QR factorisation.
    """

    scale: Vector
    mix: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        _check_length(n, self.scale)
        _check_length(n * n * bool(self.mix.size), self.mix)
        return (0, n, triangle(n))


@dataclass(frozen=True, eq=False)
class Scores:
    """The upper triangle of Σ s sᵀ, where s is the score w r z of a row, or its sum in a group.

    `scale` and `mix` are as for `Information`.
    """

    scale: Vector
    mix: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0, Information(self.scale, self.mix).sizes(n)[-1])


@dataclass(frozen=True)
class CellCounts:
    """The counts of a cohort's table, of which there are `size`, line by line."""

    size: int

    def sizes(self, n: int) -> tuple[int, ...]:
        return (0, min(self.size, MAX_CELLS))


@dataclass(frozen=True, eq=False)
class CellMoments:
    """For each mean in a cohort's table: Σ (c − about), Σ (c − about)², and who withholds it.

    The last is above 0 if some owner has too few of the values c, and has added none of them.
    """

    about: Vector

    def sizes(self, n: int) -> tuple[int, ...]:
        return (3 * min(self.about.size, 2 * MAX_CELLS),)


LikelihoodQuestion = Constants | Step | Deviance | Information | Scores
CohortQuestion = CellCounts | CellMoments
FitQuestion = Moments | Prepare | FoldGram | LikelihoodQuestion | CohortQuestion
ClosingBit = RowCheck | CancellationCheck
ProofQuestion = Probe | Terms | Gather | ClosingBit
GramQuestion = ColumnSquares | Sketch | GramBlock | MixedGram | Product
Question = Totals | Survey | GramQuestion | Eliminate | ProofQuestion | FitQuestion
# These pass statements around, and have no numbers to add up on the way.
Exchange = Keys | Roster | Census | Tally
Query = Exchange | Question


def digest(query: Query, *settings: object) -> bytes:
    """SHA-256 of a query and of further arrays or numbers. The wire does not change it."""
    hashed = hashlib.sha256()

    def add(value: object) -> None:
        if isinstance(value, np.ndarray):
            hashed.update(f"array {value.size}:".encode())
            hashed.update((value + 0.0).astype("<f8", copy=False).data)  # −0 is sent as 0
        elif isinstance(value, Integral | np.bool_):
            hashed.update(f"{int(value)},".encode())
        elif isinstance(value, float | np.floating):
            hashed.update(f"{int(value) if value.is_integer() else float(value)},".encode())
        elif isinstance(value, tuple | Statement):
            parts = value if isinstance(value, tuple) else (value.peer, value.data)
            hashed.update(f"tuple {len(parts)}:".encode())
            for part in parts:
                add(part)
        else:
            hashed.update(f"{value!r},".encode())

    add((type(query).__name__, *vars(query).values(), *settings))
    return hashed.digest()


def is_precise(query: Query) -> bool:
    """Whether the answer is in double-double, which is always summed in fixed point."""
    return isinstance(query, Probe) and query.precise


def needs_entries(query: Query) -> bool:
    """Whether the answer takes the entries of A, and not only its products."""
    with_columns = isinstance(query, Totals) and query.with_columns
    return with_columns or is_precise(query) or isinstance(query, ColumnSquares | Eliminate)


def units_of_answer(query: Query, units: Vector | None, vectors: int) -> list[Vector | float]:
    """The fixed-point units of an answer's loose numbers, and then of each of its `vectors`.

    `units` has one for each column, or is None if all are 1. An entry of a Gram matrix has the
    product of its two columns' units.
    """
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

    It allows a triangle from each peer, up to two of the largest dense Schur complement; eight
    vectors over the columns; and forty figures from each peer. It only serves to refuse a message
    that is far too long.
    """
    return min(MAX_PEERS * triangle(n), 2 * triangle(MAX_WORKING_SET)) + 8 * n + 40 * MAX_PEERS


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
