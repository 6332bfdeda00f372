"""Owners with tables and rules on the simulated network, and a root that asks what it likes."""

import functools
import itertools
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator

from rowmesh.backends.simulation import Simulation
from rowmesh.cli import main
from rowmesh.job.study.describe_options import DescribeOptions
from rowmesh.job.study.fit_options import FitOptions
from rowmesh.job.topology import build
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import ReadOptions, System
from rowmesh_peer.files.records.sources import as_table
from rowmesh_peer.numerics.operator_rows import OperatorRows
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.operators import as_operator
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.owner.table.offer import Offer
from rowmesh_peer.owner.table.plan import Plan
from rowmesh_peer.owner.table.rules import CAUTIOUS
from rowmesh_peer.protocol.aggregation import fixed_point
from rowmesh_peer.protocol.aggregation.reduction import merge
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import Ask, ReductionId
from rowmesh_peer.protocol.model.permissions import Safeguards
from rowmesh_peer.protocol.model.signer import SharedSecret
from rowmesh_peer.protocol.runtime.masked_party import MaskedParty


def patients(sizes=(150, 180, 210), seed=0):
    """Tables with an outcome for each family, in which no level or pair of levels is rare."""
    draw, tables = np.random.default_rng(seed), []
    for size in sizes:
        place = draw.permutation(size)
        age, dose = draw.normal(60, 10, size).round(1), (0.1 + draw.gamma(4, 0.5, size)).round(3)
        ward, sex = np.array(["A", "B", "C"])[place % 3], np.array(["F", "M"])[place // 3 % 2]
        risk = 0.03 * (age - 60) + 0.4 * (ward == "B") - 0.2 * (dose - 2)
        years = draw.uniform(0.5, 3, size).round(2)
        columns = {
            "y": (50 + 8 * risk + draw.normal(0, 3, size)).round(2),
            "died": (draw.random(size) < 1 / (1 + np.exp(-risk))).astype(int),
            "visits": draw.poisson(years * np.exp(risk)),
            "age": age,
            "dose": dose,
            "ward": ward,
            "sex": sex,
            "grade": place // 6 % 4,
            "years": years,
            "weight": draw.uniform(0.5, 2, size).round(2),
            "doctor": draw.permutation(size) % 15,
        }
        tables.append(pd.DataFrame(columns))
    return tables


class Study:
    """One owner for each table, on a star whose hub, the first owner, is the root.

    Each runs as `rowmesh peer --table --private` does, with `rules` in place of the defaults.
    """

    def __init__(self, tables, plan=None, **rules):
        self.roster = tuple(f"p{number}" for number in range(len(tables)))
        self.graph, self.rules = build("star", len(tables)), replace(CAUTIOUS, **rules)
        self.plan, self.memories, self._jobs = plan, {}, itertools.count()
        self.owners = [None] * len(tables)
        for number, table in enumerate(tables):
            self.restart(number, table)

    def restart(self, number, table, **rules):
        """Start an owner again, with this table and with what it remembers."""
        offer = Offer(as_table(table, ReadOptions()), replace(self.rules, **rules), self.plan)
        if offer.rules.min_difference > 1:
            keep = functools.partial(self.memories.__setitem__, number)
            offer.recall(self.memories.get(number), keep)
        policy = Policy(self.roster[number], self.roster, self.graph, private=True)
        self.owners[number] = Owner(policy, Data(offer=offer))

    def job(self, kind=None, **given):
        """The job of an honest orchestrator. With `columns`, it is a cohort's table."""
        kind = kind or (DescribeOptions if "columns" in given else FitOptions)
        outcome = {"outcome": "y"} if kind is FitOptions and "formula" not in given else {}
        options = kind.parse(outcome | given)
        offers = {owner.policy.name: owner.data.offer for owner in self.owners}
        selection = options.selection({name: offer.names for name, offer in offers.items()})
        accounts = {name: offer.tabulate(selection) for name, offer in offers.items()}
        study, name = options.study(selection, accounts), f"job{next(self._jobs)}"
        return options.study_job(name, self.roster, self.graph, study, own_rows=True)

    def start(self, job):
        """Each owner's rows and safeguards, once all have admitted the job."""
        rows = [owner.admit(job) for owner in self.owners]
        return rows, [o.begin(job, *each) for o, each in zip(self.owners, rows, strict=True)]

    def run(self, job, faults=None):
        rows, safeguards = self.start(job)
        blocks = [System(*each) for each in rows]
        report = Simulation(job, blocks, faults=faults, safeguards=safeguards).run()
        return report.of_fit(self.roster).answer

    def fit(self, faults=None, **given):
        result = self.run(self.job(**given), faults)
        assert result.status == "solved", result.message
        return result

    def describe(self, faults=None, **given):
        return self.fit(faults, kind=DescribeOptions, **given)


def unchecked_job(tables, **given):
    """The job of an orchestrator that knows the tables, and has not asked their owners first."""
    job = Study(tables, min_rows=1, min_level_rows=1, allowed=None).job(**given)
    if job.cohort is None:
        return job
    return replace(job, cohort=replace(job.cohort, min_level_rows=CAUTIOUS.min_level_rows))


def refusal(tables, asked, plan=None, **rules):
    """Why owners refuse to tabulate this. They must refuse its job for the same reason."""
    reasons = []
    for attempt in (
        lambda study: study.job(**asked),
        lambda study: study.start(unchecked_job(tables, **asked)),
    ):
        with pytest.raises(InputError) as refused:
            attempt(Study(tables, plan, **rules))
        reasons.append(str(refused.value))
    assert reasons[0] == reasons[1]
    return reasons[0]


def as_words(asked):
    """The command line of a fit, or of a cohort's table if it has `columns`."""
    values = (",".join(each) if isinstance(each, list) else each for each in asked.values())
    flags = (f"--{n.replace('_', '-')}={v}" for n, v in zip(asked, values, strict=True))
    return ["describe" if "columns" in asked else "fit", *flags]


def plan_of(path, *entries):
    for asked in entries:
        assert main([*as_words(asked), "--add-to-plan", str(path)]) == 0
    return Plan.load(path)


class LyingRoot:
    """Puts its own questions to the real code of the other peers, and checks nothing itself.

    `jobs` has each peer's job, and `rows` each one's A and b. A peer's Refusal is raised here.
    """

    def __init__(self, jobs, rows, safeguards=None):
        self.jobs, self.rows, self._numbers = jobs, rows, itertools.count(1)
        self._safeguards = safeguards or [Safeguards()] * len(jobs)
        self._random = random.Random(0)
        self.parties = [self.new_party(peer) for peer in range(len(jobs))]

    @classmethod
    def of(cls, study, job):
        return cls([job] * len(study.owners), *study.start(job))

    def new_party(self, peer):
        job, (a, b) = self.jobs[peer], self.rows[peer]
        if job.matrix_free:
            operator = as_operator(aslinearoperator(a))
            rows = OperatorRows(operator, b, lambda: None, balanced=False, field=job.field)
        else:
            rows = Rows(a, b, balanced=False)
        signer, entropy = SharedSecret(b"test"), self._random.randbytes
        party = MaskedParty(job, peer, rows, entropy, signer, self._safeguards[peer])
        if peer == job.root:
            party._permissions.admit = lambda query: None
            party._permissions.begin_pass = lambda census: None
            if job.model:
                party._census.check_declarations = party._census.check_totals = lambda _: None
        return party

    def collect(self, queries, exponents=()):
        """The partial sums of all peers together, when each is asked its own query."""
        name = ReductionId(next(self._numbers), 1)
        asks = (Ask(name, query, True, True, exponents) for query in queries)
        asked = list(zip(self.parties, asks, strict=True))[::-1]  # the root answers last
        return functools.reduce(merge, (party.partial_sum(ask) for party, ask in asked))

    def ask(self, query, *exponents):
        """The total of a question, or the statements that another query collects."""
        total = self.collect([query] * len(self.parties), exponents)
        assert not total.void
        if not isinstance(query, q.Question):
            return total.statements
        sizes = query.sizes(self.jobs[0].columns)
        return fixed_point.decode(total.masked, sizes, exponents, len(self.parties))

    def agree(self):
        self.ask(q.Roster(self.ask(q.Keys())))

    def prepare(self, shift=0.0):
        """Have the peers of a fit work on X and y + shift, with nothing centred."""
        terms = self.jobs[0].columns
        self.ask(q.Moments(np.zeros(terms + 1)))
        mean = np.append(np.zeros(terms), -shift)
        self.ask(q.Prepare(mean, 0 * mean, np.ones(terms), np.zeros(terms)))

    def fold_gram(self, fold):
        """The Gram matrix of [X y 1] on one fold's rows."""
        side = self.jobs[0].columns + 2
        _, packed = self.ask(q.FoldGram(fold, np.ones(side)), 30)
        return q.from_upper_triangle(packed, side, symmetric=True)
