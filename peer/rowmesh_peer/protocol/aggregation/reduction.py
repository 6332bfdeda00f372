"""One peer's part in a *reduction*, a sum over all peers, by Chang's echo algorithm.

A query goes out along links that are up. The neighbour that a peer first hears it from becomes its
parent, and gets the peer's term added to those of its own children. A link that fails is no longer
waited for, so a total reaches the root either way, and its `members` show whether it is complete.
"""

import math
from dataclasses import replace

from rowmesh_peer.errors import WireError
from rowmesh_peer.numerics import compensated
from rowmesh_peer.protocol.aggregation import fixed_point
from rowmesh_peer.protocol.model.messages import Answer, Ask, Decline, PartialSum, Send
from rowmesh_peer.protocol.model.queries import Eliminate

# An incarnation is a random number that a peer draws on joining a job. They are summed modulo this.
INCARNATION_MODULUS = 1 << 63


def merge(first: PartialSum, second: PartialSum, *, doubled: bool = False) -> PartialSum:
    """Add two partial sums, either of which may be empty. A peer in both makes the result void.

    `members` has a bit for each peer that is in a sum. The values are doubles in `parts`, or in
    fixed point in `masked`. A `void` sum is not to be used. `newest` is the highest reduction
    number that a refusal has named. `statements` are not added up, but listed.

    If `doubled`, the last part is in double-double: its values, and then their rounding errors.
    """
    parts = [a + b for a, b in zip(first.parts, second.parts, strict=False)]
    if doubled and parts:
        pairs = (each.parts[-1].reshape(2, -1) for each in (first, second))
        parts[-1] = compensated.add(*pairs).ravel()
    masked = first.masked or second.masked
    return PartialSum(
        members=first.members | second.members,
        incarnations=(first.incarnations + second.incarnations) % INCARNATION_MODULUS,
        void=first.void or second.void or bool(first.members & second.members),
        newest=max(first.newest, second.newest),
        parts=tuple(parts) or first.parts or second.parts,
        masked=fixed_point.add(masked, second.masked) if first.masked and second.masked else masked,
        statements=first.statements + second.statements,
    )


class Echo:
    """One peer's state in the latest reduction that it has heard of, whose number is `number`.

    `up` is the caller's live set of connected neighbours. At the time `due`, the caller should call
    `send_asks` again, which is `resend` seconds after the last time. `send(neighbour, message)`
    sends one message. `columns` is the job's number of columns, which fixes the length of a sum.
    """

    def __init__(self, columns: int, up: set[int], send: Send, resend: float) -> None:
        self._columns, self._up, self._send, self._resend_after = columns, up, send, resend
        self.number = 0
        self.unanswered: Ask | None = None  # the request, until this peer adds its own term
        self.due = math.inf
        self._ask: Ask | None = None  # the request; None before the first, or if it was abandoned
        self._parent: int | None = None
        self._waiting: set[int] = set()  # the neighbours that have yet to reply
        self._children: set[int] = set()  # those that have sent a sum since the last flood
        self._partial = PartialSum()  # the sum of the terms that are in so far
        self._total: PartialSum | None = None  # at the root, the finished sum until `collect`

    def begin(self, ask: Ask, parent: int | None, now: float) -> None:
        """Drop any earlier reduction, join this one, and pass it on. The root has no `parent`.

        A flood goes to every neighbour, and builds a new spanning tree. Any other request goes only
        to the children in the last tree.
        """
        self.number, self._parent = ask.reduction.number, parent
        self._ask = self.unanswered = ask
        self._partial, self._total = PartialSum(), None
        self._waiting = (self._up if ask.flood else self._children & self._up) - {parent}
        if ask.flood:
            self._children = set()
        self.send_asks(now)

    def send_asks(self, now: float) -> None:
        """Send the request to each neighbour that has not replied, and schedule a resend."""
        if self._ask is not None:
            for neighbour in sorted(self._waiting):
                self._send(neighbour, self._ask)
        self.due = now + self._resend_after if self._waiting else math.inf

    def receive_ask(self, sender: int, ask: Ask, now: float) -> bool:
        """Handle a neighbour's request, and return whether it began a new reduction here.

        A repeat from the parent means that the answer may have been lost. Any other sender is
        declined. If it asks for the current reduction, it has a parent already and is not waited
        for.
        """
        if ask.reduction.number > self.number:
            self.begin(ask, sender, now)
            return True
        current = self._ask is not None and ask.reduction == self._ask.reduction
        if current and sender == self._parent:
            self._reply_if_complete()
            return False
        self._send(sender, Decline(ask.reduction, self.number))
        if current:
            self._stop_waiting_for(sender)
        return False

    def receive_reply(self, sender: int, reply: Answer | Decline) -> None:
        """Add a child's partial sum, or note a refusal. Stale and repeated replies are ignored."""
        if (
            self._ask is None
            or reply.reduction != self._ask.reduction
            or sender not in self._waiting
        ):
            return
        # A refusal names its sender's latest reduction. That goes up with the sum, so that a root
        # whose numbers are behind, as after a restart, can catch up.
        if isinstance(reply, Decline):
            self._partial = replace(self._partial, newest=max(self._partial.newest, reply.newest))
        else:
            _check_lengths(reply.partial, self._ask.query.sizes(self._columns))
            self._add(reply.partial)
            self._children.add(sender)
        self._stop_waiting_for(sender)

    def contribute(self, partial: PartialSum) -> None:
        """Add this peer's own term."""
        self.unanswered = None
        self._add(partial)
        self._reply_if_complete()

    def link_changed(self, neighbour: int) -> None:
        """Stop waiting for this neighbour, and abandon the reduction if it is the parent.

        Whether the link went down or came up, messages on it may be lost, and the neighbour may
        have restarted.
        """
        if neighbour == self._parent:
            self._ask = self.unanswered = self._parent = None
            self._waiting, self.due = set(), math.inf
        self._stop_waiting_for(neighbour)

    def collect(self) -> PartialSum | None:
        """At the root, return the reduction's total once, when it is ready, and otherwise None."""
        total, self._total = self._total, None
        return total

    def _add(self, partial: PartialSum) -> None:
        query = self._ask.query if self._ask else None
        doubled = isinstance(query, Eliminate) and query.doubled
        self._partial = merge(self._partial, partial, doubled=doubled)

    def _stop_waiting_for(self, neighbour: int) -> None:
        """Expect no more from this neighbour, and complete the sum if it was the last one."""
        if neighbour in self._waiting:
            self._waiting.remove(neighbour)
            self._reply_if_complete()

    def _reply_if_complete(self) -> None:
        """Once all replies and its own term are in, send the sum up, or keep it at the root."""
        if self._waiting:
            return
        self.due = math.inf
        if self._ask is None or self.unanswered is not None:
            return
        if self._parent is None:
            self._total, self._partial = self._partial, PartialSum()
        else:
            self._send(self._parent, Answer(self._ask.reduction, self._partial))


def _check_lengths(partial: PartialSum, sizes: tuple[int, ...]) -> None:
    """Refuse a partial sum whose parts, plain or encoded, are not of the query's sizes.

    Either form may be absent, as it is in a sum that uses the other.
    """
    plain = not partial.parts or tuple(part.size for part in partial.parts) == sizes
    if not plain or len(partial.masked) not in (0, fixed_point.length(sizes)):
        raise WireError("a partial sum has the wrong length")
