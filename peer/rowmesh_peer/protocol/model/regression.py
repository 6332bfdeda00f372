"""What a regression, or *fit*, adds to a job and to its verdict.

A *term* is a column of the design matrix X. An *owner* is a peer with a table of records, and may
set rules on how few of them a statistic can rest on. A *fold* is a part of the rows in
cross-validation.
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.protocol.model.coding import Block, Role, Variable, blocks_of
from rowmesh_peer.protocol.model.specification import (
    PLAIN,
    Errors,
    Family,
    Selection,
    Specification,
)

# The root factors a dense Gram matrix of this side, whose masked triangle takes 72 MB to send.
MAX_TERMS = 3_000
MAX_FOLDS = 1_000
# The mean and the covariances of two rows give both away, and those of a few more nearly do.
SMALLEST_FOLD = 5
# How many values of α cross-validation tries.
PATH_LENGTH = 100
# The most coefficients at which the root evaluates a logistic or Poisson model. A fit takes about
# seven, and it takes about forty to be sure of separation.
MAX_STEPS = 60
# A larger model's covariance would take megabytes in every message and file that holds the result.
MAX_COVARIANCE_TERMS = 500


@dataclass(frozen=True)
class Tabulation:
    """What an owner tells of the selected columns. One without rows has no variables."""

    rows: int  # that are complete in these columns
    dropped: int  # rows left out for a missing value
    variables: tuple[Variable, ...]
    min_rows: int = 1  # the owner's rule on the fewest rows that a fit may use
    min_level_rows: int = 1  # and on the fewest in one level of a category
    # The columns without any value. For a fit, they are told only if no row is complete.
    empty: tuple[str, ...] = ()
    # The comparisons with a level in quotes that too few of its rows have for it to name it.
    unseen: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Model:
    """min ‖y − Xβ‖² / 2n + α Σ (ρ s_j |β_j| + ½ (1 − ρ) s_j² β_j²), where ρ is `l1_ratio`.

    s_j is 1, or the term's standard deviation if `standardize`. The intercept is not penalised.
    In another family, the deviance replaces ‖y − Xβ‖². With row weights, n is their sum.
    """

    outcome: Variable
    predictors: tuple[Variable, ...]
    complete_on: tuple[str, ...] = ()  # other columns, in which a row must have values too
    specification: Specification = PLAIN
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
        if self.specification.effects is not None and len({*self.used}) < len(self.used):
            raise InputError("the formula has a variable twice")
        count = self.intercept + sum(block.size for block in self.blocks)
        if not count:
            raise InputError(
                "the model has no terms: give ", Option("predictors"), ", or keep the intercept"
            )
        if count > MAX_TERMS:
            raise InputError(f"the model has {count:,} terms, over the limit of {MAX_TERMS:,}")
        if self.rows < 1 or any(each.role is Role.LABELS for each in self.variables):
            raise InputError("a model needs rows, and columns that are numbers or categories")
        self._check_outcome()
        check_penalty(self.alpha, self.l1_ratio, self.folds or None)
        check_inference(self.specification, penalised=self.penalised, folds=bool(self.folds))
        if self.folds and self.rows // self.folds < self.smallest_fold:
            raise self.small_fold(self.rows // self.folds)

    def _check_outcome(self) -> None:
        outcome = self.outcome
        if self.family is not Family.BINOMIAL and outcome.role is Role.CATEGORY:
            raise InputError(f"the outcome of a {self.family} model must be a number")
        if self.family is Family.BINOMIAL and outcome.level_count != 2:
            found = f"has {len(outcome.levels)} level{'s' * (len(outcome.levels) > 1)}"
            raise InputError(
                f"a binomial outcome holds 0 and 1, or two words, but {outcome.name!r} "
                f"{found if outcome.levels else 'holds other ' + outcome.role}: if it has two "
                "codes, name it in ",
                Option("categorical"),
                "; or say in a ",
                Option("formula"),
                " what the event is, as in I(grade > 0) ~ age",
            )

    @property
    def family(self) -> Family:
        return self.specification.family

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.outcome, *self.predictors)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The terms after the intercept. Without a formula, no reference level has a term."""
        if (effects := self.selection.specification.effects) is None:
            return tuple(Block(each.name, (each,)) for each in self.predictors)
        named = {each.name: each for each in self.predictors}
        in_order = ([named[name] for name in effect] for effect in sorted(effects, key=len))
        return tuple(blocks_of(in_order, intercept=self.intercept))

    @property
    def spans_constant(self) -> bool:
        """Whether there is an intercept, or a block of indicators that add up to one."""
        return self.intercept or any(len(b.full) == len(b.variables) for b in self.blocks)

    @cached_property
    def carried(self) -> tuple[int | str, ...]:
        """The columns that a peer's A has after the terms.

        A number is the place in `variables` of a predictor that stands only in interactions, whose
        own values the owners' rules still need. Then come "offset", "weights" and "groups".
        """
        alone = {block.variables[0].name for block in self.blocks if len(block.variables) == 1}
        asked = self.specification
        others = {
            "offset": (asked.offset or asked.exposure) and not asked.shifts_outcome,
            "weights": asked.row_weights,
            "groups": asked.groups,
        }
        return (
            *(place for place, each in enumerate(self.predictors, 1) if each.name not in alone),
            *(name for name, present in others.items() if present),
        )

    @property
    def width(self) -> int:
        """How many columns a peer's A has."""
        return len(self.terms) + len(self.carried)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of all terms, in the order of X's columns, with any intercept first.

        A name that is taken, as by a predictor called intercept, gets a number: intercept.1.
        """
        names = ["intercept"] * self.intercept
        names += (term for block in self.blocks for term in block.terms)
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
        """The names of the model's variables."""
        return tuple(variable.name for variable in self.variables)

    @property
    def selection(self) -> Selection:
        """The columns of a table that the model needs, and which of them are categories."""
        categories = (each.name for each in self.variables if each.role is Role.CATEGORY)
        return Selection(self.used, tuple(categories), self.complete_on, self.specification)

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

    def places(self) -> list[tuple[Block, slice]]:
        """Each block, with the slice of X's columns that holds its terms."""
        ends = np.cumsum([self.intercept, *(each.size for each in self.blocks)]).tolist()
        return [(each, slice(*ends[i : i + 2])) for i, each in enumerate(self.blocks)]

    def crossings(self) -> list[tuple[int, ...]]:
        """For each interaction of several variables with levels, their places in `variables`."""
        levelled = {each.name: i for i, each in enumerate(self.variables) if each.level_count}
        crossed = (
            tuple(levelled[name] for name in effect if name in levelled)
            for effect in self.specification.interactions
        )
        return list(dict.fromkeys(places for places in crossed if len(places) > 1))

    def joint_effects(self) -> dict[str, list[int]]:
        """The effects that have several terms, with the places of those."""
        effects: dict[str, list[int]] = {}
        for block, places in self.places():
            effects.setdefault(block.effect, []).extend(range(places.start, places.stop))
        return {effect: places for effect, places in effects.items() if len(places) > 1}

    def folds_of(self, owner: int, rows: int) -> Indices:
        return deal(self.folds, self.seed, owner, rows)

    def fold_sizes(self, owner: int, rows: int) -> Indices:
        """How many of an owner's `rows` the deal gives to each fold, whatever the shuffle."""
        share, spare = divmod(rows, self.folds)
        return share + ((np.arange(self.folds) - owner) % self.folds < spare)


def deal(folds: int, seed: int, owner: int, rows: int) -> Indices:
    """The fold of each of an owner's `rows`: a seeded shuffle, dealt evenly among the folds.

    The deal starts at the owner's number, so spare rows do not all go to the first folds.
    RandomState is the same in every NumPy.
    """
    order = np.random.RandomState([seed, owner]).permutation(rows).astype(np.int64)
    return (order + owner) % max(1, folds)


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


def check_inference(asked: Specification, *, penalised: bool, folds: bool) -> None:
    """Refuse what cannot go with a penalty or a bound, or with cross-validation."""
    if folds and asked.family is not Family.GAUSSIAN:
        raise InputError(Option("cv"), " is for linear models only: give ", Option("alpha"))
    if penalised and asked.errors is not Errors.CLASSICAL:
        raise InputError(
            "a penalised or non-negative fit has no standard errors, so it takes no ",
            Option("errors", asked.errors.value),
        )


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
    sigma: float | None = None  # a linear model's residual standard error, if it has any
    r2: float | None = None  # and its R², unless the total sum of squares is 0
    alpha: float = 0.0
    path: Path | None = None  # if cross-validation chose α
    deviance: float | None = None
    aic: float | None = None
    groups: int = 0  # how many there are, for grouped errors
    covariance: Dense | None = None
    # Wald's χ² for each of the model's `joint_effects`, or NaN if its covariance is singular.
    wald: Vector | None = None
