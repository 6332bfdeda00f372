"""Following a started job on every peer until there is a result. The peers do not depend on it."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from rowmesh.client.background import end_tasks
from rowmesh.client.handout import KeepsCrashing
from rowmesh.client.remote import Forgotten, Remote
from rowmesh.job.progress import Watcher
from rowmesh.job.report import Report, assemble, stale_files
from rowmesh_peer.errors import InputError, notify
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import DEFAULT_GRACE, Job
from rowmesh_peer.protocol.model.messages import Status, Verdict
from rowmesh_peer.protocol.model.outcome import (
    CANCELLED_MESSAGE,
    Outcome,
    lost_message,
    timeout_message,
)
from rowmesh_peer.wire.jobs import unpack_sample
from rowmesh_protos.v1 import control_pb2

_LOOK_SECONDS = 0.1
_RETRY_SECONDS = 0.25
# Once the job is over, how long a peer that is out of reach, or told to stop, is waited for.
_STRAGGLER_SECONDS = 3.0
# How far the peers may overrun --timeout before the orchestrator ends the job for them.
_OVERRUN_SECONDS = 6.0


def death_of(names: Sequence[str]) -> Verdict:
    message = f"The process of {', '.join(names)} died: check the machine's memory."
    return Verdict(Status.PEER_LOST, message)


@dataclass(eq=False)
class _View:
    remote: Remote
    outcome: Outcome | None = None
    rounds: int = 0
    absent_since: float | None = None
    returns: int = 0


class Supervisor:
    """`rejoin(i)` starts the job on peer i, from nothing if need be.

    `dead()` names peers that are known to be gone for good.
    """

    def __init__(
        self,
        remotes: Sequence[Remote],
        name: str,
        job: Job | None,
        watcher: Watcher,
        *,
        rejoin: Callable[[int], Awaitable[None]] | None = None,
        dead: Callable[[], list[str]] = list,
    ) -> None:
        self._views = [_View(remote) for remote in remotes]
        self._name, self._job, self._watcher = name, job, watcher
        self._rejoin, self._dead = rejoin, dead
        self._clock = asyncio.get_running_loop().time
        self._began = self._clock()
        self._latest: Sample | None = None
        self._first_outcome = math.inf
        self._crashing: str | None = None

    async def report(self, began: float | None) -> Report:
        """`began` is when this orchestrator started the job, if it did."""
        tasks = [asyncio.create_task(self._attend(*each)) for each in enumerate(self._views)]
        try:
            overrule = await self._follow(tasks)
            if overrule is not None:
                tasks += [asyncio.create_task(self._cancel(view.remote)) for view in self._views]
                patience = self._clock() + _STRAGGLER_SECONDS
                while self._clock() < patience and any(map(self._expected, self._views)):
                    await asyncio.sleep(0.01)
        finally:
            await end_tasks(tasks)
            self._watcher.clear()
        if self._job is None:
            raise InputError(f"no peer gave a result for job {self._name}")
        outcomes = [view.outcome for view in self._views]
        seconds = max((outcome.seconds for outcome in outcomes if outcome), default=0.0)
        overrule = self._blame_absence(self._job, overrule) or overrule
        if warning := stale_files(self._job, outcomes):
            notify(warning)
        return assemble(self._job, outcomes, self._clock() - began if began else seconds, overrule)

    def _blame_absence(self, job: Job, overrule: Verdict | None) -> Verdict | None:
        """More time is no help to a job whose time ran out because a peer keeps dying."""
        verdicts = [overrule, *(view.outcome.verdict for view in self._views if view.outcome)]
        timed_out = any(each and each.message.startswith(timeout_message(job)) for each in verdicts)
        away = [
            view.remote.name
            for view in self._views
            if view.returns > 1 or (view.outcome is None and view.absent_since is not None)
        ]
        if not (timed_out and away):
            return None
        return Verdict(
            Status.NOT_CONVERGED,
            f"The time limit passed while {', '.join(away)} was away or kept restarting: see its "
            "log, and whether its host kills it for running out of memory.",
        )

    def _expected(self, view: _View) -> bool:
        return view.outcome is None and view.absent_since is None

    async def _follow(self, tasks: list["asyncio.Task[None]"]) -> Verdict | None:
        """Wait for the outcomes, or for a reason to end the job from here."""
        while True:
            done, pending = await asyncio.wait(tasks, timeout=_LOOK_SECONDS)
            for task in done:
                task.result()
            job, now = self._job, self._clock()
            grace = job.grace if job else DEFAULT_GRACE
            if self._crashing:
                return Verdict(Status.PEER_LOST, self._crashing)
            if not pending or now > self._first_outcome + 2 * grace + _STRAGGLER_SECONDS:
                return None
            if now > self._first_outcome + _STRAGGLER_SECONDS and not any(
                map(self._expected, self._views)
            ):
                return None
            if self._watcher.cancel.is_set():
                return Verdict(Status.CANCELLED, CANCELLED_MESSAGE)
            if dead := self._dead():
                return death_of(dead)
            if all(v.absent_since and now > v.absent_since + grace for v in self._views):
                names = ", ".join(view.remote.name for view in self._views)
                return Verdict(Status.PEER_LOST, lost_message(names, grace))
            if job and job.timeout and now > self._began + job.timeout + _OVERRUN_SECONDS:
                return Verdict(Status.NOT_CONVERGED, timeout_message(job))
            self._watcher.progress(max(view.rounds for view in self._views), self._latest)

    async def _attend(self, index: int, view: _View) -> None:
        unstarted = True
        told: set[str] = set()

        def heard(news: control_pb2.WatchResponse) -> None:
            if view.absent_since is not None:
                self._watcher.note(f"{view.remote.name} is back")
                told.clear()
                view.returns += 1
            view.rounds, view.absent_since = news.rounds, None
            if news.HasField("latest"):
                self._latest = unpack_sample(news.latest)

        while view.outcome is None and view in self._views:
            try:
                if unstarted and self._rejoin and self._wanted:
                    await self._rejoin(index)
                    unstarted = False
                job, outcome = await view.remote.follow(self._name, heard)
            except KeepsCrashing as error:
                self._crashing, view.absent_since = str(error), self._clock()
                return
            except InputError as error:
                # A peer that comes back and then refuses the job has a new reason to give.
                if str(error) not in told and not (told and isinstance(error, Forgotten)):
                    told.add(str(error))
                    self._watcher.note(str(error))
                view.absent_since = view.absent_since or self._clock()
                unstarted = unstarted or isinstance(error, Forgotten)
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                self._adopt(job, view.remote.name)
                view.outcome = outcome
        self._first_outcome = min(self._first_outcome, self._clock())

    def _adopt(self, job: Job, sender: str) -> None:
        """Outcomes are put together by their places on the roster, and entry by entry.

        Peers that the job left out are no longer followed.
        """
        self._job = self._job or job
        self._views = [view for view in self._views if view.remote.name in self._job.peers]
        if job.peers != tuple(view.remote.name for view in self._views):
            raise InputError(f"job {self._name} ran on other peers than this cluster file names")
        if (job.id, job.columns) != (self._name, self._job.columns):
            raise InputError(f"{sender} sent the result of another job")

    @property
    def _wanted(self) -> bool:
        """Whether a restarted peer should still be given the job."""
        return self._first_outcome == math.inf and not self._watcher.cancel.is_set()

    async def _cancel(self, remote: Remote) -> None:
        with contextlib.suppress(InputError):
            await remote.cancel(self._name)
