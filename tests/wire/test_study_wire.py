"""Models, cohorts and their questions arrive as they were sent, and a forged tree does not."""

import contextlib
import dataclasses
import math

import numpy as np
import pytest

from rowmesh.backends.simulation import Simulation
from rowmesh_peer.errors import InputError, WireError
from rowmesh_peer.files import System
from rowmesh_peer.protocol.model import messages as m
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.wire import arrays, jobs, packets, regression
from rowmesh_protos.v1 import common_pb2
from rowmesh_protos.v1 import regression_pb2 as pb
from support.owners import Study, patients

TABLES = patients()
TABLES[0].loc[0, "grade"] = 9
STUDY = Study(TABLES, allowed=None)
WHERE = "not (age < 45 or ward == 'C') and dose * 2 != -1"
MODEL = STUDY.job(
    formula="I(grade > 0) ~ log(dose + 1) + I((age - 50)**2) + sex*ward",
    family="binomial",
    where=WHERE,
    offset="years",
    row_weights="weight",
    errors="grouped",
    groups="doctor",
    reference={"sex": "M"},
)
RATES = STUDY.job(formula="visits ~ 1", family="poisson", exposure="years")
COHORT = STUDY.job(columns=["age", "died", "sex"], by="grade", where="dose > 0", complete_on=["y"])
each_job = pytest.mark.parametrize("job", [MODEL, RATES, COHORT], ids=["model", "rates", "cohort"])


def plain(value):
    if dataclasses.is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    return list(map(plain, value)) if isinstance(value, tuple) else value


def over_the_wire(message):
    return arrays.parse(type(message), message.SerializeToString())


@each_job
def test_a_job_its_selection_and_its_tabulation(job):
    assert jobs.unpack_job(over_the_wire(jobs.pack_job(job))).study == job.study
    selection = job.study.selection
    sent = over_the_wire(regression.pack_selection(selection))
    assert regression.unpack_selection(sent) == selection
    account = dataclasses.replace(STUDY.owners[0].data.offer.tabulate(selection), unseen=("x",))
    sent = over_the_wire(regression.pack_tabulation(account))
    assert regression.unpack_tabulation(sent, selection.names) == account


@each_job
def test_a_verdict_with_its_estimates_or_its_withheld_cells(job):
    rows, safeguards = STUDY.start(job)
    simulation = Simulation(job, [System(*each) for each in rows], safeguards=safeguards)
    verdict = simulation.run().verdict
    assert np.isnan(verdict.cells.counts).any() if job.cohort else verdict.estimates.aic
    arrived = jobs.unpack_verdict(over_the_wire(jobs.pack_verdict(verdict)), job)
    np.testing.assert_equal(plain(arrived), plain(verdict))


@pytest.mark.parametrize(
    "query",
    [
        q.Constants(),
        q.Step(np.array([-1e300]), np.array([5e-324])),
        q.Deviance(),
        q.Information(np.ones(1), np.zeros(0)),
        q.Information(np.ones(1), np.array([0.1])),
        q.Scores(np.ones(1), np.array([0.1])),
        q.CellCounts(12),
        q.CellMoments(np.arange(4.0)),
        q.CellMoments(np.zeros(0)),
    ],
    ids=lambda query: type(query).__name__,
)
def test_a_question(query):
    exponents = (7,) * (len(query.sizes(1)) - 1)
    packet = m.Packet(3, m.Ask(m.ReductionId(7, 9), query, True, True, exponents))
    arrived = packets.decode(RATES, packets.encode(RATES.id, packet))
    assert type(arrived.message.query) is type(query)
    np.testing.assert_equal(plain(arrived), plain(packet))


@pytest.mark.parametrize(
    "query",
    [
        q.Step(np.array([math.nan]), np.zeros(1)),
        q.Step(np.zeros(2), np.zeros(2)),
        q.Information(np.array([math.inf]), np.zeros(0)),
        q.Information(np.ones(1), np.ones(3)),
    ],
)
def test_a_question_of_the_wrong_size_or_not_finite_is_refused(query):
    exponents = (7, 7) * isinstance(query, q.Information)
    packet = m.Packet(3, m.Ask(m.ReductionId(7, 9), query, True, True, exponents))
    with pytest.raises(WireError):
        packets.decode(RATES, packets.encode(RATES.id, packet))


def node(operation, *operands, **value):
    return pb.Expression(operation=operation, operands=operands, **value)


def nested(depth):
    return node("negative", nested(depth - 1)) if depth else AGE


def power(base, exponent):
    return node("**", base, node("number", number=exponent))


def wide(depth):
    return node("+", wide(depth - 1), wide(depth - 1)) if depth else AGE


AGE = node("column", text="age")
FORGED = {
    "an unknown operation": node("eval", node("text", text="1")),
    "no operation": node(""),
    "too few operands": node("+", AGE),
    "a high power": power(AGE, 7),
    "a high negative power": power(AGE, -7),
    "a power of a power": power(power(AGE, 3), 3),
    "a long product": node("*", power(AGE, 6), AGE),
    "a column as a power": node("**", node("number", number=2), AGE),
    "not a number": node("+", AGE, node("number", number=math.nan)),
    "text in a sum": node("+", AGE, node("text", text="1")),
    "a category in a function": node("log", node("C", AGE)),
    "too deep": nested(45),
    "too large": wide(10),
}


def with_condition(tree):
    """Each message that can carry a subgroup to a peer, and what the peer reads it with."""
    request, model, cohort = (
        regression.pack_selection(MODEL.study.selection),
        jobs.pack_job(MODEL),
        jobs.pack_job(COHORT),
    )
    for holder in (request.specification, model.model.specification, cohort.cohort):
        holder.where.CopyFrom(node(">", tree, node("number")))
    yield regression.unpack_selection, request
    yield from ((jobs.unpack_job, job) for job in (model, cohort))


@pytest.mark.parametrize("name", FORGED)
def test_a_forged_tree_is_refused_wherever_it_stands(name):
    request = regression.pack_selection(MODEL.study.selection)
    request.specification.derived.append(FORGED[name])
    for unpack, sent in [*with_condition(FORGED[name]), (regression.unpack_selection, request)]:
        with pytest.raises(InputError, match="an expression is refused"):
            unpack(over_the_wire(sent))


def test_a_tree_just_within_the_limits_is_accepted():
    for tree in (power(AGE, 6), nested(38), wide(8)):
        assert all(unpack(over_the_wire(sent)) for unpack, sent in with_condition(tree))


def test_a_tree_too_deep_for_the_parser_is_refused():
    deep = tip = pb.Expression()
    for _ in range(500):
        tip = tip.operands.add(operation="negative")
    with pytest.raises(InputError):
        over_the_wire(deep)


@each_job
def test_a_mutated_job_is_refused_or_else_is_admitted_without_a_crash(job):
    draw, data, opened = np.random.default_rng(0), jobs.pack_job(job).SerializeToString(), 0
    for _ in range(600):
        changed = bytearray(data)
        changed[draw.integers(len(data))] = draw.choice([0, 1, 2, 42, 67, draw.integers(256)])
        with contextlib.suppress(InputError):
            arrived = jobs.unpack_job(arrays.parse(common_pb2.Job, bytes(changed)))
            opened += 1
            STUDY.owners[1].admit(arrived)
    assert 0 < opened < 600
