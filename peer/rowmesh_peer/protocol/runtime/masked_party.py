"""A peer's answers under the method `private`, where it takes the root's word for nothing.

It answers only what `model/permissions.py` allows, and each answer leaves under a mask that cancels
only in the total over all peers. In a fit, it also checks the job against what the owners have
signed, in `regression/census.py`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.aggregation.masks import Masks
from rowmesh_peer.protocol.finish.evaluating import Evaluator
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import Ask, PartialSum
from rowmesh_peer.protocol.model.permissions import Permissions, Safeguards
from rowmesh_peer.protocol.model.signer import Signer
from rowmesh_peer.protocol.regression.census import Census, Declaration, check_signed, needs_census
from rowmesh_peer.protocol.regression.cohort import CohortTerms
from rowmesh_peer.protocol.regression.likelihood import Likelihood
from rowmesh_peer.protocol.regression.summary import SummaryTerms
from rowmesh_peer.protocol.regression.terms import FitTerms
from rowmesh_peer.protocol.runtime.party import Party


class MaskedParty(Party):
    """A `Party` that agrees on keys, checks each query and masks its answers."""

    def __init__(
        self,
        job: Job,
        me: int,
        rows: Rows,
        entropy: Callable[[int], bytes],
        signer: Signer,
        safeguards: Safeguards,
    ) -> None:
        super().__init__(job, me, rows, entropy)
        self._safeguards, declared = safeguards, b""
        self._has_counted = self._has_answered = False
        self._permissions = Permissions(job, safeguards.count_bit)
        if job.model is not None:  # only a fit is permitted the queries that need these two
            terms = SummaryTerms if safeguards.summarise and rows.count else FitTerms
            self._fit = terms(job.model, me, rows.a, rows.b, is_root=me == job.root)
            self._census = Census(job, self._fit, safeguards.pooled_level_rows)
            declared = self._census.declaration.encode()
        elif job.cohort is not None:
            self._cohort = CohortTerms(job.cohort, rows.a, rows.b, safeguards)
            declared = self._cohort.declaration.encode()
        self._masks = Masks(job, me, signer, entropy, declared)
        self._origin: int | None = None  # the incarnation of the root whose pass this is
        self._question = b""  # the digest of the latest question
        self._latest = PartialSum()  # and the answer to it, without a mask

    @cached_property
    def _likelihood(self) -> Likelihood:
        assert self._job.model is not None
        return Likelihood(self._job.model, self._me, self._fit, self._safeguards)

    def partial_sum(self, ask: Ask) -> PartialSum:
        """This peer's answer. It is void until the keys are agreed, as after a restart.

        The root repeats a question whose sum was lost, so some peers hear it more often than
        others. A repeat gets the same answer under a new mask, and leaves no other trace.
        """
        query = ask.query
        if isinstance(query, q.Keys):
            return PartialSum(statements=(self._masks.key,))
        if isinstance(query, q.Roster):
            self._origin = ask.reduction.origin if self._begin_pass(query) else None
            return PartialSum(void=self._origin is None)
        if ask.reduction.origin != self._origin:
            return PartialSum(void=True)
        if (question := q.digest(query, ask.exponents, ask.units)) != self._question:
            self._permissions.admit(query)
            self._tell_owner(query)
            self._masks.record(question)
            self._question, self._latest = question, PartialSum(void=True)  # frees the last one
            self._latest = self._term(ask)
        plain = self._latest.masked
        if isinstance(query, q.Census):
            return PartialSum(statements=(self._masks.state_counts(plain, ask.reduction),))
        if not plain:
            return self._latest
        return replace(self._latest, masked=self._masks.hide(plain, ask.reduction))

    def _tell_owner(self, query: q.Query) -> None:
        """Let the owner record, or refuse, the first counts and the first sum of the job."""
        if isinstance(query, q.Census | q.Tally):
            if not self._has_counted:
                self._safeguards.before_counting()
            self._has_counted = True
        elif not self._has_answered:
            self._safeguards.before_answering()
            self._has_answered = True

    def _begin_pass(self, roster: q.Roster) -> bool:
        """Agree on masks, and forget all earlier questions. False if this peer's key is stale."""
        if (declared := self._masks.agree(roster.statements)) is None:
            return False
        census = False
        if (model := self._job.model) is not None:
            declarations = [Declaration.decode(each, model) for each in declared]
            self._census.check_declarations(declarations)
            census = needs_census(model, declarations)
        elif (cohort := self._job.cohort) is not None:
            check_signed(cohort, [Declaration.decode(each, cohort) for each in declared])
        self._permissions.begin_pass(census=census)
        self._question, self.evaluator = b"", Evaluator(self._job, self._entropy)
        return True

    def _term(self, ask: Ask) -> PartialSum:
        match ask.query:
            case q.Census():
                return PartialSum(masked=self._census.counts())
            case q.Tally(statements):
                self._census.check_totals(self._masks.total_counts(statements))
                return PartialSum()
        return super()._term(ask)

    def _answer(self, query: q.Query) -> q.Parts | None:
        match query:
            case q.Moments():
                return self._fit.moments(query)
            case q.Prepare():
                self._rows = self._fit.prepare(query)
                return (np.zeros(0),)
            case q.FoldGram():
                return self._fit.fold_gram(query)
        if isinstance(query, q.LikelihoodQuestion):
            return self._likelihood.answer(query)
        if isinstance(query, q.CohortQuestion):
            return self._cohort.answer(query)
        return super()._answer(query)
