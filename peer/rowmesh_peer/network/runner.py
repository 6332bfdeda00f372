"""Drives one job's Node on the event loop, with its long computations on a thread."""

import asyncio
import logging
import math
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from functools import partial

from rowmesh_peer.errors import WireError
from rowmesh_peer.network import memory
from rowmesh_peer.network.link import Link
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import Packet, Status, slot
from rowmesh_peer.protocol.model.outcome import Outcome
from rowmesh_peer.protocol.runtime.node import Node
from rowmesh_peer.protocol.runtime.termination import TerminationBroadcast

log = logging.getLogger("rowmesh")

# A step that took less than this last time runs on the loop: a thread would cost more than it.
_QUICK_SECONDS = 0.002
# One message of the flow lets its receiver take two steps.
_STEPS_AT_ONCE = 2


def failure_message(job: Job, me: int, error: Exception) -> str:
    """Log an unforeseen error and give the job's message, without its text, which may hold data."""
    if memory.is_exhausted(error):
        log.error("job %s ran out of memory here", job.id)
        return f"Peer {job.peers[me]} ran out of memory: give it more memory, or fewer rows."
    log.error("job %s failed here: %s", job.id, type(error).__name__)
    return f"Peer {job.peers[me]} failed with {type(error).__name__}."


class Runner:
    """Only one thread touches the node at a time: while it works, events wait in a backlog."""

    def __init__(
        self,
        job: Job,
        node: Node | TerminationBroadcast,
        links: Mapping[int, Link],
        thread: Executor,
        ended: Callable[[Outcome], None],
    ) -> None:
        self.job, self.node = job, node
        self._links, self._thread, self._ended = links, thread, ended
        self._places = {link.name: place for place, link in links.items()}
        self._loop = asyncio.get_running_loop()
        self._up: set[int] = set()
        self._backlog: dict[Hashable, Callable[[], None]] = {}
        self._busy = self._quick = self._closed = False
        self._alarm: asyncio.Handle | None = None
        self._alarm_at = math.inf
        self._flush()

    def place_of(self, link: Link) -> int | None:
        """A neighbour's number among the job's peers, or None if the job leaves it out."""
        return self._places.get(link.name)

    def review(self, link: Link) -> None:
        """Tell the node if a link has changed. It is up only while the neighbour is in this job."""
        neighbour, up = self.place_of(link), link.job == self.job.id
        if neighbour is not None and up != (neighbour in self._up):
            self._up ^= {neighbour}
            self._event((neighbour, "link", up), lambda: self.node.link_changed(neighbour, up))

    def deliver(self, sender: int, packet: Packet) -> None:
        if self._busy:
            key = sender, slot(packet.message)
            self._event(key, partial(self._receive, sender, packet))
        else:
            self._receive(sender, packet)
            node = self.node
            # A state that completes a round is answered without a turn of the loop.
            for _ in range(_STEPS_AT_ONCE):
                if self._quick and not self._closed and isinstance(node, Node) and node.step_is_due:
                    self._timed_work(node)
            self._flush()

    def stop(self, status: Status, message: str) -> None:
        if isinstance(self.node, Node):
            self.node.stop(status, message)
            self._flush()

    def abort(self, error: Exception) -> None:
        self._fail(error)
        self._flush()

    def close(self) -> None:
        """Leave the job without telling the neighbours, and interrupt the thread's work."""
        self._closed = True
        self.stop(Status.CANCELLED, "")
        if self._alarm:
            self._alarm.cancel()

    def _receive(self, sender: int, packet: Packet) -> None:
        try:
            self.node.receive(sender, packet)
        except WireError as error:
            log.warning("refused a message from %s: %s", self._links[sender].name, error)
            self._links[sender].close()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        """End the job after an unforeseen error. The peer goes on serving."""
        if isinstance(node := self.node, Node):
            node.stop(Status.NOT_CONVERGED, failure_message(self.job, node.me, error))

    def _event(self, key: Hashable, action: Callable[[], None]) -> None:
        """Act on an event now, or after the thread's work. A newer one with its key replaces it."""
        if self._busy:
            self._backlog.pop(key, None)
            self._backlog[key] = action
        else:
            action()
            self._flush()

    def _report_outcome(self) -> None:
        if isinstance(self.node, Node) and (outcome := self.node.outcome) is not None:
            self.node = self.node.termination()
            self._ended(outcome)

    def _flush(self) -> None:
        """Send the node's outgoing packets, and set the alarm for its next work."""
        if self._busy or self._closed:
            return
        self._report_outcome()
        for neighbour, packet in self.node.take():
            if neighbour in self._up:
                key = slot(packet.message)
                self._links[neighbour].send(self.job.id, key, packet)
        due = self.node.due
        if due == -math.inf:
            self._loop.call_soon(self._work)
        elif due < self._alarm_at:  # an alarm that is too early is harmless, and cheaper to keep
            if self._alarm:
                self._alarm.cancel()
            self._alarm, self._alarm_at = self._loop.call_at(due, self._on_alarm), due

    def _on_alarm(self) -> None:
        self._alarm, self._alarm_at = None, math.inf
        self._work()

    def _work(self) -> None:
        """Do the node's next work: on the loop if it will be brief, and otherwise on the thread."""
        if self._busy or self._closed:
            return
        node = self.node
        if node.due > self._loop.time():
            self._flush()
        elif isinstance(node, TerminationBroadcast):
            node.work()
            self._flush()
        elif node.work_is_brief or (self._quick and node.only_stepping):
            self._timed_work(node)
            self._flush()
        else:
            self._busy = True
            working = self._loop.run_in_executor(self._thread, self._timed_work, node)
            working.add_done_callback(self._on_work_done)

    def _timed_work(self, node: Node) -> None:
        began, rounds = self._loop.time(), node.rounds
        try:
            node.work()
        except Exception as error:
            self._fail(error)
        if node.rounds > rounds:
            self._quick = self._loop.time() - began < _QUICK_SECONDS

    def _on_work_done(self, _: "asyncio.Future[None]") -> None:
        while self._backlog and not self._closed:
            self._report_outcome()
            self._backlog.pop(next(iter(self._backlog)))()
        self._busy = False
        self._flush()
