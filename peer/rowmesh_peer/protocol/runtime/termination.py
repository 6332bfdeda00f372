"""A reliable broadcast of a job's verdict: each peer repeats it until its neighbours have it."""

import math
from collections.abc import Callable, Iterable

from rowmesh_peer.protocol.model.messages import Message, Packet, Received, Verdict


class TerminationBroadcast:
    """Replaces a Node whose job has ended, with the same calls, so that its rows can be freed.

    `up` are the connected neighbours, `resend` is the seconds between repeats, and `hops` is the
    node's Lamport clock.
    """

    only_stepping = True  # as for a Node, this says that `work` holds no long computation

    def __init__(
        self,
        verdict: Verdict,
        hops: int,
        up: Iterable[int],
        resend: float,
        clock: Callable[[], float],
    ) -> None:
        self._verdict, self._hop, self._resend, self._clock = verdict, hops + 1, resend, clock
        self._unacknowledged = set(up)
        self._outbox: list[tuple[int, Packet]] = []
        self._next_send = -math.inf

    @property
    def due(self) -> float:
        """When `work` is next needed, which is never once all neighbours have the verdict."""
        return self._next_send if self._unacknowledged else math.inf

    def work(self) -> None:
        """Send the verdict to each neighbour that has not acknowledged it."""
        for neighbour in sorted(self._unacknowledged):
            self._send(neighbour, self._verdict)
        self._next_send = self._clock() + self._resend

    def link_changed(self, neighbour: int, up: bool) -> None:
        """Tell a neighbour again when its link comes up, and give up on one whose link is down."""
        if up:
            self._unacknowledged.add(neighbour)
            self._next_send = -math.inf
        else:
            self._unacknowledged.discard(neighbour)

    def receive(self, sender: int, packet: Packet) -> None:
        """Note that the sender has a verdict, and acknowledge the verdict if it sent one."""
        if isinstance(packet.message, Verdict | Received):
            self._unacknowledged.discard(sender)
        if isinstance(packet.message, Verdict):
            self._send(sender, Received())

    def take(self) -> list[tuple[int, Packet]]:
        """Return the queued packets, each with its recipient, and empty the queue."""
        sent, self._outbox = self._outbox, []
        return sent

    def _send(self, neighbour: int, message: Message) -> None:
        self._outbox.append((neighbour, Packet(self._hop, message)))
