"""One real peer, west, at the end of the path east - north - west. The test plays everyone else."""

import itertools
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from rowmesh.authority import Authority
from rowmesh_peer import limits
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import System
from rowmesh_peer.network.gates import NAME_KEY, PlainGate
from rowmesh_peer.network.transport import CHANNEL_OPTIONS
from rowmesh_peer.protocol.model import messages as m
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.trust.identity import Identity
from rowmesh_peer.wire import packets, rows
from rowmesh_peer.wire.jobs import pack_job, sign_job
from rowmesh_peer.wire.version import PROTOCOL
from rowmesh_protos.v1 import common_pb2, control_pb2_grpc, mesh_pb2, mesh_pb2_grpc, regression_pb2
from rowmesh_protos.v1 import control_pb2 as pb
from support.sites import DEADLINE, NAMES, Site, assert_solved, until, wait
from support.systems import planted

A, B, X = planted(30, 60)
Code = grpc.StatusCode
NUMBERS = itertools.count()


class Caller:
    """Raw calls to west, with any certificate and under any name."""

    def __init__(self, site, holder="orchestrator", claimed=None, pair=None):
        certs = site.cluster.certs
        pem, key = pair or [(certs / f"{holder}.{end}").read_bytes() for end in ("pem", "key")]
        self._credentials = grpc.ssl_channel_credentials((certs / "ca.pem").read_bytes(), key, pem)
        self._address = f"127.0.0.1:{site.ports['west']}"
        self._settings = {"metadata": ((NAME_KEY, claimed or holder),), "timeout": DEADLINE}

    def _channel(self):
        return grpc.aio.secure_channel(self._address, self._credentials, CHANNEL_OPTIONS)

    def call(self, method, request):
        async def work():
            async with self._channel() as channel:
                call = getattr(control_pb2_grpc.ControlStub(channel), method)
                call = call(request, **self._settings)
                return await (call.read() if method in ("Watch", "Gather", "Heartbeat") else call)

        return wait(work())

    def upload(self, requests):
        async def work():
            async with self._channel() as channel:
                call = control_pb2_grpc.ControlStub(channel).Upload(**self._settings)
                for request in requests:
                    await call.write(request)
                await call.done_writing()
                await call

        return wait(work())

    def link(self, frames, hang_up=False):
        """Nothing is written after the frame that is refused: that would wipe out the reason."""

        async def work():
            async with self._channel() as channel:
                call = mesh_pb2_grpc.MeshStub(channel).Link(**self._settings)
                await call.read()
                for frame in frames:
                    await call.write(frame)
                if hang_up:
                    await call.done_writing()
                while await call.read() is not grpc.aio.EOF:
                    pass

        return wait(work())


def refusal(action, *arguments):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        action(*arguments)
    return caught.value.code(), caught.value.details()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("guards"), topology="path") as site:
        site.start("west")
        site.await_log("west", "listening")
        yield site
        # After every refusal here, the same process still solves.
        assert_solved(site.ready().client.solve(A, B), X)


def new_job(site):
    return Job(f"job{next(NUMBERS)}", NAMES, site.cluster.graph, root=1, columns=X.size)


def configure(site, job, signer="orchestrator", enclosed=()):
    signed = sign_job(job, Identity.load(site.cluster, signer))
    request = pb.ConfigureRequest(job=signed, protocol=PROTOCOL, rows=enclosed)
    return Caller(site).call("Configure", request)


def test_a_peer_cannot_sign_a_job_as_if_it_were_an_analyst(site):
    signed = sign_job(new_job(site), Identity.load(site.cluster, "north"), "north")
    with pytest.raises(grpc.RpcError, match="an analyst controls jobs, not 'north'"):
        Caller(site).call("Configure", pb.ConfigureRequest(job=signed, protocol=PROTOCOL))


def states(site):
    return {job.id: job.state for job in Caller(site).call("Describe", pb.DescribeRequest()).jobs}


@pytest.fixture
def reserved(site):
    job = new_job(site)
    configure(site, job)
    yield job
    Caller(site).call("Cancel", pb.CancelRequest(job=job.id))
    until(lambda: states(site).get(job.id) != "running", "the job to end")


@pytest.fixture
def running(site, reserved):
    Caller(site).upload(rows.upload(reserved.id, A[:5], B[:5]))
    Caller(site).call("Start", pb.StartRequest(job=reserved.id))
    return reserved


CONTROL_CALLS = {
    "Describe": pb.DescribeRequest(),
    "Tabulate": regression_pb2.TabulateRequest(),
    "Match": pb.MatchRequest(),
    "Configure": pb.ConfigureRequest(),
    "Upload": None,
    "Start": pb.StartRequest(),
    "Watch": pb.WatchRequest(),
    "Gather": pb.GatherRequest(),
    "Cancel": pb.CancelRequest(),
    "Heartbeat": None,
}


def test_every_control_call_is_tried():
    assert set(CONTROL_CALLS) == set(pb.DESCRIPTOR.services_by_name["Control"].methods_by_name)


@pytest.mark.parametrize("method", CONTROL_CALLS)
def test_a_peer_cannot_control_jobs(site, method):
    assert refusal(Caller(site, "north").call, method, CONTROL_CALLS[method]) == (
        Code.PERMISSION_DENIED,
        "only the orchestrator or an analyst controls jobs, not 'north'",
    )
    assert site.log("west").count("or an analyst controls jobs") == 1


@pytest.mark.parametrize("holder", ["east", "west", "orchestrator"])
def test_only_a_neighbour_opens_a_link(site, holder):
    reason = f"'{holder}' is not a neighbour of west"
    assert refusal(Caller(site, holder).link, []) == (Code.PERMISSION_DENIED, reason)
    assert reason in site.log("west")


def test_a_claimed_name_must_be_the_certificate_s(site):
    assert refusal(Caller(site, "east", claimed="north").link, []) == (
        Code.PERMISSION_DENIED,
        "misnamed certificate: it is east's, not that of 'north'",
    )
    posing = Caller(site, "north", claimed="orchestrator")
    assert "misnamed" in refusal(posing.call, "Describe", pb.DescribeRequest())[1]


def test_the_authority_s_certificate_for_a_stranger_is_refused(site):
    pair = Authority.load(site.cluster.certs).issue("south", None)
    code, reason = refusal(Caller(site, "south", pair=pair).link, [])
    assert code is Code.PERMISSION_DENIED
    assert "'south' is not a member" in reason


@pytest.mark.parametrize("fault", ["missing", "foreign", "expired"])
def test_a_bad_certificate_gets_no_connection(site, fault):
    yesterday = datetime.now(UTC) - timedelta(days=1)
    pair = {
        "missing": (None, None),
        "foreign": Authority.create().issue("orchestrator", None),
        "expired": Authority.load(site.cluster.certs).issue(
            "orchestrator", None, not_after=yesterday
        ),
    }[fault]
    call = Caller(site, pair=pair).call
    assert refusal(call, "Describe", pb.DescribeRequest())[0] is Code.UNAVAILABLE
    assert Caller(site).call("Describe", pb.DescribeRequest()).name == "west"


def test_a_job_must_bear_the_orchestrator_s_signature(site):
    code, reason = refusal(configure, site, new_job(site), "north")
    assert code is Code.PERMISSION_DENIED
    assert "misnamed" in reason


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"peers": ("east", "south", "west")}, "roster or links differ"),
        ({"graph": ((1, 2), (0, 2), (0, 1))}, "roster or links differ"),
        ({"own_rows": True}, "no rows of its own"),
    ],
)
def test_a_job_must_fit_the_cluster_file(site, change, words):
    assert words in refusal(configure, site, replace(new_job(site), **change))[1]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"columns": limits.MAX_COLUMNS + 1}, "the limit is 1 to 4,000,000"),
        ({"peers": [f"p{i}" for i in range(limits.MAX_PEERS)]}, "1 to 1,000 peers"),
        ({"weights": {"length": 1 << 60, "positions": b""}}, "more than the 4,000,000"),
        ({"tol": float("nan")}, "--tol"),
        ({"id": "two\nlines"}, "letters and digits"),
        ({"method": "x" * 100_000}, "--method"),
    ],
)
def test_a_job_beyond_the_limits_is_refused(site, fields, words):
    packed = pack_job(new_job(site))
    packed.MergeFrom(common_pb2.Job(**fields))
    data, identity = packed.SerializeToString(), Identity.load(site.cluster, "orchestrator")
    signature = identity.sign(b"rowmesh job v1 " + data)
    signed = common_pb2.SignedJob(job=data, certificate=identity.certificate, signature=signature)
    assert words in refusal(Caller(site).call, "Configure", pb.ConfigureRequest(job=signed))[1]


def test_an_oversized_message_is_refused(site):
    request = pb.ConfigureRequest(job={"job": bytes(limits.MAX_MESSAGE_BYTES + 1)})
    assert refusal(Caller(site).call, "Configure", request)[0] is Code.RESOURCE_EXHAUSTED


def header(job, **sizes):
    return pb.UploadRequest(header=pb.RowsHeader(job=job, **sizes))


BAD_UPLOADS = {
    "must begin with a header": lambda job: [pb.UploadRequest(data=b"rows")],
    "a peer takes 1 to 10,000,000": lambda job: [header(job, rows=limits.MAX_ROWS + 1)],
    "at most 1,000,000,000": lambda job: [header(job, rows=1, nonzeros=limits.MAX_ENTRIES + 1)],
    "cut off": lambda job: list(rows.upload(job, A, B))[:-1],
    "more rows arrived": lambda job: [*rows.upload(job, A, B), pb.UploadRequest(data=b"1")],
    "not finite": lambda job: rows.upload(job, A * np.nan, B),
    "too large": lambda job: rows.upload(job, A, B * 10 * limits.MAX_MAGNITUDE),
    "knows no job": lambda job: [header("another", rows=1)],
}


@pytest.mark.parametrize("words", BAD_UPLOADS)
def test_bad_rows_are_refused(site, reserved, words):
    caller = Caller(site)
    assert words in refusal(caller.upload, BAD_UPLOADS[words](reserved.id))[1]
    assert "not arrived" in refusal(caller.call, "Start", pb.StartRequest(job=reserved.id))[1]


@pytest.mark.parametrize("words", [words for words in BAD_UPLOADS if words != "knows no job"])
def test_bad_rows_that_come_with_the_job_are_refused(site, words):
    job, caller = new_job(site), Caller(site)
    assert words in refusal(configure, site, job, "orchestrator", BAD_UPLOADS[words](job.id))[1]
    assert "not arrived" in refusal(caller.call, "Start", pb.StartRequest(job=job.id))[1]
    caller.call("Cancel", pb.CancelRequest(job=job.id))


def test_the_orchestrator_always_hears_why_an_upload_is_refused(site, reserved):
    too_many = np.broadcast_to(0.0, (limits.MAX_ROWS + 1, X.size))
    for _ in range(20):
        with pytest.raises(InputError, match="west refused: 10,000,001 rows"):
            block = System(too_many, too_many[:, 0], None)
            wait(site.client._mesh.remotes[2].upload(reserved.id, block))


def test_a_reservation_keeps_other_jobs_out(site, reserved):
    assert f"reserved for job {reserved.id}" in refusal(configure, site, new_job(site))[1]
    assert "another job with the id" in refusal(configure, site, replace(reserved, tol=0.1))[1]


@pytest.mark.slow
def test_a_reservation_that_is_left_alone_lapses(site):
    first, second = new_job(site), new_job(site)
    configure(site, first)

    def taken():
        try:
            return configure(site, second) is not None
        except grpc.aio.AioRpcError:
            return False

    assert not taken()
    until(taken, "the reservation to lapse")
    assert first.id not in states(site)
    Caller(site).call("Cancel", pb.CancelRequest(job=second.id))


def join(job):
    return mesh_pb2.Frame(join=mesh_pb2.Join(job=job, protocol=PROTOCOL))


def piece(data, total=None):
    return mesh_pb2.Frame(piece=common_pb2.Piece(total_bytes=total or len(data), data=data))


def packet(job, message):
    return piece(packets.encode(job, m.Packet(1, message)))


def gram_of(columns):
    block = q.GramBlock(np.zeros(0, int), np.array(columns))
    return m.Ask(m.ReductionId(1, 1), block, flood=True, pause=False)


BAD_FRAMES = {
    "not a valid Packet": lambda job: piece(b"\xff\xff\xff"),
    "not the 480 of length 60": lambda job: packet(job, m.State(1, 1.0, 1, 1, np.ones(59))),
    "not finite": lambda job: packet(job, m.State(1, 1.0, 1, 1, np.full(60, np.inf))),
    "step size is not positive": lambda job: packet(job, m.State(1, 0.0, 1, 1, X)),
    "the limit is 536,870,912": lambda job: piece(b"1", limits.MAX_PACKET_BYTES + 1),
    "do not add up": lambda job: piece(b"123", 2),
    "column that does not exist": lambda job: packet(job, gram_of([60])),
    "more than 6,000": lambda job: packet(job, gram_of([0] * (limits.MAX_WORKING_SET + 1))),
    "link that does not exist": lambda job: packet(job, m.Outage(0, 1, 1, (2,))),
    "solved has no x": lambda job: packet(job, m.Verdict(m.Status.SOLVED, "")),
}


@pytest.mark.parametrize("words", BAD_FRAMES)
def test_a_bad_message_ends_the_link_but_not_the_job(site, running, words):
    frames = [join(running.id), BAD_FRAMES[words](running.id)]
    code, reason = refusal(Caller(site, "north").link, frames)
    assert code is Code.INVALID_ARGUMENT
    assert reason.startswith("a message from north")
    assert words in reason
    assert reason in site.log("west")
    assert states(site)[running.id] == "running"


def test_a_neighbour_of_another_version_is_not_heard(site, running):
    released = mesh_pb2.Frame(join=mesh_pb2.Join(job=running.id))
    verdict = packet(running.id, m.Verdict(m.Status.SOLVED, "", X))
    Caller(site, "north").link([released, verdict], hang_up=True)
    assert "no link to north: upgrade rowmesh on north" in site.log("west")
    assert states(site)[running.id] == "running"


def test_rows_with_an_unknown_option_are_refused(site, reserved):
    header = next(rows.upload(reserved.id, A[:5], B[:5]))
    header.header.MergeFromString(b"\xb8\x3e\x01")  # field 999
    assert "does not know" in refusal(Caller(site).upload, [header])[1]


def test_a_link_must_begin_with_a_join(site):
    assert "must begin with a Join" in refusal(Caller(site, "north").link, [piece(b"1")])[1]


def test_a_message_of_another_job_is_ignored(site, running):
    verdicts = [
        packet("another", m.Verdict(m.Status.SOLVED, "", X)),
        packet(running.id, m.Verdict(m.Status.INCONSISTENT, "")),
    ]
    Caller(site, "north").link([join(running.id), *verdicts], hang_up=True)
    until(lambda: states(site)[running.id] != "running", "a verdict to land")
    assert states(site)[running.id] == "inconsistent"


@pytest.mark.parametrize("secret", [None, "a guess"])
def test_local_peers_admit_no_stranger(local, secret):
    async def attempts():
        codes = []
        boss, neighbour = PlainGate("orchestrator", secret), PlainGate("peer1", secret)
        async with await boss.dial("peer2", local._mesh.remotes[1].address) as channel:
            stub = control_pb2_grpc.ControlStub(channel)
            for method, request in CONTROL_CALLS.items():
                codes.append(await getattr(stub, method)(request, metadata=boss.metadata).code())
            link = mesh_pb2_grpc.MeshStub(channel).Link(metadata=neighbour.metadata)
            health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
            return {*codes, await link.code()}, await health.code()

    assert wait(attempts()) == ({Code.PERMISSION_DENIED}, Code.UNIMPLEMENTED)
    assert_solved(local.solve(A, B), X)
