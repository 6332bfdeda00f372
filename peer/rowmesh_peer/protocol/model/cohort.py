"""What a cohort's table adds to a job and to its verdict.

The table has a *stratum* for each level of the column that it is divided `by`. An owner does not
name a level in which it has few rows, so the strata and every category end with one more entry: for
the *unnamed* levels, which no owner has named. A *line* holds one count for each stratum.
"""

from dataclasses import dataclass
from functools import cached_property

from rowmesh_peer.arrays import Dense
from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.expressions import Expression
from rowmesh_peer.protocol.model.specification import Selection, Specification

MAX_CELLS = 30_000


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """The columns to describe. The counts mean what those of a `Model` do.

    A peer's A has two columns for each variable: first all their values, with a category's as the
    places of its levels, and then a 1 for each value that is not missing. b is each row's stratum.
    """

    variables: tuple[Variable, ...]
    by: Variable | None = None
    where: Expression | None = None
    complete_on: tuple[str, ...] = ()
    rows: int
    dropped: int = 0
    holders: int
    min_level_rows: int = 1  # a count is withheld if it is below this, and not 0

    def __post_init__(self) -> None:
        if not self.variables or self.rows < 1:
            raise InputError("there is nothing to describe: give ", Option("columns"))
        if self.by is not None and self.by.role is not Role.CATEGORY:
            raise InputError(
                Option("by"), " needs a category, and this column has a level for nearly every row"
            )
        if (cells := self.line_count * self.strata) > MAX_CELLS:
            raise InputError(
                f"the table would have {cells:,} cells, over the limit of {MAX_CELLS:,}: choose "
                "fewer ",
                Option("columns"),
            )

    @property
    def all_variables(self) -> tuple[Variable, ...]:
        """`by`, if there is one, and then the variables that are described."""
        return (*filter(None, [self.by]), *self.variables)

    @cached_property
    def selection(self) -> Selection:
        every = self.all_variables
        return Selection(
            tuple(each.name for each in every),
            tuple(each.name for each in every if each.role is Role.CATEGORY),
            self.complete_on,
            Specification(where=self.where),
            describes=True,
            by=self.by.name if self.by else "",
        )

    @property
    def level_count(self) -> int:
        """How many levels of categories the table names, with those of `by`."""
        return self.strata - 1 + sum(len(each.levels) for each in self.variables)

    @property
    def width(self) -> int:
        return 2 * len(self.variables)

    @property
    def strata(self) -> int:
        return 1 + (len(self.by.levels) if self.by else 0)

    @cached_property
    def lines(self) -> list[range]:
        """Each variable's lines: for its values that are not missing, and then for any levels.

        They come after line 0, which counts the rows.
        """
        lines = [range(1)]
        for each in self.variables:
            levels = each.level_count + (each.role is Role.CATEGORY)
            lines.append(range(lines[-1].stop, lines[-1].stop + 1 + levels))
        return lines[1:]

    @property
    def line_count(self) -> int:
        return self.lines[-1].stop

    @property
    def averaged(self) -> list[int]:
        """The places of the variables that have a mean, and no levels to give it."""
        measured = Role.NUMBERS, Role.DATES, Role.DURATIONS
        return [place for place, each in enumerate(self.variables) if each.role in measured]


@dataclass(frozen=True, eq=False)
class Cells:
    """The table's figures, with a column for each stratum and a last one for all rows together.

    NaN is a figure that is withheld, or that has too few values to exist.
    """

    counts: Dense  # a row for each line
    means: Dense  # a row for each variable that is `averaged`
    deviations: Dense  # likewise, with the divisor n − 1
