"""A peer answers only what its job allows, whatever the root asks."""

import json
import os
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from rowmesh.backends.simulation import TICK, Faults, Spell
from rowmesh_peer.errors import InputError, Refusal, TrustError
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.owner.state.folder import StateFolder
from rowmesh_peer.protocol.aggregation import fixed_point
from rowmesh_peer.protocol.finish.program import Reduction
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import Ask, Packet, ReductionId
from rowmesh_peer.protocol.model.permissions import Permissions, Safeguards
from rowmesh_peer.protocol.root import methods
from rowmesh_peer.protocol.runtime.party import Party
from rowmesh_peer.wire import packets
from support.clinics import assert_like_statsmodels, clinics, pooled
from support.owners import LyingRoot, Study
from support.solving import make_job, simulate
from support.systems import planted

A, B, _ = planted(9, 4, 2)
ROWS = [(A[start : start + 3], B[start : start + 3]) for start in (0, 3, 6)]
PRIVATE = make_job(4, 3, "star", method="private")
ZERO, ONE = np.zeros(4), np.ones(4)
MOMENTS, PREPARE = q.Moments(np.zeros(3)), q.Prepare(*np.zeros((2, 3)), *np.ones((2, 2)))


def private_job(safeguards=None):
    """A root that may now ask for closing bits."""
    liar = LyingRoot([PRIVATE] * 3, ROWS, safeguards)
    begin(liar)
    return liar


def begin(liar):
    liar.agree()
    liar.ask(q.Totals())
    liar.ask(q.Probe(ZERO), 20)


def bits_until_refused(liar, limit=100):
    for count in range(limit):
        try:
            liar.ask(q.RowCheck(ONE * count, ONE))
        except Refusal:
            return count
    return limit


@pytest.mark.parametrize(
    "query",
    [q.Survey(1), q.Terms(1, 0.0), q.Eliminate(1, 0, ZERO, 1), q.Census(), q.Moments(ZERO)],
    ids=lambda query: type(query).__name__,
)
def test_a_private_job_has_no_query_of_another_kind_of_job(query):
    with pytest.raises(Refusal, match="no part of this private job"):
        private_job().ask(query)


@pytest.mark.parametrize("query", [q.Keys(), q.Census(), q.Moments(ZERO)], ids=repr)
def test_a_job_without_masks_has_none_of_theirs(query):
    party = Party(make_job(4, 3), 1, Rows(*ROWS[1], balanced=True), os.urandom)
    with pytest.raises(Refusal, match="no part of this job without masks"):
        party.partial_sum(Ask(ReductionId(1, 1), query, True, True))


def test_a_job_without_operators_has_no_sketch():
    with pytest.raises(Refusal, match="Sketch, which is no part of this private job"):
        private_job().ask(q.Sketch(0), 10)
    party = Party(make_job(4, 3), 1, Rows(*ROWS[1], balanced=True), os.urandom)
    with pytest.raises(Refusal, match="Sketch, which is no part of this job without masks"):
        party.partial_sum(Ask(ReductionId(1, 1), q.Sketch(0), True, True))
    study = Study(clinics())
    liar = LyingRoot.of(study, study.job(predictors=["age"]))
    liar.agree()
    liar.prepare()
    liar.ask(q.Totals())
    with pytest.raises(Refusal, match="Sketch, which is no part of this fit"):
        liar.ask(q.Sketch(0), 30)


@pytest.mark.parametrize(
    "query",
    [
        q.Probe(ZERO, precise=True),
        q.ColumnSquares(),
        q.ColumnSquares(np.arange(2)),
        q.Totals(with_columns=True),
        q.Eliminate(1, 0, ZERO, 1),
    ],
    ids=lambda query: type(query).__name__,
)
def test_a_job_with_operators_has_no_query_that_needs_entries(query):
    """Even a peer that has a matrix refuses, since it would be the only one to answer."""
    party = Party(make_job(4, 3, matrix_free=True), 1, Rows(*ROWS[1], balanced=True), os.urandom)
    with pytest.raises(Refusal, match="that an operator cannot give"):
        party.partial_sum(Ask(ReductionId(1, 1), query, True, True))
    liar = LyingRoot([replace(PRIVATE, matrix_free=True)] * 3, ROWS)
    begin(liar)
    with pytest.raises(Refusal, match=r"that an operator cannot give|no part of this private job"):
        liar.ask(query, 20)


@pytest.mark.parametrize(
    ("series", "complaint"),
    [
        ([PREPARE], "Prepare before Moments"),
        ([MOMENTS, q.Totals()], "Totals before Prepare"),
        ([MOMENTS, PREPARE, q.Totals(), q.RowCheck(ONE[:2], ONE[:2])], "RowCheck before Probe"),
        (
            [q.Moments(np.full(3, float(about))) for about in range(3)],
            "Moments more often than the 2",
        ),
        ([MOMENTS, PREPARE, q.FoldGram(1, ONE)], "a fold that the job does not have"),
        ([MOMENTS, PREPARE, q.FoldGram(0, ONE), q.FoldGram(0, 2 * ONE)], "FoldGram more often"),
        ([q.Census()], "no part of this fit"),
    ],
)
def test_a_fit_s_queries_have_an_order_and_a_number(series, complaint):
    study = Study(clinics())
    liar = LyingRoot.of(study, study.job(predictors=["age"]))
    liar.agree()

    def ask(query):
        liar.ask(query, *[30] * (len(query.sizes(2)) - 1))

    for query in series[:-1]:
        ask(query)
    with pytest.raises(Refusal, match=complaint):
        ask(series[-1])


def test_beginning_again_renews_no_closing_bits_and_has_a_limit_itself():
    liar = private_job()
    assert bits_until_refused(liar, 10) == 10
    begin(liar)
    assert bits_until_refused(liar) == 6
    with pytest.raises(Refusal, match="begun the job again 30 times"):
        for _ in range(40):
            begin(liar)


def test_the_peers_that_stay_up_keep_the_budget_for_one_that_restarts():
    liar = private_job()
    assert bits_until_refused(liar, 10) == 10
    liar.parties[:2] = map(liar.new_party, range(2))
    begin(liar)
    assert bits_until_refused(liar) == 6


def test_with_a_state_folder_the_budget_outlasts_a_restart_of_every_peer(tmp_path, monkeypatch):
    monkeypatch.setattr("rowmesh_peer.owner.state.folder._lock", lambda folder: None)

    def restarted():
        counter = partial(StateFolder(tmp_path, dict).count_bit, PRIVATE)
        return private_job([Safeguards(), Safeguards(count_bit=counter), Safeguards()])

    assert bits_until_refused(restarted(), 10) == 10
    assert bits_until_refused(restarted()) == 6
    assert bits_until_refused(restarted()) == 0
    lines = list(map(json.loads, (tmp_path / "audit.jsonl").read_text().splitlines()))
    assert [(line["event"], line["count"]) for line in lines[:2]] == [
        ("checked", 1),
        ("checked", 2),
    ]
    (tmp_path / "bits.json").write_text("[1")
    with pytest.raises(InputError, match=r"bits\.json is damaged"):
        restarted().ask(q.RowCheck(ONE, ONE))


def test_a_question_that_is_sent_again_is_free_and_tells_nothing_new():
    liar = private_job()
    totals = {liar.ask(q.RowCheck(ONE * 7, ONE))[0][0] for _ in range(50)}
    assert len(totals) == 1 and min(totals) > 0
    assert bits_until_refused(liar) == 15


def test_a_root_that_asks_each_peer_another_question_gets_noise():
    """If the other peers' answers are 0, a total that unmasked would be the victim's own term."""

    def product_is_read(*vectors):
        total = private_job().collect([q.Product(v) for v in vectors], (10,))
        found = fixed_point.decode(total.masked, (0, 4), (10,), 3)[1]
        return np.allclose(found, sum(a.T @ a @ v for (a, _), v in zip(ROWS, vectors, strict=True)))

    assert product_is_read(ONE, ONE, ONE)
    assert not product_is_read(ZERO, ONE, ZERO)


def test_nor_can_it_set_one_peer_apart_beforehand_and_then_ask_all_the_same():
    liar = private_job()
    liar.collect([q.Probe(ZERO, u, tag=5) for u in (ZERO, ONE, ZERO)], (20, 20))
    total = liar.collect([q.Probe(ZERO, base=5, tag=6)] * 3, (20, 20))
    g = fixed_point.decode(total.masked[-64:], (0, 4), (20,), 3)[1]
    assert not np.allclose(g, ROWS[1][0].T @ ROWS[1][0] @ ONE, atol=1)
    begin(liar)  # which clears the transcript, and so must clear the multipliers too
    assert liar.collect([q.Probe(ZERO, base=5, tag=6)] * 3, (20, 20)).void


@pytest.mark.parametrize(
    "other", [{"predictors": ["dose"]}, {"predictors": ["age"], "complete_on": ["dose"]}], ids=str
)
def test_peers_that_were_given_different_models_do_not_agree(other):
    study = Study(clinics())
    job = study.job(predictors=["age"])
    jobs = [job, job, replace(study.job(**other), id=job.id)]
    rows = [owner.admit(each) for owner, each in zip(study.owners, jobs, strict=True)]
    with pytest.raises(TrustError, match="the key that arrived for p0 is refused"):
        LyingRoot(jobs, rows).agree()


@pytest.mark.parametrize("forgery", ["changed", "stale", "left out"])
def test_the_root_cannot_forge_the_census(forgery):
    study = Study(clinics())
    liar = LyingRoot.of(study, study.job(cv=3))
    liar.agree()
    stale, (*others, last) = liar.ask(q.Census()), liar.ask(q.Census())
    forged = {"changed": [replace(last, data=last.data[::-1])], "stale": stale[-1:], "left out": []}
    with pytest.raises(TrustError, match="count"):
        liar.ask(q.Tally((*others, *forged[forgery])))


def test_a_question_s_digest_is_the_same_at_the_root_and_after_the_wire():
    signed = np.array([-0.0, 0.0, 0.0, 1.5])
    queries = [
        q.Probe(signed, None, 0, np.True_, 2**62 + 1),
        q.Probe(signed, None, 0, True, 2**62 + 2),
        q.Probe(signed, None, 0, True, 2**62 + 2, gains=(1.0, np.float64(0.1))),
        q.Probe(signed, None, 0, True, 2**62 + 2, gains=(0.1, 1.0)),
        q.Sketch(0),
        q.Sketch(1),
        q.GramBlock(np.array([0], np.int32), np.array([2, 3])),
        q.GramBlock(np.array([0, 2]), np.array([3])),
        q.CancellationCheck(3, np.float64(0.1), signed, ONE, np.array([True] * 4) * 1.0, 0),
        q.Tally((q.Statement(1, b"data", b"certificate", b"signature"),)),
    ]
    for query in queries:
        ask = Ask(ReductionId(1, 1), query, True, True, (3,) * (len(query.sizes(4)) - 1), ONE)
        heard = packets.decode(PRIVATE, packets.encode(PRIVATE.id, Packet(1, ask))).message
        assert q.digest(heard.query, heard.exponents, heard.units) == q.digest(
            query, ask.exponents, ONE
        )
    assert len(set(map(q.digest, queries))) == len(queries)


def test_a_refused_query_ends_the_job(monkeypatch):
    def prying(sums):
        yield from sums.agree_on_masks()
        yield Reduction(q.Terms(1, 0.0), pause=True, exponents=(0, 0))

    monkeypatch.setitem(methods.PROGRAMS, "private", prying)
    result = simulate(PRIVATE, A, B)
    assert result.status == "not_converged"
    assert "refused the job: the root asked for Terms" in result.message


@pytest.mark.parametrize("seed", range(12))
def test_an_honest_fit_is_never_refused_for_losses_and_restarts(seed):
    """It has a census and a closing bit, and each peer, the root too, restarts in the middle."""
    tables = [table.assign(months=12 * table.age) for table in clinics()]
    moments = np.random.default_rng(seed).uniform(0, 150, 3) * TICK
    crashes = tuple(Spell((peer,), at, at + 10 * TICK) for peer, at in enumerate(moments))
    faults = Faults(loss=0.15, delay=TICK, repeats=0.2, crashes=crashes)
    study, predictors = Study(tables, pooled_levels=True), ["age", "ward", "dose"]
    result = study.fit(faults, predictors=predictors)
    assert_like_statsmodels(result.to_dict(), *pooled(tables, "y", predictors))
    assert study.fit(faults).collinear == ["age", "months"]


def test_one_large_owner_and_two_small_ones_may_cross_validate_in_ten_folds():
    assert Study(clinics((300, 20, 20))).fit(predictors=["age"], cv=10).cv.folds == 10


@pytest.mark.parametrize(("gain", "allowed"), [(-1.0, True), (0.5, True), (2.0**100, False)])
def test_a_root_cannot_scale_up_multipliers_that_it_has_made_underflow(gain, allowed):
    permissions = Permissions(PRIVATE)
    permissions.admit(q.Totals())
    with nullcontext() if allowed else pytest.raises(Refusal, match="rescale multipliers"):
        permissions.admit(q.Probe(np.ones(4), base=1, tag=2, gains=(gain, 1.0)))
