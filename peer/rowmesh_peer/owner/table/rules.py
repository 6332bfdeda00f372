"""An owner's limits on the fits that its table takes part in. Each refusal names its rule."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import matching, quote
from rowmesh_peer.files.records.table import Table
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.model.specification import Errors, Family, Selection

# A column with more levels than this share of its rows is an identifier, and not a category.
NEARLY_EVERY = 0.75
# A small owner's part of a true category may look like that too, but it has no more than this.
FEW_LEVELS = 20
# What an owner may allow beyond linear models of whole columns, in the words of --allow.
ALLOWANCES = ("binomial", "poisson", "formula", "where", "weights", "errors", "describe")
# These let an analyst choose freely which rows a sum is about.
NEEDING_A_LEAST_DIFFERENCE = ("where", "describe")


def allowances_for(selection: Selection) -> list[str]:
    asked = selection.specification
    needs = {
        "binomial": asked.family is Family.BINOMIAL,
        "poisson": asked.family is Family.POISSON,
        # A linear model's offset makes a new outcome, as I(y - offset) does.
        "formula": asked.effects is not None or asked.shifts_outcome,
        "where": asked.where is not None,
        "weights": bool(asked.row_weights),
        "errors": asked.errors is not Errors.CLASSICAL,
        "describe": selection.describes,
    }
    return [word for word in ALLOWANCES if needs[word]]


@dataclass(frozen=True)
class Rules:
    """Each check raises InputError, whose message holds no value or count from the data.

    By default nothing is refused.
    """

    columns: tuple[str, ...] | None = None
    min_rows: int = 1
    min_level_rows: int = 1
    pooled_levels: bool = False  # whether `min_level_rows` counts the rows of all owners together
    min_difference: int = 1  # `groups` applies this one
    allowed: frozenset[str] | None = None  # some of ALLOWANCES, or None for anything at all

    def allows(self, word: str) -> bool:
        return self.allowed is None or word in self.allowed

    def check_allowed(self, words: Sequence[str], why: str = "") -> None:
        """Refuse what the owner has not opted in to. A job that its plan lists is not checked."""
        if self.allowed is None:
            return
        if lacking := [word for word in words if word not in self.allowed]:
            raise InputError(
                f"{why}its owner has not given --allow {','.join(lacking)}: ask for that, or for "
                "approval in its --plan"
            )
        for word in set(words).intersection(NEEDING_A_LEAST_DIFFERENCE):
            if self.min_difference == 1:
                raise InputError(f"{why}its --allow {word} needs --min-difference, or a --plan")

    def check_expressions(self, selection: Selection, table: Table) -> None:
        """Refuse an expression that could be aimed at one record. Only a plan can approve it."""
        for each in selection.specification.trees if self.allowed is not None else ():
            if each.can_aim or any(
                (table.column(n).values < 0).any() for n in each.shifted_columns
            ):
                raise InputError(
                    f"{quote(str(each))} could be aimed at a single record, as a function of a "
                    "difference or of negative values can, or a very large constant; only its "
                    "--plan can allow it"
                )

    def check_columns(self, names: Iterable[str]) -> None:
        for name in names:
            if self.columns is not None and matching(name, self.columns) is None:
                raise InputError(f"its rule --allow-columns leaves out the column {quote(name)}")

    def check_rows(self, rows: int, *, in_subgroup: bool = False) -> None:
        """A fit must use at least `min_rows` rows, or none: an owner without rows risks nothing."""
        if 0 < rows < self.min_rows:
            advice = "widen the subgroup, or " * in_subgroup
            raise InputError(
                f"its rule --min-rows {self.min_rows} is not met: fewer of its rows are "
                f"{'in the subgroup and ' * in_subgroup}complete in these columns; {advice}leave "
                "out a column with many missing values"
            )

    def check_levels(self, name: str, counts: Indices, *, of_words: bool) -> None:
        """Each level of a category must have at least `min_level_rows` rows.

        Under `pooled_levels` the peers count them together later, but the levels' names are told
        first. So rare ones pass only in what is plainly a category, and no list of measurements.
        """
        if counts.min(initial=self.min_level_rows) >= self.min_level_rows:
            return
        if not self.pooled_levels:
            raise self._rare(f"a level of {quote(name)} has fewer rows")
        if counts.size > NEARLY_EVERY * counts.sum() or (counts.size > FEW_LEVELS and not of_words):
            raise self._rare(f"{quote(name)} has rare levels, and too many to name for pooling")

    def check_numbers(self, name: str, values: Vector) -> None:
        """Refuse a column in which fewer than `min_level_rows` rows differ from a common value.

        It would single those rows out, as a rare level does. If there is such a common value, it is
        the median of the first 2 `min_level_rows` + 1 rows.
        """
        least = self.min_level_rows
        if least > 1 and values.size and not self.pooled_levels:
            head = np.sort(values[: 2 * least + 1])
            if 0 < np.count_nonzero(values != head[head.size // 2]) < least:
                raise self._rare(f"in {quote(name)} fewer rows differ from all the others")

    def check_folds(self, model: Model) -> None:
        """All peers hold the folds to the job's limits, so those must be as strict as ours."""
        lax = model.min_rows < self.min_rows or model.min_level_rows < self.min_level_rows
        if model.folds and lax:
            raise InputError("the job's folds are not held to its --min-rows and --min-level-rows")

    def unmet(self, what: str) -> InputError:
        return InputError(f"its rule --min-level-rows {self.min_level_rows} is not met: {what}")

    def _rare(self, what: str) -> InputError:
        pooling = " or to give --pooled-levels" * (not self.pooled_levels)
        return self.unmet(
            f"{what}; leave the column out, or ask its owner to merge rare values{pooling}"
        )


# The defaults of `rowmesh peer --table`.
CAUTIOUS = Rules(min_rows=10, min_level_rows=3, allowed=frozenset())
