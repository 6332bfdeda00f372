"""The wire decoders give back what was sent; of mutated bytes they make valid data or our error."""

import contextlib
import dataclasses
import math

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rowmesh_peer import limits
from rowmesh_peer.errors import InputError, TrustError, WireError
from rowmesh_peer.protocol.model import messages as m
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.outcome import Outcome
from rowmesh_peer.protocol.model.signer import SharedSecret
from rowmesh_peer.wire import arrays, jobs, packets, rows
from rowmesh_protos.v1 import common_pb2, control_pb2

N = 5
DENSE, SPARSE = np.array([1.0, -2.0, 1e300, 4.0, 5e-324]), np.array([0, 0, 1.5, 0, -1.0])
JOB = Job("j", ("a", "b", "c"), ((1,), (0, 2), (1,)), 1, N, weights=abs(DENSE), timeout=3.0)
PRIVATE = dataclasses.replace(JOB, method="private", names=tuple("vwxyz"))
REDUCTION, KEY = m.ReductionId(7, 9), q.Statement(2, b"key", b"certificate", b"signature")
VERDICT = m.Verdict(
    m.Status.SOLVED,
    "Solved.",
    SPARSE,
    2.5,
    1e-12,
    0.0,
    4,
    0.5,
    11,
    finish="elimination",
    polished=False,
)
SAMPLE = Sample(0.5, 1, 2, 3, "gossip", 1.0, None, 0.25)
OUTCOME = Outcome(VERDICT, DENSE, DENSE[:2], 2, 3, 4, 0.5, 1.5, (SAMPLE,), 99)
QUERIES = [
    q.Totals(),
    q.ColumnSquares(),
    q.Survey(3),
    q.GramBlock(np.array([0, 4]), np.array([2])),
    q.MixedGram(np.array([1, 3]), DENSE[:3]),
    q.Product(DENSE),
    q.Probe(SPARSE, DENSE, 1, True, 2),
    q.Probe(DENSE),
    q.Probe(SPARSE, DENSE, 1, True, 2, gains=(0.0, -2.5e-7)),
    q.Sketch(0),
    q.Sketch(15),
    q.RowCheck(SPARSE, 1 + np.abs(DENSE), lenient=True),
    q.Totals(1 + np.abs(DENSE), with_columns=True),
    q.ColumnSquares(np.array([0, 2])),
    q.Terms(3, 0.5),
    q.Eliminate(3, 2, SPARSE, 7),
    q.CancellationCheck(3, 0.5, SPARSE, DENSE, SPARSE, 2.0),
]
MESSAGES = [
    (JOB, m.State(1, 0.5, 2, 3, DENSE)),
    (JOB, m.State(1, 0.5, 2, 3, DENSE, True, SPARSE)),
    *((JOB, m.Ask(REDUCTION, query, flood=True, pause=False)) for query in QUERIES),
    (PRIVATE, m.Ask(REDUCTION, q.Keys(), flood=True, pause=True)),
    (PRIVATE, m.Ask(REDUCTION, q.Roster((KEY,)), flood=False, pause=True)),
    (PRIVATE, m.Ask(REDUCTION, q.Census(), flood=False, pause=True)),
    (PRIVATE, m.Ask(REDUCTION, q.Tally((KEY,)), flood=False, pause=True)),
    (PRIVATE, m.Ask(REDUCTION, q.Product(DENSE), flood=False, pause=True, exponents=(-3,))),
    (JOB, m.Answer(REDUCTION, m.PartialSum(5, 6, False, 7, (np.zeros(0), DENSE, SPARSE)))),
    (PRIVATE, m.Answer(REDUCTION, m.PartialSum(1, 2, True, masked=b"masked", statements=(KEY,)))),
    (JOB, m.Decline(REDUCTION, 8)),
    (JOB, m.Outage(1, 2, 3, (0, 2))),
    (JOB, VERDICT),
    (JOB, m.Received()),
]

seeded = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
# Besides noise: the top of a NaN, of an infinity and of a large value, and the longest varint.
TOKENS = [b"\xf8\x7f", b"\xf0\xff", b"\xef\x7f", b"\xff" * 9 + b"\x01", b"\0", b""]
edits = st.lists(
    st.tuples(
        st.integers(0, 500),
        st.sampled_from(TOKENS) | st.binary(min_size=1, max_size=2),
        st.sampled_from([None, None, None, 0, 1, 8]),
    ),
    min_size=1,
    max_size=3,
)


def mutated(data, changes):
    """Most changes keep the length, or the parser would refuse nearly everything at once."""
    for place, token, dropped in changes:
        place %= len(data) + 1
        data = data[:place] + token + data[place + (len(token) if dropped is None else dropped) :]
    return data


def plain(value):
    if dataclasses.is_dataclass(value):
        fields = [plain(getattr(value, field.name)) for field in dataclasses.fields(value)]
        return [type(value).__name__, *fields]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, tuple) else value


def is_finite(value):
    if isinstance(value, list):
        return all(map(is_finite, value))
    return not isinstance(value, float) or math.isfinite(value)


@pytest.mark.parametrize(("job", "message"), MESSAGES)
def test_a_packet_arrives_as_it_was_sent(job, message):
    data = packets.encode(job.id, m.Packet(12, message))
    assert plain(packets.decode(job, data)) == plain(m.Packet(12, message))
    assert packets.decode(dataclasses.replace(job, id="other"), data) is None


@pytest.mark.parametrize("gains", [(), (1.0,), (1.0, 1.0, 1.0), (math.nan, 1.0), (1.0, math.inf)])
def test_a_probe_needs_two_finite_gains(gains):
    ask = m.Ask(REDUCTION, q.Probe(DENSE, gains=gains), flood=True, pause=False)
    data = packets.encode(JOB.id, m.Packet(1, ask))
    with pytest.raises(WireError):
        packets.decode(JOB, data)


@settings(seeded, max_examples=800)
@given(st.sampled_from(MESSAGES), edits)
def test_a_mutated_packet_is_valid_or_refused(sample, changes):
    job, message = sample
    try:
        packet = packets.decode(job, mutated(packets.encode(job.id, m.Packet(1, message)), changes))
    except WireError:
        return
    if packet is not None:
        assert is_finite(plain(packet))
        assert plain(packets.decode(job, packets.encode(job.id, packet))) == plain(packet)
        for holder in (packet.message, getattr(packet.message, "query", None)):
            vectors = [getattr(holder, name, None) for name in ("vector", "x", "u", "v")]
            assert all(vector is None or vector.shape == (N,) for vector in vectors)


@pytest.mark.parametrize("job", [JOB, PRIVATE])
def test_an_outcome_arrives_as_it_was_sent(job):
    assert plain(jobs.decode_outcome(jobs.encode_outcome(job, OUTCOME))) == plain((job, OUTCOME))


@seeded
@given(edits)
def test_a_mutated_outcome_is_valid_or_refused(changes):
    with contextlib.suppress(InputError):
        job, outcome = jobs.decode_outcome(mutated(jobs.encode_outcome(PRIVATE, OUTCOME), changes))
        assert is_finite(plain((job, outcome)))
        assert outcome.estimate is None or outcome.estimate.size == job.columns


@seeded
@given(edits)
def test_a_mutated_job_is_valid_or_refused_and_never_keeps_its_signature(changes):
    signer = SharedSecret(b"secret")
    signed = jobs.sign_job(PRIVATE, signer)
    changed = common_pb2.SignedJob(job=mutated(signed.job, changes), signature=signed.signature)
    if changed.job != signed.job:
        with pytest.raises(TrustError):
            jobs.open_job(changed, signer)
    with contextlib.suppress(InputError):
        job = jobs.open_job(changed, None)
        assert is_finite(plain(job))
        assert len(job.graph) == len(job.peers) > job.root


BLOCK = np.array([[1.0, 0, 0, 2, 0], [0, 0, 0, 0, 0], [0, -3, 4, 0, 5]])
BLOCKS = [BLOCK, np.asfortranarray(BLOCK), scipy.sparse.csr_array(BLOCK)]


def downloaded(header, data, chunk):
    download = rows.Download(header, N)
    for start in range(0, len(data), chunk):
        download.add(data[start : start + chunk])
    a, b = download.finish()
    if not isinstance(a, np.ndarray):
        a.check_format(full_check=True)
    return a @ np.eye(N), b


def uploaded(block):
    first, *rest = rows.upload("j", block, SPARSE[2:])
    return first.header, b"".join(request.data for request in rest)


@pytest.mark.parametrize("chunk", [1, 7, 1000])
@pytest.mark.parametrize("block", BLOCKS)
def test_rows_arrive_as_they_were_sent(block, chunk):
    assert plain(downloaded(*uploaded(block), chunk)) == plain((BLOCK, SPARSE[2:]))


@seeded
@given(st.sampled_from(BLOCKS), edits, st.booleans())
def test_mutated_rows_are_valid_or_refused(block, changes, in_header):
    header, data = uploaded(block)
    with contextlib.suppress(WireError):
        if in_header:
            changed = mutated(header.SerializeToString(), changes)
            header = arrays.parse(control_pb2.RowsHeader, changed)
        a, b = downloaded(header, data if in_header else mutated(data, changes), 16)
        assert a.shape == (b.size, N)
        assert is_finite(plain((a, b)))


def test_a_long_message_is_cut_up_and_joined_again():
    data, assembler = np.random.default_rng(0).bytes(2 * limits.CHUNK_BYTES + 1), arrays.Assembler()
    for _ in range(2):
        assert [assembler.add(piece) for piece in arrays.pieces(data)] == [None, None, data]
    assembler.add(next(arrays.pieces(data)))
    with pytest.raises(WireError, match="do not add up"):
        assembler.add(next(arrays.pieces(b"another message")))
