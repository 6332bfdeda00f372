"""The peers' own protocol code on a simulated network: one process, virtual time, and a seed."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from rowmesh.backends.schedule import Schedule
from rowmesh.backends.states import Recorder
from rowmesh.job.report import Report, as_given, assemble
from rowmesh_peer.arrays import Dense
from rowmesh_peer.files import System
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import LONGEST_JOB, Job, Timing
from rowmesh_peer.protocol.model.kept import Kept
from rowmesh_peer.protocol.model.messages import Packet, Status, Verdict, slot
from rowmesh_peer.protocol.model.outcome import Outcome, lost_message
from rowmesh_peer.protocol.model.permissions import Safeguards
from rowmesh_peer.protocol.model.signer import SharedSecret, Signer
from rowmesh_peer.protocol.runtime.node import Node
from rowmesh_peer.protocol.runtime.termination import TerminationBroadcast
from rowmesh_peer.wire import packets

# What a message takes when nothing delays it, in seconds.
TICK = 0.001


@dataclass(frozen=True)
class Spell:
    """A stretch of virtual time in which something is wrong with one peer, or with a link."""

    peers: tuple[int, ...]
    start: float
    end: float = math.inf


@dataclass(frozen=True)
class Faults:
    loss: float = 0.0
    delay: float = 0.0  # the mean, in seconds: each message gets a random one, so they overtake
    repeats: float = 0.0  # the share of messages that arrive twice
    cuts: tuple[Spell, ...] = ()
    crashes: tuple[Spell, ...] = ()
    freezes: tuple[Spell, ...] = ()
    slow: dict[int, float] = field(default_factory=dict)  # what each local step takes a peer
    schedule: Schedule | None = None  # if the graph changes with time

    @property
    def timing(self) -> Timing:
        crossing = TICK + 2 * self.delay
        if self.schedule:
            # Peers wait a quarter of a period for links that are not in force, and so take a few
            # rounds with each graph. More would gain little, since the other edges stand still.
            crossing += self.schedule.period / 6
        quiet = (3 if self.loss or self.cuts or self.crashes else 100) * crossing
        return Timing(
            patience=1.5 * crossing,
            idle=quiet,
            resend=quiet,
            reduction=2_000 * crossing,
            longest=LONGEST_JOB * crossing / TICK,
        )


class _SimulatedPeer:
    """One peer's process, which a crash wipes."""

    def __init__(self, node: Node) -> None:
        self.node: Node | TerminationBroadcast = node
        self.outcome: Outcome | None = None
        self.links: set[int] = set()
        self.alarm = math.inf
        self.busy_until = 0.0
        self.bytes = 0
        self.waiting: dict[int, dict[Hashable, Packet]] = {}  # for links that are not in force


class Simulation:
    """`tap(sender, receiver, packet)` sees each packet sent, and returns the one that travels.

    `kept` is what each peer carries from one job to the next, unless it crashes.
    """

    def __init__(
        self,
        job: Job,
        blocks: Sequence[System],
        seed: int = 0,
        faults: Faults | None = None,
        *,
        tap: Callable[[int, int, Packet], Packet] | None = None,
        signers: Sequence[Signer] | None = None,
        safeguards: Sequence[Safeguards] | None = None,
        starts: Dense | None = None,
        record: bool = False,
        kept: list[Kept] | None = None,
    ) -> None:
        self._starts, self._safeguards, self._kept = starts, safeguards, kept
        self._recorder = Recorder(len(job.peers), job.columns) if record else None
        self._job, self._blocks, self._tap = job, blocks, tap
        self._faults = faults or Faults()
        self._random = random.Random(seed)
        self._signers = signers or [SharedSecret(self._random.randbytes(32))] * len(blocks)
        self.now = 0.0
        self._events: list[tuple[float, int, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._stations: dict[int, _SimulatedPeer] = {}
        self._unfinished = 0
        self._stop: tuple[Status, str] | None = None

    @property
    def latest(self) -> Sample | None:
        station = self._stations.get(self._job.root)
        return station.node.latest if station and isinstance(station.node, Node) else None

    def stop(self, status: Status, message: str) -> None:
        """End the job from another thread."""
        self._stop = status, message
        for station in list(self._stations.values()):
            if isinstance(node := station.node, Node):
                node.stop(status, message)

    def run(self) -> Report:
        job, faults = self._job, self._faults
        for peer in range(len(job.peers)):
            self._boot(peer)
        for spell in faults.crashes:
            self._at(spell.start, partial(self._crash, spell.peers[0]))
            self._at(spell.end, partial(self._boot, spell.peers[0]))
        for spell in faults.cuts + faults.crashes:
            # Like a real link, a dead one takes a while to be noticed.
            for moment in (spell.start + 2 * faults.timing.idle, spell.end):
                self._at(moment, partial(self._review_links, spell.peers[0]))
        while self._events and (self._unfinished or not self._stations):
            self.now, _, _, action = heapq.heappop(self._events)
            action()
        stations = [self._stations.get(peer) for peer in range(len(job.peers))]
        outcomes = [
            replace(s.outcome, bytes=s.bytes) if s and s.outcome else None for s in stations
        ]
        silence = Verdict(Status.PEER_LOST, lost_message(", ".join(job.peers), job.grace))
        report = assemble(job, outcomes, self.now, None if any(outcomes) else silence)
        if self._recorder is None:
            return report
        states, rounds = self._recorder.record()
        return replace(
            report, result=replace(report.result, states=as_given(job, states), state_rounds=rounds)
        )

    def _at(self, moment: float, action: Callable[[], None], rank: int = 0) -> None:
        if moment < math.inf:
            heapq.heappush(self._events, (moment, rank, next(self._order), action))

    def _within(self, spells: Sequence[Spell], *peers: int) -> Spell | None:
        for spell in spells:
            if spell.start <= self.now < spell.end and set(spell.peers) == set(peers):
                return spell
        return None

    def _boot(self, peer: int) -> None:
        if peer in self._stations or self._within(self._faults.crashes, peer):
            return
        self._review_links(peer)  # its neighbours learn that the old streams are dead
        block = self._blocks[peer]
        node = Node(
            self._job,
            peer,
            block.a,
            block.b,
            timing=self._faults.timing,
            clock=lambda: self.now,
            entropy=random.Random(self._random.getrandbits(64)).randbytes,
            signer=self._signers[peer],
            safeguards=self._safeguards[peer] if self._safeguards else None,
            start=None if self._starts is None else self._starts[peer],
            kept=self._kept[peer] if self._kept else None,
            row_weights=block.row_weights,
        )
        self._stations[peer] = _SimulatedPeer(node)
        self._unfinished += 1
        if self._stop:
            node.stop(*self._stop)
        self._review_links(peer)
        self._flush(peer)

    def _crash(self, peer: int) -> None:
        if self._kept:
            self._kept[peer] = Kept()
        if (station := self._stations.pop(peer, None)) and station.outcome is None:
            self._unfinished -= 1

    def _carries(self, a: int, b: int) -> bool:
        alive = a in self._stations and b in self._stations
        return alive and not self._within(self._faults.cuts, a, b)

    def _review_links(self, peer: int) -> None:
        for other in self._job.graph[peer]:
            up = self._carries(peer, other)
            changed = [
                (near, far, station)
                for near, far in ((peer, other), (other, peer))
                if (station := self._stations.get(near)) and (far in station.links) != up
            ]
            for near, far, station in changed:
                station.links ^= {far}
                station.node.link_changed(far, up)
                self._flush(near)

    def _deliver(self, sender: int, peer: int, packet: Packet) -> None:
        if self._carries(sender, peer):
            if (free := self._free_at(peer)) > self.now:
                self._at(free, partial(self._deliver, sender, peer, packet))
                return
            self._stations[peer].node.receive(sender, packet)
            self._flush(peer)

    def _free_at(self, peer: int) -> float:
        frozen = self._within(self._faults.freezes, peer)
        return max(self._stations[peer].busy_until, frozen.end if frozen else 0.0)

    def _wake(self, peer: int, station: _SimulatedPeer) -> None:
        if self._stations.get(peer) is not station or station.alarm != self.now:
            return
        station.alarm, node = math.inf, station.node
        if max(node.due, self._free_at(peer)) <= self.now:
            before = node.rounds if isinstance(node, Node) else 0
            node.work()
            if stepped := isinstance(node, Node) and node.rounds > before:
                station.busy_until = self.now + self._faults.slow.get(peer, 0.0)
            state, recorder = node.state if isinstance(node, Node) else None, self._recorder
            if recorder and state is not None and (stepped or not recorder.has(peer)):
                recorder.add(peer, state)
        self._flush(peer)

    def _flush(self, peer: int) -> None:
        """Send what a peer has to say, and set its alarm."""
        station = self._stations[peer]
        if isinstance(station.node, Node) and station.node.outcome is not None:
            station.outcome, station.node = station.node.outcome, station.node.termination()
            self._unfinished -= 1
        for neighbour, packet in station.node.take():
            self._send(peer, neighbour, packet)
        due = max(station.node.due, self._free_at(peer), self.now)
        if due < station.alarm:
            station.alarm = due
            # Ranked last, so that a peer first hears all that arrives at the same moment.
            self._at(due, partial(self._wake, peer, station), rank=1)

    def _send(self, sender: int, receiver: int, packet: Packet) -> None:
        schedule, station = self._faults.schedule, self._stations[sender]
        opens = schedule.opens(sender, receiver, self.now) if schedule else self.now
        if opens <= self.now and receiver not in station.waiting:
            self._transmit(sender, receiver, packet)
            return
        if receiver not in station.waiting:
            self._at(opens, partial(self._release, sender, receiver, station))
        station.waiting.setdefault(receiver, {})[slot(packet.message)] = packet

    def _release(self, sender: int, receiver: int, station: _SimulatedPeer) -> None:
        for packet in station.waiting.pop(receiver).values():
            if self._stations.get(sender) is station:
                self._transmit(sender, receiver, packet)

    def _transmit(self, sender: int, receiver: int, packet: Packet) -> None:
        faults, chance = self._faults, self._random.random
        packet = self._tap(sender, receiver, packet) if self._tap else packet
        self._stations[sender].bytes += len(packets.encode(self._job.id, packet))
        for _ in range(1 + (chance() < faults.repeats)):
            if chance() >= faults.loss and self._carries(sender, receiver):
                arrival = round(self.now + TICK + 2 * faults.delay * chance(), 9)
                self._at(arrival, partial(self._deliver, sender, receiver, packet))
