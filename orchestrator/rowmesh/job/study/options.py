"""What the options of a fit and of a cohort's table share: choosing columns, and making the job."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

from pydantic import ConfigDict

from rowmesh.job.declarations import TextKeywords
from rowmesh.job.options import Options
from rowmesh_peer.errors import InputError, Option, notify
from rowmesh_peer.files import ReadOptions, listing, printable
from rowmesh_peer.files.common.model import ANSWERS
from rowmesh_peer.files.common.names import matching
from rowmesh_peer.graph import Graph
from rowmesh_peer.owner.table.asking.choices import ALL_OTHERS, CohortChoice, ModelChoice
from rowmesh_peer.owner.table.tabulation import pool
from rowmesh_peer.protocol.model.coding import Variable
from rowmesh_peer.protocol.model.cohort import Cohort
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Model, Tabulation
from rowmesh_peer.protocol.model.specification import Selection

Study = Model | Cohort
Offered = Mapping[str, Sequence[str]]  # the names of each owner's columns


class StudyOptions(Options):
    """A study is a job by the method private. Each kind gives the methods that raise here."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    KEYWORDS: ClassVar[Any]  # the TypedDict that declares its options
    NOUN: ClassVar[str]
    CHOOSING: ClassVar[str]  # the option that lists its columns

    method: str = "private"

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        for name in (name for name in given if name not in cls.KEYWORDS.__annotations__):
            raise InputError(f"a {cls.NOUN} has no option {name!r}")
        options = super().parse(given)
        options.check()
        return options

    def check(self) -> None:
        """Refuse what is wrong whatever the tables hold."""
        self.choice.outline()

    @property
    def choice(self) -> ModelChoice | CohortChoice:
        """The options that a plan lists."""
        raise NotImplementedError

    def study(self, selection: Selection, accounts: Mapping[str, Tabulation]) -> Study:
        """Make the model or the cohort, from each owner's account of its rows and levels."""
        raise NotImplementedError

    def stand_in(self, holders: int) -> Study:
        """A study of no data, for the result of a job that could not even begin."""
        raise NotImplementedError

    def study_job(
        self, name: str, roster: tuple[str, ...], graph: Graph, study: Study, *, own_rows: bool
    ) -> Job:
        raise NotImplementedError

    @property
    def reading(self) -> ReadOptions:
        """How to read the tables that are given."""
        given = self.model_dump(include=set(TextKeywords.__annotations__))
        # Messages advise --index no, so the word is understood too.
        given["index"] = ANSWERS.get(given["index"], given["index"])
        return ReadOptions(**given)

    @property
    def named_columns(self) -> tuple[str, ...]:
        """The columns that the options name, or none if the job takes all that there are."""
        needed = self.choice.outline().needed
        return () if ALL_OTHERS in needed else needed

    def refuse_for_own_tables(self) -> None:
        """Refuse --missing where the peers have read their tables themselves."""
        self._refuse(
            ["missing"], " is for tables that are given here: an owner gives it to its peer"
        )

    def selection(self, offered: Offered) -> Selection:
        return self.choice.selection(partial(self._all_others, offered))

    def _all_others(self, offered: Offered, used: Sequence[str]) -> Sequence[str]:
        """The columns besides those `used`, as their first owner spells them. All need them."""
        owners: dict[str, str] = {}
        for owner, names in offered.items():
            known = {matching(name, names) for name in (*used, *owners)}
            owners |= {name: owner for name in names if name not in known}
        for owner, names in offered.items():
            lacking = [name for name in owners if matching(name, names) is None]
            if lacking and all(matching(name, names) is not None for name in used):
                others = ", ".join(dict.fromkeys(owners[name] for name in lacking))
                raise InputError(
                    f"{owner} has no column {listing(lacking)}, which another table has "
                    f"({others}); remove it there, or choose the columns with ",
                    Option(self.CHOOSING),
                )
        return tuple(owners)


def pooled_variables(selection: Selection, accounts: Mapping[str, Tabulation]) -> list[Variable]:
    """The variables over all owners. The user is told of any level that seems to be misspelt."""
    variables = list(pool(selection, accounts))
    for level in sorted(set.intersection(*({*each.unseen} for each in accounts.values()))):
        notify(f"no table has rows with {printable(level)}, or too few to say: check the spelling")
    return variables


def counts_of(accounts: Mapping[str, Tabulation]) -> dict[str, Any]:
    """The fields of a study that count the owners' rows."""
    return {
        "rows": sum(account.rows for account in accounts.values()),
        "dropped": sum(account.dropped for account in accounts.values()),
        "holders": sum(bool(account.rows) for account in accounts.values()),
    }
