"""The file of `rowmesh peer --plan`: the only models that an owner's table may be used for."""

import contextlib
import json
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import ValidationError

from rowmesh_peer.errors import InputError, Option, errors_about
from rowmesh_peer.files import atomic_write
from rowmesh_peer.files.common.names import listing, matching, printable
from rowmesh_peer.files.records.table import Kind, Table
from rowmesh_peer.owner.table.asking.choices import ALL_OTHERS, CohortChoice, ModelChoice
from rowmesh_peer.owner.table.evaluation import Mask
from rowmesh_peer.owner.table.records import Records
from rowmesh_peer.protocol.model.specification import Selection
from rowmesh_peer.trust.text import read_text

VERSION = 1

Choice = ModelChoice | CohortChoice
# The plan's lists of tables, each with what one of its entries is called, and is.
_LISTS: dict[str, tuple[str, type[Choice]]] = {
    "models": ("model", ModelChoice),
    "descriptions": ("description", CohortChoice),
}
_COLUMN_OPTIONS = ("offset", "exposure", "row_weights", "groups")


class _Canonical:
    """What two selections share if they are the same on a table, whatever their order and case."""

    def __init__(self, selection: Selection, table: Table) -> None:
        self._table, asked = table, selection.specification
        variables = {name: self._own(name) for name in selection.names}
        variables |= {name: e.renamed(self._own).label for name, e in asked.expressions.items()}
        first, *others = variables.values()
        effects = zip(selection.names[1:]) if asked.effects is None else asked.effects
        categorical = {self._own(n) for n in selection.categorical if n not in asked.expressions}
        where = asked.where and asked.where.renamed(self._own)
        required = {*map(self._own, replace(selection, complete_on=()).required)}
        # The names of the options that two selections may differ in, although their columns do not.
        self.options = {
            "family": asked.family,
            "errors": asked.errors,
            "where": where,
            "by": self._own(selection.by),
            "categorical": frozenset(filter(self._needs_naming, categorical)),
            "complete_on": frozenset(map(self._own, selection.complete_on)) - required,
            **{name: self._own(getattr(asked, name)) for name in _COLUMN_OPTIONS},
        }
        named = {frozenset(map(variables.__getitem__, effect)) for effect in effects}
        self.columns: object = {first, *others} if selection.describes else (first, named)

    def _own(self, name: str) -> str:
        return (name and matching(name, self._table.names)) or name

    def _needs_naming(self, name: str) -> bool:
        """Text is a category even if it is not named as one. An empty column could be anything."""
        if name not in self._table.names or (column := self._table.column(name)).fault:
            return True
        return not (column.kind is Kind.TEXT or column.declared or np.isnan(column.values).all())


def _selection(choice: Choice, table: Table) -> Selection:
    def others(used: Sequence[str]) -> list[str]:
        taken = {matching(name, table.names) for name in used}
        return [name for name in table.names if name not in taken]

    return choice.selection(others)


def _distance(one: Mapping[str, object], other: Mapping[str, object]) -> int:
    """In how many settings two models differ, counting those that only one of them has."""
    return len({name for name, _ in one.items() ^ other.items()})


@dataclass(frozen=True)
class Plan:
    """Each check raises InputError for what the plan does not list."""

    models: tuple[ModelChoice, ...]
    descriptions: tuple[CohortChoice, ...] = ()

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(**_parse(read_text(path, "the plan"), path))

    def check(
        self, table: Table, selection: Selection, settings: Mapping[str, Any] | None = None
    ) -> None:
        """Refuse columns that no entry has, or options and `settings` that none has with them."""
        wanted, alike = _Canonical(selection, table), []
        asked: dict[str, object] = dict(wanted.options)
        if settings is not None:
            asked |= ModelChoice(**{**settings, "formula": None}).settings
        for choice, listed in self._entries(table):
            if (
                isinstance(choice, CohortChoice) == selection.describes
                and listed.columns == wanted.columns
            ):
                more = choice.settings if settings and isinstance(choice, ModelChoice) else {}
                alike.append({**listed.options, **more})
        if not alike:
            what = f"no model of {listing(selection.names[:1])} with just these predictors"
            what = "no description with just these columns" if selection.describes else what
            raise self._refusal(selection, what)
        nearest = min(alike, key=lambda listed: _distance(listed, asked))
        if differing := [name for name in nearest if nearest[name] != asked.get(name)]:
            flags = " and ".join(Option(name).flag for name in differing if name in asked)
            raise self._refusal(selection, f"these columns, but with another choice of {flags}")

    def selections(self, table: Table) -> Iterator[tuple[str, Selection]]:
        """Each entry's name, such as "model 2", and what it selects. The descriptions are first."""
        for key, (noun, _) in reversed(_LISTS.items()):
            for number, choice in enumerate(getattr(self, key), 1):
                with contextlib.suppress(InputError):
                    yield f"{noun} {number}", _selection(choice, table)

    def rows_taken(self, table: Table) -> Iterator[Mask]:
        """The rows of each entry that can be run on this table."""
        for _, selection in self.selections(table):
            with contextlib.suppress(InputError):
                yield Records(table, selection).complete

    def unknown_columns(self, table: Table) -> list[str]:
        """The columns that the plan names, and that the table does not offer."""
        named = (n for each in self._choices for n in (*each.outline().needed, *each.categorical))
        unknown = (name for name in named if matching(name, table.names) is None)
        return [name for name in dict.fromkeys(unknown) if name != ALL_OTHERS]

    @property
    def _choices(self) -> tuple[Choice, ...]:
        return (*self.models, *self.descriptions)

    def _entries(self, table: Table) -> Iterator[tuple[Choice, _Canonical]]:
        """Those that make sense for this table: one may call a column a category that it lacks."""
        for choice in self._choices:
            with contextlib.suppress(InputError):
                yield choice, _Canonical(_selection(choice, table), table)

    @staticmethod
    def _refusal(selection: Selection, what: str) -> InputError:
        entry, command = ("table", "describe") if selection.describes else ("model", "fit")
        return InputError(
            f"its --plan lists {what}: have the {entry} approved, as "
            f"`rowmesh {command} --add-to-plan` writes it"
        )


def _parse(text: str, path: Path) -> dict[str, Any]:
    """The entries of each of the plan's lists."""
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {printable(str(error))}") from None
    version, lists = (
        document.pop("version", VERSION),
        {key: document.pop(key, []) for key in _LISTS},
    )
    if type(version) is not int or version != VERSION:
        raise InputError(f"{path}: the version must be the number {VERSION}, not {version!r}")
    if document or not all(isinstance(entries, list) for entries in lists.values()):
        found = f", and no {listing(document)}" if document else ""
        raise InputError(
            f"{path}: a plan has a table [[models]] for each model, [[descriptions]] for each "
            f"table of the cohort{found}"
        )
    for key, (noun, kind) in _LISTS.items():
        for place, entry in enumerate(lists[key]):
            with errors_about(f"{path}, {noun} {place + 1}"):
                lists[key][place] = _validated(entry, noun, kind)
    return {key: tuple(entries) for key, entries in lists.items()}


def _validated(entry: object, noun: str, kind: type[Choice]) -> Choice:
    try:
        choice = kind.model_validate(entry)
        choice.outline()
        return choice
    except InputError as error:  # a plan's keys are the options' names, without their dashes
        raise InputError(
            *(p.keyword if isinstance(p, Option) else p for p in error.parts)
        ) from None
    except ValidationError as error:
        first = error.errors()[0]
        key = printable(str(next(iter(first["loc"]), "it")))
        problems = {
            "extra_forbidden": f"is no key of a {noun}, which has {', '.join(kind.model_fields)}",
            "tuple_type": 'must be a list, as in ["age", "sex"]',
        }
        problem = problems.get(first["type"], first["msg"].removeprefix("Input "))
        raise InputError(f"{key} {problem}") from None


def _toml(value: object) -> str:
    """A value in TOML. Whatever a reader of the plan could not see is written as an escape."""
    written = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in written)


def add_to_plan(path: Path, choice: Choice) -> tuple[str, bool]:
    """Append an entry unless the plan has it. Gives its name there, and whether it is new."""
    key = "models" if isinstance(choice, ModelChoice) else "descriptions"
    text = read_text(path, "the plan") if os.path.lexists(path) else ""
    listed, given = _parse(text, path)[key], choice.model_dump(exclude_defaults=True)
    for number, each in enumerate(listed, 1):
        if each.model_dump(exclude_defaults=True) == given:
            return f"{_LISTS[key][0]} {number}", False
    lines = [text.rstrip() or f"version = {VERSION}", "", f"[[{key}]]"]
    text = "\n".join([*lines, *(f"{name} = {_toml(value)}" for name, value in given.items()), ""])
    _parse(text, path)  # a list `models = [...]` cannot be added to in this way
    with atomic_write(str(path)) as file:
        file.write(text.encode())
    return f"{_LISTS[key][0]} {len(listed) + 1}", True
