"""What a peer answers: for each kind of job, which queries, in what order and how often.

Every peer holds the root to this table by itself. Any other query ends the job, unanswered.

A *pass* is one run of the root's program. It begins with the `Roster` of keys, and there is a new
one whenever a peer restarts. A query that is sent again because its sum was lost counts only once.

A *closing bit* is a yes-or-no answer on single rows, which ends a proof. All other answers under
masks depend only on pooled statistics, apart from their rounding. Enough bits would spell out a
row, so their budget is for the whole job, and no new pass renews it. The same goes for the *steps*
of a logistic or Poisson fit, each of which weighs the rows anew.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import get_args

from rowmesh_peer.errors import Refusal
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import MAX_STEPS
from rowmesh_peer.protocol.model.specification import PLAIN, Errors, Family

# A peer may restart four times in a job, and a restart can cut a second pass short.
_PASSES_PER_PEER = 10
# Enough for a few restarts of an ordinary fit, or for one of the longest.
_STEPS_PER_JOB = 2 * MAX_STEPS


@dataclass(frozen=True)
class Rule:
    """A query is answered only `after` another in the same pass, and at `most` so often in it."""

    after: type | None = None
    most: Callable[[Job], float] = lambda job: math.inf


@dataclass(frozen=True)
class Kind:
    """A kind of job: its name in a refusal, its queries, and its budget of closing bits."""

    name: str
    rules: Mapping[type, Rule]
    closing_bits: float = math.inf


def _fold_count(job: Job) -> int:
    """Without cross-validation, all rows are one fold."""
    return job.model.folds or 1 if job.model else 0


def _step_count(job: Job) -> int:
    """How often the rows may be weighed anew. Never in a linear model."""
    return MAX_STEPS * bool(job.model and job.model.family is not Family.GAUSSIAN)


def _sandwich_count(job: Job) -> int:
    return bool(job.model and job.model.specification.errors is not Errors.CLASSICAL)


_GRAM = (q.ColumnSquares, q.Sketch, q.GramBlock, q.MixedGram, q.Product, q.Probe)
_ELIMINATION = (q.Eliminate, q.Gather)
# The finish under masks, once the rows have been measured.
_FINISH = {
    **dict.fromkeys(_GRAM, Rule(q.Totals)),
    **dict.fromkeys(get_args(q.ClosingBit), Rule(q.Probe)),
}

# Gossip and the flow promise no secrecy, so they need no order and no budget.
OPEN = Kind(
    "job without masks",
    dict.fromkeys((q.Totals, *_GRAM, q.Survey, *_ELIMINATION, q.Terms, q.RowCheck), Rule()),
)
# Every other question would have a peer send a value for each of its columns.
KEPT_LOCAL = Kind("job under --keep-local", dict.fromkeys((q.Totals, *_ELIMINATION), Rule()))
PRIVATE = Kind("private job", {q.Totals: Rule(most=lambda job: 1), **_FINISH}, closing_bits=16)
FIT = Kind(
    "fit",
    {
        q.Moments: Rule(most=lambda job: 2),
        # Once to centre the columns, and again for a penalty or for each column that is left out.
        q.Prepare: Rule(q.Moments, most=lambda job: job.columns + 2),
        q.FoldGram: Rule(q.Prepare, most=_fold_count),
        q.Totals: Rule(q.Prepare),
        **_FINISH,
        q.Constants: Rule(
            q.Moments, most=lambda job: bool(job.model and job.model.specification != PLAIN)
        ),
        q.Step: Rule(q.Constants, most=lambda job: _step_count(job) or _sandwich_count(job)),
        q.Deviance: Rule(q.Step, most=_step_count),
        # Once for each step, and again where it is ill-conditioned.
        q.Information: Rule(q.Step, most=lambda job: 2 * _step_count(job)),
        q.Scores: Rule(q.Step, most=_sandwich_count),
    },
    closing_bits=6,
)
# If an owner's rule needs pooled counts, no statistic is summed before they have met it.
FIT_AFTER_CENSUS = Kind(
    FIT.name,
    {
        **FIT.rules,
        q.Census: Rule(most=lambda job: 1),
        q.Tally: Rule(q.Census, most=lambda job: 1),
        q.Moments: Rule(q.Tally, most=lambda job: 2),
    },
    FIT.closing_bits,
)
COHORT = Kind(
    "cohort's table",
    {q.CellCounts: Rule(most=lambda job: 1), q.CellMoments: Rule(q.CellCounts, lambda job: 2)},
)


def kind_of(job: Job, *, census: bool = False) -> Kind:
    if job.cohort is not None:
        return COHORT
    if job.model is None:
        return PRIVATE if job.private else KEPT_LOCAL if job.keep_local else OPEN
    return FIT_AFTER_CENSUS if census else FIT


@dataclass(frozen=True)
class Safeguards:
    """What an owner adds to a job on its own peer. All but the first are for private jobs."""

    # Whether the columns that only this peer touches stay here. Its rows have them after the job's.
    keep_local: bool = False
    # The fewest rows of all owners together that a level of a fit may have, if it has any here.
    pooled_level_rows: int = 1
    # The fewest of its own rows that a sum may rest on: over all, and in a level or a step.
    min_rows: int = 1
    min_level_rows: int = 1
    # Records one more closing bit where a restart does not lose it, and gives the job's count.
    count_bit: Callable[[], int] | None = None
    # Whether a fit is answered from a summary of the records, as in `regression/summary.py`.
    summarise: bool = False
    # Each is called once, and may refuse: before the peer's counts leave, and before its first sum.
    before_counting: Callable[[], None] = lambda: None
    before_answering: Callable[[], None] = lambda: None


class Permissions:
    """One peer's count of what it has answered in a job. See `Safeguards` for `count_bit`."""

    def __init__(self, job: Job, count_bit: Callable[[], int] | None = None) -> None:
        self._job, self._kind, self._count_bit = job, kind_of(job), count_bit
        self._asked: Counter[type] = Counter()  # in this pass
        self._passes = self._bits = self._steps = 0

    def begin_pass(self, *, census: bool) -> None:
        """Start the order of queries afresh. A pass that has asked nothing does not count."""
        self._passes += bool(self._asked)
        if self._passes >= _PASSES_PER_PEER * len(self._job.peers):
            raise Refusal(f"the root has begun the job again {self._passes} times")
        self._kind, self._asked = kind_of(self._job, census=census), Counter()

    def admit(self, query: q.Query) -> None:
        """Count a query, or raise Refusal if it is not to be answered."""
        kind, asked, name = self._kind, self._asked, type(query).__name__
        rule = kind.rules.get(type(query))
        if rule is None or (isinstance(query, q.Sketch) and not self._job.matrix_free):
            raise Refusal(f"the root asked for {name}, which is no part of this {kind.name}")
        if kind is KEPT_LOCAL and isinstance(query, q.Totals) and query.with_columns:
            raise Refusal(f"the root asked for each column's norm, in a {kind.name}")
        if self._job.private and isinstance(query, q.Probe) and query.cut:
            raise Refusal(f"the root asked to leave out single rows' multipliers, in a {kind.name}")
        gains = query.gains if isinstance(query, q.Probe) else (1.0, 1.0)
        # By underflow and then a gain above 1, a root could keep one row's multiplier alone.
        if abs(gains[0]) > 1 or (self._job.model and gains != (1.0, 1.0)):
            raise Refusal(f"the root asked to rescale multipliers as no {kind.name} does")
        if self._job.matrix_free and q.needs_entries(query):
            raise Refusal(f"the root asked for a {name} that an operator cannot give")
        if rule.after and not asked[rule.after]:
            raise Refusal(f"the root asked for {name} before {rule.after.__name__}")
        if asked[type(query)] >= (most := rule.most(self._job)):
            raise Refusal(f"the root asked for {name} more often than the {most:g} that it needs")
        asked[type(query)] += 1
        self._steps += isinstance(query, q.Step)
        if self._steps > _STEPS_PER_JOB:
            raise Refusal(
                f"the root asked for more than the {_STEPS_PER_JOB} steps that a fit is allowed; "
                "if peers restarted, try again"
            )
        if isinstance(query, q.ClosingBit) and kind.closing_bits < math.inf:
            self._bits = self._count_bit() if self._count_bit else self._bits + 1
            if self._bits > kind.closing_bits:
                raise Refusal(
                    f"the root asked more than the {kind.closing_bits:g} yes-or-no questions on "
                    f"single rows that a {kind.name} is allowed; if peers restarted, try again"
                )
