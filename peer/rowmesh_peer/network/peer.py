"""A peer between jobs: its links, the job that it is reserved for or in, and what it remembers."""

import asyncio
import logging
import os
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError, WireError
from rowmesh_peer.network import memory, threads
from rowmesh_peer.network.attendance import Register, attend
from rowmesh_peer.network.link import Link
from rowmesh_peer.network.reloading import Reloader
from rowmesh_peer.network.runner import Runner, failure_message
from rowmesh_peer.network.transport import TIMING, one_line
from rowmesh_peer.operators import Operator
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.state.folder import Request
from rowmesh_peer.owner.state.refusals import Refusals
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.kept import Kept
from rowmesh_peer.protocol.model.messages import Status, Verdict
from rowmesh_peer.protocol.model.outcome import CANCELLED_MESSAGE, Outcome
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR, Signer
from rowmesh_peer.protocol.runtime.node import Node
from rowmesh_peer.protocol.runtime.termination import TerminationBroadcast
from rowmesh_peer.wire import packets
from rowmesh_peer.wire.jobs import analyst_of, open_job
from rowmesh_peer.wire.rows import Download
from rowmesh_peer.wire.version import PROTOCOL, upgrade_advice
from rowmesh_protos.v1 import common_pb2, control_pb2, mesh_pb2

log = logging.getLogger("rowmesh")

KEPT_RESULTS = 8
# A job that was configured and then left alone for this long gives way to another.
RESERVATION_SECONDS = 15.0
# Time for a neighbour that has just started to dial, or be dialled, and tell its version.
_HANDSHAKE_SECONDS = 4.0


class UnknownJob(InputError):
    pass


@dataclass
class JobRecord:
    """A job that this peer knows of: reserved, running or ended."""

    job: Job
    signed: common_pb2.SignedJob
    rows: "tuple[Matrix | Operator, Vector] | None"
    touched: float
    versions_compared: bool = False
    stale: bool = False  # whether the owner's files had changed, unread, when it was accepted
    kept_a: "Matrix | Operator | None" = None  # for a job that hands out only b
    row_weights: Vector | None = None  # of its `rows`
    adjoint_test: asyncio.Future[None] | None = None  # if its A is an operator
    uploads: int = 0
    started: bool = False
    outcome: Outcome | None = None
    done: asyncio.Event = field(default_factory=asyncio.Event)
    attendance: common_pb2.Attendance | None = None  # this peer's own, once it has started

    def __post_init__(self) -> None:
        self.register = Register(self.job)

    @property
    def state(self) -> str:
        if self.outcome is not None:
            return self.outcome.verdict.status.value
        return "running" if self.started else "configured"

    def load(self, download: Download) -> None:
        """Take the rows that have arrived. Any that are sent again after the start are dropped."""
        rows = download.finish()
        if self.started:
            return
        if self.kept_a is not None and self.kept_a.shape[0] != rows[1].size:
            raise WireError("the new b has another length than the rows that it kept")
        self.rows = rows if self.kept_a is None else (self.kept_a, rows[1])
        self.row_weights = download.row_weights

    def mark_started(self) -> None:
        """From now on it needs its rows no more, and must not keep them in memory."""
        self.started, self.rows, self.kept_a, self.row_weights = True, None, None, None


class Peer:
    """Takes one job at a time, and connects its `Runner` to the links.

    The orchestrator's calls arrive from `services`. The links call the methods of `Listener`.
    """

    def __init__(self, owner: Owner, signer: Signer | None) -> None:
        self.owner, self._signer, self._folder = owner, signer, owner.folder
        policy = owner.policy
        self.name = policy.name
        self.index = policy.roster.index(policy.name)
        self.links = {j: Link(j, policy.roster[j], self) for j in policy.graph[self.index]}
        self.records: dict[str, JobRecord] = {}
        self.endings: Counter[str] = Counter()
        self.refusals = Refusals(owner.folder)
        self.publishing: asyncio.Task[None] | None = None
        self.reloader = Reloader(owner, lambda: self._make_way() is None)
        self._kept = Kept()
        # The A that it was last handed, with that job's id and analyst.
        self._handed: dict[tuple[str, str], Matrix | Operator] = {}
        self._past_rounds = 0
        self._joins: dict[Link, mesh_pb2.Join] = {}
        self._runner: Runner | None = None
        self._thread = ThreadPoolExecutor(1, "numerics")
        self._thread.submit(int)  # starts the thread now: in a job there may be no memory for it
        self.closing = asyncio.Event()
        self._loop = asyncio.get_running_loop()

    @property
    def node(self) -> Node | None:
        """The node of the running job, if there is one."""
        node = self._runner.node if self._runner else None  # read once: metrics have a thread
        return node if isinstance(node, Node) else None

    @property
    def rounds(self) -> int:
        node = self.node
        return self._past_rounds + (node.rounds if node else 0)

    @property
    def traffic(self) -> int:
        return sum(link.bytes for link in self.links.values())

    def jobs(self) -> list[control_pb2.JobState]:
        """The state of each job that it remembers, oldest first."""
        kept = self._folder.results.entries if self._folder else {}
        states = {job: (entry.status, entry.rounds) for job, entry in kept.items()}
        states |= {job: (each.state, self.rounds_of(each)) for job, each in self.records.items()}
        return [control_pb2.JobState(id=job, state=s, rounds=n) for job, (s, n) in states.items()]

    def record(self, job: str) -> JobRecord:
        """The record of a job, from memory or from the state folder. Raises UnknownJob."""
        if job in self.records:
            self.renew(self.records[job])
            return self.records[job]
        if self._folder and (kept := self._folder.results.load(job)):
            record = JobRecord(kept[0], common_pb2.SignedJob(), None, 0.0)
            record.started, record.outcome = True, kept[1]
            record.done.set()
            return record
        raise UnknownJob(f"it knows no job {job[:64]!r}")

    def renew(self, record: JobRecord) -> None:
        """Extend the job's reservation."""
        record.touched = self._loop.time()

    def rounds_of(self, record: JobRecord) -> int:
        if record.outcome is not None:
            return record.outcome.rounds
        return self.node.rounds if record.started and self.node else 0

    def keep(self, job: str, a: "Matrix | Operator") -> None:
        """Hold an A from the process that started this peer, as if that job had handed it out."""
        if busy := self._make_way():
            raise InputError(busy)
        self._handed, self._kept = {(job, ORCHESTRATOR): a}, Kept()

    def configure(self, signed: common_pb2.SignedJob, request: Request) -> JobRecord:
        """Check a job's signature, ask the owner to admit it, and reserve this peer for it."""
        self.owner.policy.check_analyst(analyst := analyst_of(signed))
        request.job = job = open_job(signed, self._signer)
        request.analyst = analyst
        if job.id in self.records:
            if self.records[job.id].signed.job != signed.job:
                raise InputError(f"it already has another job with the id {job.id}")
            return self.record(job.id)
        if self._was_kept(job.id):
            raise InputError(f"it has already ended a job with the id {job.id}")
        rows = self.owner.admit(job)
        if job.private and job.study is None and self._signer is None:
            raise InputError("--method private needs certificates, and it runs with --insecure")
        if busy := self._make_way():
            raise InputError(busy)
        if (kept_a := self._handed.get((job.base, analyst))) is None and job.base:
            raise InputError(
                "it no longer has the rows of that job, as it has restarted or been handed others: "
                "give A again"
            )
        own = self.owner.data.system
        if self._folder:
            self._folder.accepted(request, job, own)
        if not (job.own_rows or job.base):  # make room for the rows that will come
            self._handed, self._kept = {}, Kept()
        self.records[job.id] = JobRecord(
            job,
            signed,
            rows,
            self._loop.time(),
            kept_a=kept_a,
            row_weights=own.row_weights if own else None,
        )
        if isinstance(a := rows[0] if rows else kept_a, Operator):
            # The owner's functions may be slow, and are only ever called on this one thread.
            check = partial(a.check_adjoint, job.tol, real_x=job.real)
            self.records[job.id].adjoint_test = self._loop.run_in_executor(self._thread, check)
        for old in list(self.records)[:-KEPT_RESULTS]:
            del self.records[old]
        return self.records[job.id]

    def _make_way(self) -> str | None:
        """Give up a reservation that has lapsed. If a job still holds this peer, say which."""
        for other in [each for each in self.records.values() if each.outcome is None]:
            if other.started:
                return (
                    f"it is busy with job {other.job.id}: wait for it with `rowmesh result`, "
                    "or end it with `rowmesh cancel`"
                )
            if other.uploads or self._loop.time() - other.touched < RESERVATION_SECONDS:
                return (
                    f"it is busy, reserved for job {other.job.id}: if that one's orchestrator has "
                    f"died, try again in {RESERVATION_SECONDS:g} s"
                )
            self._release(other)
        return None

    async def compare_versions(self, record: JobRecord) -> None:
        """Refuse a job if a neighbour has another protocol version. Old orchestrators do not."""
        if record.versions_compared or record.started:
            return
        links, deadline = self.links.values(), self._loop.time() + _HANDSHAKE_SECONDS
        while not all(link.protocol for link in links) and self._loop.time() < deadline:
            await asyncio.sleep(0.02)
        versions = {link.name: link.protocol for link in links if link.protocol}
        if advice := upgrade_advice({self.name: PROTOCOL, **versions}):
            raise InputError(advice)
        record.versions_compared = True

    def start(self, record: JobRecord) -> None:
        if record.started:
            return
        if record.rows is None:
            raise InputError("its rows have not arrived")
        if (test := record.adjoint_test) and not test.done():  # it rejoins a job after a restart
            test.add_done_callback(lambda _: None if record.done.is_set() else self.start(record))
            return
        job, (a, b), row_weights = record.job, record.rows, record.row_weights
        record.mark_started()
        me = job.peers.index(self.name)
        if self.owner.data.is_empty and not (job.base or job.study):
            self._handed = {(job.id, analyst_of(record.signed)): a}
        log.info(
            "job %s started: %s by %s, %d rows here", job.id, job.objective, job.method, b.size
        )
        memory.reuse_freed(job.matrix_free)
        threads.suit(job)
        record.attendance = attend(job, me, self.owner.data.digest, self.owner.key)
        record.register.add([record.attendance])
        try:
            if test:
                test.result()
            safeguards = self.owner.begin(job, a, b, row_weights)
            node = Node(
                job,
                me,
                a,
                b,
                timing=TIMING,
                clock=self._loop.time,
                entropy=os.urandom,
                signer=self._signer,
                safeguards=safeguards,
                kept=None if job.private or self.owner.data.placed else self._kept,
                row_weights=row_weights,
            )
        except InputError as error:
            message = f"Peer {self.name} stopped the job: {error}."
            self._abandon(record, Verdict(Status.NOT_CONVERGED, message))
        except Exception as error:
            message = failure_message(job, me, error)
            self._abandon(record, Verdict(Status.NOT_CONVERGED, message))
        else:
            self._run(record, node)
            self.note_starts(record, [])

    def note_starts(self, record: JobRecord, attendance: Iterable[common_pb2.Attendance]) -> None:
        """Register peers' starts, and end the job if one keeps crashing or has changed its data."""
        record.register.add(attendance)
        running = self.node is not None and self.node.job is record.job
        if self._runner and running and (objection := record.register.objection()):
            log.warning("job %s: %s", record.job.id, objection)
            self._runner.stop(Status.PEER_LOST, objection)

    def cancel(self, record: JobRecord, *, for_good: bool = False) -> None:
        """Stop a running job. One that is only reserved is forgotten, unless ended `for_good`."""
        if record.started:
            if record.outcome is None and self._runner:
                self._runner.stop(Status.CANCELLED, CANCELLED_MESSAGE)
        elif for_good:  # or an orchestrator that is still alive would hand it out again
            self._abandon(record, Verdict(Status.CANCELLED, CANCELLED_MESSAGE))
        else:
            self._release(record)
            # A peer that has just restarted may have turned down its neighbours' job for this one.
            for link, join in list(self._joins.items()):
                self._follow(link, join)

    def close(self) -> None:
        """Go away as if killed, so that a running job waits for this peer to come back."""
        self.closing.set()
        self.refusals.close()
        if self._runner:
            self._runner.close()
        for link in self.links.values():
            link.close()
        for record in self.records.values():
            record.done.set()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def greeting(self, link: Link) -> mesh_pb2.Join:
        """What a link tells its neighbour: this peer's job, and what is needed to rejoin it."""
        if self._runner is None or link.name not in self._runner.job.peers:
            return mesh_pb2.Join()
        job = self._runner.job
        if self.node is None:
            return mesh_pb2.Join(job=job.id)
        record = self.records[job.id]
        running = record.signed if job.own_rows else None
        return mesh_pb2.Join(job=job.id, running=running, attendance=record.register.entries())

    def joined(self, link: Link, join: mesh_pb2.Join) -> None:
        self._joins[link] = join
        self._follow(link, join)
        if self._runner:
            self._runner.review(link)

    def dropped(self, link: Link) -> None:
        self._joins.pop(link, None)
        if self._runner:
            self._runner.review(link)

    def failed(self, error: Exception) -> None:
        if self._runner:
            self._runner.abort(error)

    def arrived(self, link: Link, data: bytes) -> None:
        if self._runner is None or (sender := self._runner.place_of(link)) is None:
            return
        if packet := packets.decode(self._runner.job, data):
            self._runner.deliver(sender, packet)

    def _follow(self, link: Link, join: mesh_pb2.Join) -> None:
        """Start the job that a neighbour is in, since the orchestrator may have died.

        A restarted peer with its own data takes the signed job from the neighbour too.
        """
        may_join = not (self.records or self.owner.data.is_empty or self.reloader.lock.locked())
        if may_join and join.HasField("running"):
            request = Request(caller=link.name)
            try:
                if not self._was_kept(join.job):
                    self.configure(join.running, request)
                elif (kept := self.record(join.job)).outcome and self._runner is None:
                    self._announce(kept, kept.outcome.verdict)
            except InputError as error:
                reason = f"it cannot join the job that {link.name} is in: {one_line(error)}"
                self.refusals.add(request, reason, link=True)
        if (record := self.records.get(join.job)) is not None and link.name in record.job.peers:
            self.note_starts(record, join.attendance)
            if record.rows is not None:
                self.start(record)

    def _was_kept(self, job: str) -> bool:
        return self._folder is not None and job in self._folder.results.entries

    def _run(self, record: JobRecord, node: Node | TerminationBroadcast) -> None:
        if self._runner:
            self._runner.close()
        ended = partial(self._ended, record, bytes_before=self.traffic)
        peers = record.job.peers
        links = {peers.index(each.name): each for each in self.links.values() if each.name in peers}
        self._runner = Runner(record.job, node, links, self._thread, ended)
        for link in self.links.values():
            link.greet()
            self._runner.review(link)

    def _announce(self, record: JobRecord, verdict: Verdict) -> None:
        """Tell the neighbours how a job has ended."""
        self._run(record, TerminationBroadcast(verdict, 0, (), TIMING.resend, self._loop.time))

    def _abandon(self, record: JobRecord, verdict: Verdict) -> None:
        """End a job that has not started to run here."""
        record.mark_started()
        self._announce(record, verdict)
        self._ended(record, Outcome(verdict, None, None, 0, 0, 0, 0.0, None, ()), self.traffic)

    def _release(self, record: JobRecord) -> None:
        del self.records[record.job.id]
        record.done.set()
        if self._folder:
            self._folder.released(record.job)
        self.reloader.catch_up()

    def _ended(self, record: JobRecord, outcome: Outcome, bytes_before: int) -> None:
        status = outcome.verdict.status.value
        self.endings[status] += 1
        self._past_rounds += outcome.rounds
        log.info("job %s ended: %s after %d rounds here", record.job.id, status, outcome.rounds)
        if outcome.verdict.refused:
            log.warning("job %s: %s", record.job.id, one_line(outcome.verdict.message))
        self.publishing = asyncio.create_task(self._publish(record, outcome, bytes_before))

    async def _publish(self, record: JobRecord, outcome: Outcome, bytes_before: int) -> None:
        """Save the result, and only then let the orchestrator hear that the job has ended."""
        await asyncio.sleep(0)  # for the verdict to be written to the links, and counted
        outcome = replace(outcome, bytes=self.traffic - bytes_before, stale=record.stale)
        try:
            if self._folder:
                await asyncio.to_thread(self._folder.ended, record.job, outcome)
        finally:
            record.outcome = outcome
            record.done.set()
            self.reloader.catch_up()
            self._loop.call_later(0.05, memory.release_freed)
