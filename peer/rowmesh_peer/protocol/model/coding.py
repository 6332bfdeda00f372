"""How a model's variables and effects become *terms*, which are the columns of its design matrix.

A category has an indicator for each level but the first, its *reference*, wherever simpler effects
of the model already stand for that level. Elsewhere it is coded in *full*. The choice is that of
statsmodels, so the terms are independent unless the data make them collinear.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations, product


class Role(StrEnum):
    """How a column enters the model."""

    NUMBERS = "numbers"
    BINARY = "zeros and ones"
    DATES = "dates"
    DURATIONS = "durations"
    CATEGORY = "categories"
    LABELS = "labels"  # such as names, of which a cohort's table gives only the count


@dataclass(frozen=True)
class Variable:
    """A column or an expression, by its name. A category's first level is the reference."""

    name: str
    role: Role
    levels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # on how it was read; each ends a sentence about the column

    @property
    def level_count(self) -> int:
        """How many levels it has, if it is a category or holds zeros and ones; otherwise 0."""
        return 2 if self.role is Role.BINARY else len(self.levels)


@dataclass(frozen=True)
class Block:
    """The terms that are all products of one term of each variable. The first varies fastest.

    So a row of the design matrix has at most one nonzero in each block.
    """

    effect: str  # the name of the effect that it belongs to
    variables: tuple[Variable, ...]
    full: frozenset[str] = frozenset()  # the categories whose reference has a term too

    def first_level(self, category: Variable) -> int:
        """The place of the first level that has a term."""
        return int(category.name not in self.full)

    def terms_of(self, variable: Variable) -> list[str]:
        if variable.role is not Role.CATEGORY:
            return [variable.name]
        return [
            f"{variable.name}[{level}]" for level in variable.levels[self.first_level(variable) :]
        ]

    @property
    def size(self) -> int:
        return math.prod(len(self.terms_of(each)) for each in self.variables)

    @property
    def terms(self) -> Iterator[str]:
        backwards = product(*map(self.terms_of, reversed(self.variables)))
        return (":".join(reversed(names)) for names in backwards)


# A part of an effect: some of its categories, each with whether it is coded in full.
_Part = dict[str, bool]


def _joined(parts: list[_Part]) -> list[_Part]:
    """Join each part to a later one that has one more category, which is then coded in full.

    For example, the terms of `a` and of `a:b` span the same as those of `a:b` with all levels of b.
    """
    for (short, shorter), (long, longer) in combinations(enumerate(parts), 2):
        if len(longer) == len(shorter) + 1 and shorter.items() <= longer.items():
            whole = {name: shorter.get(name, True) for name in longer}
            return _joined([whole if i == long else p for i, p in enumerate(parts) if i != short])
    return parts


def blocks_of(effects: Iterable[Sequence[Variable]], *, intercept: bool) -> Iterator[Block]:
    """The blocks of these effects, of which the simpler ones must come first.

    An effect spans one part for each subset of its categories. It gets those that no earlier effect
    with the same numbers has.
    """
    spanned: set[frozenset[str]] = {frozenset()} if intercept else set()
    for effect in effects:
        categories = [each.name for each in effect if each.role is Role.CATEGORY]
        numbers = frozenset(each.name for each in effect if each.role is not Role.CATEGORY)
        sizes = range(len(categories) + 1)
        subsets = (subset for size in sizes for subset in combinations(categories, size))
        new = [subset for subset in subsets if numbers.union(subset) not in spanned]
        spanned.update(numbers.union(subset) for subset in new)
        for part in _joined([dict.fromkeys(subset, False) for subset in new]):
            yield Block(
                ":".join(each.name for each in effect),
                tuple(each for each in effect if each.name in numbers or each.name in part),
                frozenset(name for name, full in part.items() if full),
            )
