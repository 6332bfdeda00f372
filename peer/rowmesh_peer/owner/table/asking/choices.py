"""A model or a cohort's table under the names of its options, as a command or a plan gives it."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, Strict

from rowmesh_peer.errors import InputError, Option, errors_about
from rowmesh_peer.files.common.names import listing, matching
from rowmesh_peer.owner.table.asking.expressions import read_expression
from rowmesh_peer.owner.table.asking.formulas import Formula, Others, read_formula
from rowmesh_peer.protocol.model.expressions import Expression
from rowmesh_peer.protocol.model.regression import check_inference, check_penalty
from rowmesh_peer.protocol.model.specification import Errors, Family, Selection, Specification

_Names = Annotated[tuple[str, ...], Strict(False)]  # TOML gives a list
_STRICT = ConfigDict(
    extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
)
# In an outline, this stands for the columns that only the tables can tell.
ALL_OTHERS = "(all others)"


def _condition(where: str | None) -> Expression | None:
    with errors_about(Option("where")):
        return None if where is None else read_expression(where)[0]


def _categories(named: Sequence[str], among: Collection[str], what: str) -> tuple[str, ...]:
    """The names of --categorical, as they are written `among` the variables."""
    found = {name: matching(name, among) for name in named}
    if (stray := [name for name in named if found[name] is None]) and ALL_OTHERS not in among:
        raise InputError(Option("categorical"), f" names {listing(stray)}, which is not {what}")
    return tuple(filter(None, found.values()))


def _repeated(names: Sequence[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


class ModelChoice(BaseModel):
    """Without `predictors` or a `formula`, a model takes all the other columns."""

    model_config = _STRICT

    outcome: str | None = None
    predictors: _Names | None = None
    formula: str | None = None
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian"
    where: str | None = None
    categorical: _Names = ()
    complete_on: _Names = ()
    no_intercept: bool = False
    offset: str = ""
    exposure: str = ""
    row_weights: str = ""
    errors: Literal["classical", "robust", "grouped"] = "classical"
    groups: str = ""
    alpha: float | None = None
    l1_ratio: float | None = None
    standardize: bool = False
    nonnegative: bool = False
    cv: int | None = None
    seed: int | None = Field(None, ge=0, lt=1 << 32)

    def outline(self) -> Selection:
        """The selection as far as it is known without the tables. Refuses what no table mends."""
        outcome, predictors, formula = map(Option, ("outcome", "predictors", "formula"))
        if self.formula is None and self.outcome is None:
            raise InputError("give ", outcome, ", the column that is to be explained, or ", formula)
        if self.formula is not None and (self.outcome, self.predictors) != (None, None):
            raise InputError(
                formula, " names the columns, so leave out ", outcome, " and ", predictors
            )
        if twice := _repeated((self.outcome or "", *(self.predictors or ()))):
            raise InputError(outcome, " and ", predictors, f" name {listing(twice)} more than once")
        check_penalty(self.alpha or 0.0, self.l1_ratio or 0.0, self.cv)
        if self.alpha is not None and self.cv is not None:
            alpha, cv = Option("alpha"), Option("cv")
            raise InputError(cv, " chooses alpha, so give either ", alpha, " or ", cv)
        selection = self.selection(lambda _: [ALL_OTHERS])
        penalised = bool(self.alpha or self.cv or self.nonnegative)
        check_inference(selection.specification, penalised=penalised, folds=bool(self.cv))
        return selection

    @cached_property
    def outlined_formula(self) -> Formula | None:
        """The formula, with one stand-in for the columns of any dot."""
        return self._read_formula(lambda _: [ALL_OTHERS])

    @property
    def intercept(self) -> bool:
        formula = self.outlined_formula
        return not self.no_intercept and (formula is None or formula.intercept)

    @property
    def settings(self) -> dict[str, object]:
        """All that is no part of a selection, with the defaults, and without what has no effect."""
        settings: dict[str, object] = {"no_intercept": not self.intercept}
        settings |= {"nonnegative": self.nonnegative, "alpha": self.alpha or 0.0, "cv": self.cv}
        if self.alpha or self.cv:
            settings["l1_ratio"] = 1.0 if self.l1_ratio is None else self.l1_ratio
            settings["standardize"] = self.standardize
        return settings | ({"seed": self.seed or 0} if self.cv else {})

    def _read_formula(self, others: Others) -> Formula | None:
        with errors_about(Option("formula")):
            return None if self.formula is None else read_formula(self.formula, others)

    def selection(self, others: Others) -> Selection:
        """`others` gives the columns of the tables, but for those that it is given."""
        beside = [*filter(None, (self.offset, self.exposure, self.row_weights, self.groups))]
        if formula := self._read_formula(lambda used: others([*used, *beside])):
            names = formula.outcome, *formula.predictors
        else:
            assert self.outcome is not None
            given = self.predictors
            names = self.outcome, *(others([self.outcome, *beside]) if given is None else given)
        asked = Specification(
            family=Family(self.family),
            errors=Errors(self.errors),
            effects=formula.effects if formula else None,
            derived=formula.derived if formula else (),
            where=_condition(self.where),
            **self.model_dump(include={"offset", "exposure", "row_weights", "groups"}),
        )
        may_have_levels = names if asked.family is Family.BINOMIAL else names[1:]
        categorical = _categories(self.categorical, may_have_levels, "a predictor")
        categorical += formula.categorical if formula else ()
        complete_on = (
            name for name in dict.fromkeys(self.complete_on) if not matching(name, names)
        )
        return Selection(names, categorical, tuple(complete_on), asked)


class CohortChoice(BaseModel):
    """Without `columns`, a cohort's table has them all."""

    model_config = _STRICT

    columns: _Names | None = None
    by: str = ""
    where: str | None = None
    categorical: _Names = ()
    complete_on: _Names = ()

    def outline(self) -> Selection:
        """The selection as far as it is known without the tables. Refuses what no table mends."""
        if twice := _repeated(self.columns or ()):
            raise InputError(Option("columns"), f" names {listing(twice)} more than once")
        return self.selection(lambda _: [ALL_OTHERS])

    def selection(self, others: Others) -> Selection:
        """`others` gives the columns of the tables, but for those that it is given."""
        by = (self.by,) * bool(self.by)
        columns = others(by) if self.columns is None else self.columns
        names = *by, *(name for name in columns if not matching(name, by))
        if names == by:
            raise InputError("there is nothing to describe: give ", Option("columns"))
        categorical = *by, *_categories(self.categorical, names, "described")
        asked = Specification(where=_condition(self.where))
        return Selection(names, categorical, self.complete_on, asked, describes=True, by=self.by)
