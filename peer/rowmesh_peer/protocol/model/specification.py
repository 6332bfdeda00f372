"""What an analyst asks of the owners' tables, before anything is known of their values.

A *variable* is a column, or an expression in columns such as log(bmi). An *effect* is one item on
the right of a formula: a variable, or an *interaction* of several, such as sex:ward.
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.protocol.model.expressions import MAX_DEGREE, Expression, written


class Family(StrEnum):
    """The outcome's distribution. Its link is the identity, the logit or the logarithm."""

    GAUSSIAN = "gaussian"
    BINOMIAL = "binomial"
    POISSON = "poisson"


class Errors(StrEnum):
    """How standard errors are estimated."""

    CLASSICAL = "classical"
    ROBUST = "robust"
    GROUPED = "grouped"


@dataclass(frozen=True, kw_only=True)
class Specification:
    """All that a model may have beyond a linear fit of whole columns. By default it has nothing."""

    family: Family = Family.GAUSSIAN
    errors: Errors = Errors.CLASSICAL
    # A formula's effects, each as the names of its variables. Without one, each predictor is one.
    effects: tuple[tuple[str, ...], ...] | None = None
    derived: tuple[Expression, ...] = ()  # the variables that are no columns, known by their labels
    where: Expression | None = None  # the condition that the rows must meet
    # The names of columns, where "" is none.
    offset: str = ""
    exposure: str = ""
    row_weights: str = ""
    groups: str = ""

    def __post_init__(self) -> None:
        if self.exposure and self.family is not Family.POISSON:
            raise InputError(Option("exposure"), " is for ", Option("family", "poisson"))
        grouped = Option("errors", "grouped")
        if self.groups and self.errors is not Errors.GROUPED:
            raise InputError(Option("groups"), " is for ", grouped)
        if self.errors is Errors.GROUPED and not self.groups:
            raise InputError(grouped, " needs ", Option("groups"), ", the column that names them")
        if self.where is not None and not (self.where.is_condition and self.where.columns):
            raise InputError(Option("where"), " must be a condition on columns, such as age >= 65")
        if not all(each.columns for each in self.derived):
            raise InputError(Option("formula"), " has a variable that uses no column")
        if self.derived and self.effects is None:
            raise InputError("only a formula can have expressions")
        if any(not 0 < len(set(each)) == len(each) <= MAX_DEGREE for each in self.effects or ()):
            raise InputError(f"an interaction may have at most {MAX_DEGREE} different variables")

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        """The derived variables by name."""
        return {each.label: each for each in self.derived}

    @property
    def trees(self) -> tuple[Expression, ...]:
        """The derived variables, and any subgroup's condition."""
        return (*self.derived, *filter(None, [self.where]))

    def columns_of(self, variable: str) -> tuple[str, ...]:
        """The table's columns that a variable is made of."""
        return self.expressions[variable].columns if variable in self.expressions else (variable,)

    @property
    def interactions(self) -> list[tuple[str, ...]]:
        return [effect for effect in self.effects or () if len(effect) > 1]

    @property
    def shifts_outcome(self) -> bool:
        """Whether there is an offset that is simply taken from the outcome, as a linear one is."""
        return bool(self.offset) and self.family is Family.GAUSSIAN

    @property
    def beside(self) -> tuple[str, ...]:
        """The columns of numbers that enter the sums without being variables."""
        return tuple(filter(None, (self.offset, self.exposure, self.row_weights)))

    @property
    def settings(self) -> dict[str, str]:
        """What differs from the default, under the names of its options, without the formula."""
        named = ("family", "errors", "where", "offset", "exposure", "row_weights", "groups")
        given = {name: getattr(self, name) for name in named}
        return {name: str(value) for name, value in given.items() if value != getattr(PLAIN, name)}


PLAIN = Specification()


@dataclass(frozen=True)
class Selection:
    """The variables of a fit, the outcome first, and which of them are to be categories.

    For a cohort's table, which `describes` its columns, there is no outcome. If the table is
    divided `by` a column, that one comes first.
    """

    names: tuple[str, ...]
    categorical: tuple[str, ...] = ()
    complete_on: tuple[str, ...] = ()  # other columns, in which a row must have values too
    specification: Specification = PLAIN
    describes: bool = False
    by: str = ""

    def __post_init__(self) -> None:
        asked = self.specification
        in_effects = {name for effect in asked.effects or () for name in effect}
        is_whole = asked.effects is None or (self.names and in_effects == set(self.names[1:]))
        if not is_whole or not set(asked.expressions) <= set(self.names):
            raise InputError("the formula's effects are not those of its variables")
        for each in (asked.expressions[n] for n in self.categorical if n in asked.expressions):
            if not (each.is_condition or each.operation == "C"):
                raise InputError(Option("categorical"), f" takes columns, and not {each.label!r}")
        if self.describes and asked != Specification(where=asked.where):
            raise InputError("a cohort's table takes a subgroup, and no other option of a model")
        if self.by and not (self.describes and self.names[:1] == (self.by,)):
            raise InputError("only a cohort's table is divided by a column, which comes first")

    @property
    def summed(self) -> tuple[str, ...]:
        """The columns whose values enter the sums."""
        asked = self.specification
        columns = (column for name in self.names for column in asked.columns_of(name))
        return tuple(dict.fromkeys((*columns, *asked.beside)))

    @property
    def required(self) -> tuple[str, ...]:
        """The columns in which a row must have values, or be left out."""
        own = (self.by,) if self.describes else (*self.summed, self.specification.groups)
        return (*filter(None, own), *self.complete_on)

    @property
    def needed(self) -> tuple[str, ...]:
        """All the columns that are read."""
        where = self.specification.where
        return tuple(
            dict.fromkeys((*self.summed, *self.required, *(where.columns if where else ())))
        )

    @property
    def formula(self) -> str | None:
        """The formula, if there is one, with its effects written out, and without any - 1."""
        if (effects := self.specification.effects) is None:
            return None

        def spelled(name: str) -> str:
            if name in self.specification.expressions:
                return name
            is_category = name in self.categorical and name != self.names[0]
            return f"C({written(name)})" if is_category else written(name)

        right = " + ".join(":".join(map(spelled, effect)) for effect in effects)
        return f"{spelled(self.names[0])} ~ {right or 1}"

    @property
    def settings(self) -> dict[str, object]:
        """The selection as an audit log records it."""
        columns = {"names": self.names, "categorical": self.categorical}
        others = {"formula": self.formula, "describe": self.describes, "by": self.by}
        return {
            **columns,
            "complete_on": self.complete_on,
            **self.specification.settings,
            **{name: value for name, value in others.items() if value},
        }
