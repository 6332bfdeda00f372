"""What a regression, or *fit*, adds to a job and to its verdict.

A *term* is a column of the design matrix X. An *owner* is a peer with a table of records, and may
set rules on how few of them a statistic can rest on. A *fold* is a part of the rows in
cross-validation.
"""

import itertools
import math
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.errors import InputError, Option

# The root factors a dense Gram matrix of this side, whose masked triangle takes 72 MB to send.
MAX_TERMS = 3_000
MAX_FOLDS = 1_000
# The mean and the covariances of two rows give both away, and those of a few more nearly do.
SMALLEST_FOLD = 5
# How many values of α cross-validation tries.
PATH_LENGTH = 100


class Role(StrEnum):
    """How a column enters the model."""

    NUMBERS = "numbers"
    BINARY = "zeros and ones"
    DATES = "dates"
    DURATIONS = "durations"
    CATEGORY = "categories"


@dataclass(frozen=True)
class Variable:
    """A column by its name. A category's first level is the reference, and has no term."""

    name: str
    role: Role
    levels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # on how it was read; each ends a sentence about the column

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of its terms: one indicator for each level but the first, or else itself."""
        if self.role is Role.CATEGORY:
            return tuple(f"{self.name}[{level}]" for level in self.levels[1:])
        return (self.name,)


@dataclass(frozen=True)
class Selection:
    """The columns of a fit, the outcome first, and which of them are to be categories."""

    names: tuple[str, ...]
    categorical: tuple[str, ...] = ()
    complete_on: tuple[str, ...] = ()  # other columns, in which a row must have values too

    @property
    def needed(self) -> tuple[str, ...]:
        """All the columns that decide whether a row is used."""
        return self.names + self.complete_on


@dataclass(frozen=True)
class Tabulation:
    """What an owner tells of the selected columns. One without rows has no variables."""

    rows: int  # that are complete in these columns
    dropped: int  # rows left out for a missing value
    variables: tuple[Variable, ...]
    min_rows: int = 1  # the owner's rule on the fewest rows that a fit may use
    min_level_rows: int = 1  # and on the fewest in one level of a category
    empty: tuple[str, ...] = ()  # if no row is complete, the columns without any value


@dataclass(frozen=True, kw_only=True)
class Model:
    """min ‖y − Xβ‖² / 2n + α Σ (ρ s_j |β_j| + ½ (1 − ρ) s_j² β_j²), where ρ is `l1_ratio`.

    s_j is 1, or the term's standard deviation if `standardize`. The intercept is not penalised.
    """

    outcome: Variable
    predictors: tuple[Variable, ...]
    complete_on: tuple[str, ...] = ()  # other columns, in which a row must have values too
    intercept: bool = True
    alpha: float = 0.0
    l1_ratio: float = 1.0
    standardize: bool = False
    folds: int = 0  # if not 0, cross-validation on so many folds chooses α
    seed: int = 0  # of the shuffle that deals the rows into folds
    # The orchestrator counts the next three. Peers check `rows` and `holders` among themselves.
    rows: int  # of all owners together
    dropped: int = 0  # rows left out for a missing value
    holders: int  # owners that have rows in this fit
    # The strictest of the owners' rules, which every peer applies to each fold.
    min_rows: int = 1
    min_level_rows: int = 1
    # The words of --missing, for `predict`. They are not sent to peers.
    missing: tuple[str, ...] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        count = len(self.terms)
        if not count:
            raise InputError(
                "the model has no terms: give ", Option("predictors"), ", or keep the intercept"
            )
        if count > MAX_TERMS:
            raise InputError(f"the model has {count:,} terms, over the limit of {MAX_TERMS:,}")
        if self.outcome.role is Role.CATEGORY or self.rows < 1:
            raise InputError("a model needs rows, and an outcome that is a number")
        check_penalty(self.alpha, self.l1_ratio, self.folds or None)
        if self.folds and self.rows // self.folds < self.smallest_fold:
            raise self.small_fold(self.rows // self.folds)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of all terms, in the order of X's columns, with any intercept first.

        A name that is taken, as by a predictor called intercept, gets a number: intercept.1.
        """
        names = ["intercept"] * self.intercept
        names += (term for predictor in self.predictors for term in predictor.terms)
        taken, seen = set(names), set()
        for place, name in enumerate(names):
            if name in seen:
                numbered = (f"{name}.{number}" for number in itertools.count(1))
                names[place] = next(each for each in numbered if each not in taken)
                taken.add(names[place])
            seen.add(name)
        return tuple(names)

    @property
    def used(self) -> tuple[str, ...]:
        """The names of the table's columns that the model uses."""
        return tuple(variable.name for variable in (self.outcome, *self.predictors))

    @property
    def selection(self) -> Selection:
        """The columns of a table that the model needs, and which of them are categories."""
        categories = (each.name for each in self.predictors if each.role is Role.CATEGORY)
        return Selection(self.used, tuple(categories), self.complete_on)

    @property
    def penalised(self) -> bool:
        return bool(self.alpha or self.folds)

    @property
    def objective(self) -> str:
        """The objective that the peers solve. A ridge penalty needs none, since it becomes rows."""
        return "lasso" if self.penalised and self.l1_ratio else "least-squares"

    @property
    def smallest_fold(self) -> int:
        """The fewest rows that a fold may have.

        If any owner has set --min-rows, a fold needs that many, and two more than there are terms:
        with no more rows than terms, a fold's statistics tell whether a record is in it.
        """
        guarded = max(self.min_rows, len(self.terms) + 2) if self.min_rows > 1 else 0
        return max(SMALLEST_FOLD, guarded)

    def small_fold(self, rows: int) -> InputError:
        """The refusal of a fold that has only so many rows."""
        rule = ", by an owner's --min-rows" if self.smallest_fold > SMALLEST_FOLD else ""
        return InputError(
            Option("cv", self.folds),
            f" leaves a fold of {rows} row{'s' * (rows != 1)}, whose statistics could expose a "
            f"record; each fold needs {self.smallest_fold}{rule}: use fewer folds, or give ",
            Option("alpha"),
        )

    def places(self) -> list[tuple[Variable, slice]]:
        """Each predictor, with the slice of X's columns that holds its terms."""
        ends = np.cumsum([self.intercept, *(len(each.terms) for each in self.predictors)]).tolist()
        return [(each, slice(*ends[i : i + 2])) for i, each in enumerate(self.predictors)]

    def folds_of(self, owner: int, rows: int) -> Indices:
        """The fold of each of an owner's `rows`: a seeded shuffle, dealt evenly among the folds.

        The deal starts at the owner's number, so spare rows do not all go to the first folds.
        RandomState is the same in every NumPy.
        """
        order = np.random.RandomState([self.seed, owner]).permutation(rows).astype(np.int64)
        return (order + owner) % max(1, self.folds)

    def fold_sizes(self, owner: int, rows: int) -> Indices:
        """How many of an owner's `rows` the deal gives to each fold, whatever the shuffle."""
        share, spare = divmod(rows, self.folds)
        return share + ((np.arange(self.folds) - owner) % self.folds < spare)


def holds_only_zeros_and_ones(values: Vector) -> bool:
    """A look at the first few values spares most columns a look at them all."""
    return all(((part == 0) | (part == 1)).all() for part in (values[:9], values))


def check_penalty(alpha: float, l1_ratio: float, folds: int | None) -> None:
    """Refuse an α, an l1 ratio or a number of folds that is out of range. None is no folds."""
    if not 0 <= alpha < math.inf:
        raise InputError(Option("alpha"), f" must be 0 or more, not {alpha:g}")
    if not 0 <= l1_ratio <= 1:
        raise InputError(Option("l1_ratio"), f" must be from 0 to 1, not {l1_ratio:g}")
    if folds is not None and not 2 <= folds <= MAX_FOLDS:
        raise InputError(Option("cv"), f" takes 2 to {MAX_FOLDS} folds, not {folds}")


@dataclass(frozen=True, eq=False)
class Path:
    """Cross-validation: one entry, or one row, for each α, the largest first."""

    alphas: Vector
    errors: Vector  # the mean over the folds of each one's mean squared error
    stderr: Vector  # of that mean
    coef: Dense  # fitted on all rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """What a fit found, in the user's units."""

    coef: Vector
    stderr: Vector | None = None  # 0 for the collinear terms, which have none
    collinear: tuple[int, ...] = ()
    rank: int
    sigma: float | None  # the residual standard error; None with no degrees of freedom left
    r2: float | None  # R²; None if the total sum of squares is 0
    alpha: float = 0.0
    path: Path | None = None  # if cross-validation chose α
