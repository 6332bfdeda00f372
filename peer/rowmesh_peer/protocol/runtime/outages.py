"""A failure detector that tells a lost peer from a broken link.

A peer whose link has been down for the whole grace period floods a report of it, and repeats that
periodically. Any peer that finds the reported links to disconnect the graph knows who is out of
reach, with or without the root.
"""

import math
from collections.abc import Iterator

from rowmesh_peer.graph import parts
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import Outage, Send, Status
from rowmesh_peer.protocol.model.outcome import lost_message

# How often a report is repeated within the grace period, which is the job's `grace` in seconds.
_REPORTS_PER_GRACE = 10
# A report that is not repeated for this many periods has lapsed: that link has healed.
_LAPSE = 3
# The method `flow` needs every link, and gives up on a broken one after this many grace periods.
# The extra time lets other reports arrive, in case the far peer is gone altogether.
_FLOW_GRACES = 1.5


class Outages:
    """One peer's record of which links are down. Call `review` at the time `due`.

    `up` is the caller's live set of connected neighbours. An `incarnation` is a random number that
    changes when a peer restarts, and within one, a peer numbers its reports by `count`.
    """

    def __init__(
        self, job: Job, me: int, incarnation: int, up: set[int], send: Send, now: float
    ) -> None:
        self._job, self._me, self._incarnation = job, me, incarnation
        self._up, self._send = up, send
        self._period = job.grace / _REPORTS_PER_GRACE
        self._down_since = dict.fromkeys(job.graph[me], now)  # each link is down until it comes up
        self._reports: dict[int, tuple[Outage, float]] = {}  # by reporter, with its time of arrival
        self._count = 0
        self.due = now + job.grace

    def link_changed(self, neighbour: int, now: float) -> None:
        """Start or stop timing this link's outage. The caller has already updated `up`."""
        if neighbour in self._up:
            self._down_since.pop(neighbour, None)
        else:
            self._down_since.setdefault(neighbour, now)
            self.due = min(self.due, now + self._job.grace)

    def receive(self, sender: int | None, report: Outage, now: float) -> None:
        """Store a report and flood it on, unless it is old. This peer's own has no `sender`."""
        known = self._reports.get(report.reporter)
        if known and known[0].incarnation == report.incarnation and known[0].count >= report.count:
            return
        if (
            known
            and known[0].incarnation != report.incarnation
            and now - known[1] < _LAPSE * self._period
        ):
            # Incarnations have no order, so the known report stands until it lapses. Otherwise,
            # reports from before and after a restart would replace each other for ever.
            return
        self._reports[report.reporter] = report, now
        for neighbour in sorted(self._up - {sender}):
            self._send(neighbour, report)

    def review(self, now: float) -> tuple[Status, str] | None:
        """Report this peer's links that are down past the grace period, and set the next `due`.

        Return a status and message if the job must end, because the reported links cut some peers
        off or the flow lacks a link. Otherwise return None.
        """
        job = self._job
        overdue = tuple(j for j, since in self._down_since.items() if now >= since + job.grace)
        if not overdue:
            self.due = min(self._down_since.values(), default=math.inf) + job.grace
            return None
        self.due, self._count = now + self._period, self._count + 1
        self.receive(None, Outage(self._me, self._incarnation, self._count, overdue), now)
        cut = set(self._reported_links(now))
        remaining = tuple(
            tuple(j for j in each if (i, j) not in cut and (j, i) not in cut)
            for i, each in enumerate(job.graph)
        )
        # This peer's connected component, in the graph without the reported links.
        reachable = next(set(part) for part in parts(remaining) if self._me in part)
        if len(reachable) < len(job.peers):
            lost = ", ".join(name for i, name in enumerate(job.peers) if i not in reachable)
            return Status.PEER_LOST, lost_message(lost, job.grace)
        longest = min(overdue, key=self._down_since.__getitem__)
        if job.method == "flow" and now - self._down_since[longest] > _FLOW_GRACES * job.grace:
            return Status.NOT_CONVERGED, (
                f"The link between {job.peers[self._me]} and {job.peers[longest]} stayed down, and "
                "the flow needs its whole graph: mend the link, or use --method gossip."
            )
        return None

    def _reported_links(self, now: float) -> Iterator[tuple[int, int]]:
        """Yield each link that is down according to a report that has not lapsed."""
        for reporter, (report, heard) in self._reports.items():
            if now - heard <= _LAPSE * self._period:
                yield from ((reporter, far) for far in report.down)
