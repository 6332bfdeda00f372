"""The root's extra duty: to run the method's program, and repeat each sum until it is whole.

The root is the peer that leads a job. Its program is a generator of requests: a `Reduction`, which
is a sum over all peers along a spanning tree; a `Start` of their iteration; or a `Wait` for its
rounds. An *incarnation* is a random number that a peer draws anew whenever it restarts. A *tag* is
the number under which the peers keep a set of multipliers ν, and tag 0 means ν = 0.
"""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

from rowmesh_peer.errors import WireError
from rowmesh_peer.numerics.evaluation import Assessment, Evaluation
from rowmesh_peer.protocol.aggregation import fixed_point
from rowmesh_peer.protocol.aggregation.reduction import INCARNATION_MODULUS
from rowmesh_peer.protocol.finish.explanation import failure
from rowmesh_peer.protocol.finish.program import Ending, Reduction, Request, Start, Wait
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import Job, Timing
from rowmesh_peer.protocol.model.kept import Factors
from rowmesh_peer.protocol.model.messages import Ask, PartialSum, ReductionId, Status, Verdict
from rowmesh_peer.protocol.model.outcome import timeout_message
from rowmesh_peer.protocol.model.queries import ProofQuestion, Question, is_precise, units_of_answer
from rowmesh_peer.protocol.root.methods import PROGRAMS

# Beyond this length a history keeps every other sample.
_HISTORY_SAMPLES = 10_000
# After this share of its --timeout, a job takes care to have an x to give.
_LATE = 0.25


class Host(Protocol):
    """The peer that the root runs on."""

    incarnation: int
    hops: int  # the longest chain of messages so far
    clock: Callable[[], float]

    @property
    def rounds(self) -> int:
        """How many steps of the iteration this peer has taken."""

    @property
    def elapsed(self) -> float:
        """The seconds since this peer began the job."""

    @property
    def last_reduction(self) -> int:
        """The number of the newest reduction that this peer has joined."""

    def launch(self, ask: Ask) -> None:
        """Begin a reduction, with this peer as the root of its tree."""

    def start(self, epoch: int, step_size: float, anchored: bool) -> None:
        """Start or restart the iteration at this peer, from which the settings spread to all.

        `epoch` numbers the restarts, and a higher one wins. `anchored` selects Halpern's update.
        """

    def poll(self) -> None:
        """Raise if the job has been stopped or is out of time."""


class Root:
    """Runs the method's program on one peer: it carries out each request, and resumes it."""

    def __init__(self, job: Job, host: Host, timing: Timing, factors: Factors) -> None:
        self._job, self._host, self._timing, self._factors = job, host, timing, factors
        self.history: list[Sample] = []
        self.sums = 0  # how many reductions have succeeded
        self._best: tuple[Evaluation, Assessment] | None = None
        # From a random start, so that a restarted root does not reuse tags that peers still keep.
        self._tags = itertools.count(host.incarnation)
        self._newest = 0  # the highest number of a reduction that any peer has seen
        self._flood = True  # whether the next reduction must find a new tree
        # Not the host's clock: a simulated job too is stopped by the time on the wall.
        self._late = time.monotonic() + _LATE * (job.timeout or math.inf)
        # The seconds before a sum that lacked a peer is sent again, and before one that has not
        # come back is replaced.
        self._retry_after, self._stall_after = timing.patience / 4, timing.reduction
        self._begin()

    def _begin(self) -> None:
        """Run the program from the top: at first, or when a restarted peer has lost its state."""
        self._sums = Sums(
            self._job,
            lambda: next(self._tags) % INCARNATION_MODULUS or 1,
            self._observe,
            self._host.poll,
            lambda: time.monotonic() > self._late,
            factors=self._factors,
        )
        self._program = PROGRAMS[self._job.method](self._sums)
        self._request: Request | None = None  # the one being carried out, if any
        self._result: Any = None  # what to resume the program with, or an error to raise in it
        self._incarnations: int | None = None  # the sum of all peers', once a total has told it
        self._in_flight = False  # whether the reduction is out, rather than waiting for a retry
        # The host's rounds when the current `Wait` began, and when `due` last looked.
        self._rounds_before = self._rounds_seen = 0
        self._due = -math.inf

    @property
    def due(self) -> float:
        """The time at which `advance` is next needed, or −∞ for at once.

        A `Wait` ends when its rounds are done, or three idle periods after the last one was seen.
        Reading this property is what notices a new round, and renews that deadline.
        """
        if isinstance(self._request, Wait):
            if self._host.rounds >= self._rounds_before + self._request.rounds:
                return -math.inf
            if self._host.rounds != self._rounds_seen:
                self._rounds_seen = self._host.rounds
                self._due = self._host.clock() + 3 * self._timing.idle
        return self._due

    def receive_total(self, total: PartialSum) -> None:
        """Take a reduction's total, but only if every peer is in it once and none has restarted.

        If a peer is missing, the sum is sent again on every link, after a delay that doubles. If a
        peer has restarted or could not answer (`void`), the program begins again; except that
        multipliers which the peers have merely forgotten raise FloatingPointError inside it.
        """
        reduction, peers = self._request, len(self._job.peers)
        if not isinstance(reduction, Reduction):
            return
        # The highest number of a reduction that any peer has seen, which the next must exceed.
        self._newest = max(self._newest, total.newest)
        self._flood = total.members != (1 << peers) - 1  # `members` has one bit for each peer
        if self._flood:
            self._sums.ledger.disturbances += 1  # tells the test for a stall of the outage
            self._in_flight, self._due = False, self._host.clock() + self._retry_after
            self._retry_after = min(2 * self._retry_after, self._timing.idle)
            return
        self._retry_after = self._timing.patience / 4
        same_peers = self._incarnations == total.incarnations
        if total.void and same_peers and isinstance(reduction.query, ProofQuestion):
            # Nobody has restarted, so beginning again would only lead back here.
            self._request, self._due = None, -math.inf
            self._result = FloatingPointError("the peers no longer keep those multipliers")
            return
        if total.void or self._incarnations not in (None, total.incarnations):
            self._begin()
            return
        self._incarnations, self.sums = total.incarnations, self.sums + 1
        self._request, self._result, self._due = None, self._unmasked(reduction, total), -math.inf

    def advance(self) -> Verdict | None:
        """Send a failed reduction again; or resume the program, and start on its next request.

        Gives the verdict once the program has ended, and None until then.
        """
        if isinstance(self._request, Reduction):
            if self._in_flight:  # it has stalled: find a new tree, and allow it longer
                self._flood, self._stall_after = True, 2 * self._stall_after
            self._launch(self._request)
            return None
        if isinstance(self._request, Wait):
            self._result = self._host.rounds - self._rounds_before
        result, self._result = self._result, None
        try:
            failed = isinstance(result, FloatingPointError)
            self._request = self._program.throw(result) if failed else self._program.send(result)
        except StopIteration as stop:
            return self.verdict(stop.value)
        self._due = -math.inf
        if isinstance(self._request, Reduction):
            self._launch(self._request)
        elif isinstance(self._request, Start):
            start = self._request
            # A pause bears its reduction's number, so this epoch comes after every pause so far.
            self._host.start(self._host.last_reduction + 1, start.step_size, start.anchored)
        else:
            self._rounds_before, self._rounds_seen = self._host.rounds, -1
        return None

    def verdict(self, ending: Ending) -> Verdict:
        """What all peers are told of an ending: its x, or else the best so far, with its figures.

        An unsolved job still ends as solved if it has a `fallback`: an x that was proved, but whose
        tiny entries were not yet made exact zeros. A timeout's message says how far the best x is
        from a proof. Neither holds for a regression (a job with a `model`), whose answer is more
        than x. A solved job also names the multipliers that prove it, by their `tag`, with the
        `dual_scale` that makes them dual feasible. `polished` says whether x has its exact zeros,
        and is None for a `smooth` problem, which has none to find.
        """
        sums = self._sums
        if ending.status is Status.NOT_CONVERGED and not self._job.model:
            ending = sums.ledger.fallback or ending
        verdict = Verdict(
            ending.status,
            ending.message,
            sums=self.sums,
            rank=ending.rank,
            undetermined=ending.undetermined,
            estimates=ending.estimates,
            cells=ending.cells,
            finish=ending.finish or sums.ledger.finish,
        )
        if ending.x is not None:
            return replace(verdict, x=ending.x)
        evaluation = ending.evaluation
        if (found := (evaluation, sums.assess(evaluation)) if evaluation else self._best) is None:
            return verdict
        evaluation, assessment = found
        value, residual, gap = _figures(assessment)
        gap = None if ending.status is Status.INCONSISTENT else gap
        # The tag also names the part of x that an owner keeps local.
        tag = evaluation.tag if ending.status is Status.SOLVED or self._job.keep_local else 0
        verdict = replace(verdict, x=evaluation.x, tag=tag, value=value, residual=residual, gap=gap)
        if ending.message == timeout_message(self._job) and not self._job.model:
            short = assessment.error > self._job.tol or (
                assessment.needs_row_test and evaluation.unmet_rows
            )
            so_far = f" So far, {failure(self._job, evaluation, assessment)}." if short else ""
            return replace(verdict, message=ending.message + so_far)
        if ending.status is not Status.SOLVED:
            return verdict
        return replace(
            verdict,
            dual_scale=assessment.dual_scale,
            polished=None if self._job.problem.regulariser.smooth else ending.polished,
        )

    def _launch(self, reduction: Reduction) -> None:
        """Send the reduction out under a new number, which voids all earlier ones."""
        name = ReductionId(max(self._host.last_reduction, self._newest) + 1, self._host.incarnation)
        self._in_flight, self._due = True, self._host.clock() + self._stall_after
        self._host.launch(
            Ask(
                name,
                reduction.query,
                self._flood,
                reduction.pause,
                reduction.exponents,
                reduction.units,
            )
        )

    def _unmasked(self, reduction: Reduction, total: PartialSum) -> PartialSum:
        """Decode a total that was summed in fixed point, and return any other as it is.

        The random masks of the method `private` have cancelled, since every peer is in the total.
        Each term was encoded with a bias, so decoding must know how many `terms` there are. Each
        vector was divided by its columns' `units`, and bounded by 2 to one of the `exponents`.
        """
        precise = is_precise(reduction.query)
        # The queries that are no `Question` only pass statements around.
        if not (precise or (self._job.private and isinstance(reduction.query, Question))):
            return total
        sizes = reduction.query.sizes(self._job.columns)
        if len(total.masked) != fixed_point.length(sizes):
            raise WireError("a masked sum has the wrong length")
        terms = len(self._job.peers) * (1 + precise)  # a double-double is sent as two terms
        parts = fixed_point.decode(total.masked, sizes, reduction.exponents, terms)
        units = units_of_answer(reduction.query, reduction.units, len(reduction.exponents))
        scaled = tuple(part * unit for part, unit in zip(parts, units, strict=True))
        return replace(total, parts=scaled, masked=b"")

    def _observe(self, evaluation: Evaluation, assessment: Assessment, stage: str) -> None:
        """Add a sample to the history, and remember the best x for a job that ends unsolved.

        The program has its own record of the best x, but begins again without it when a peer
        restarts. `merit` ranks evaluations, and lower is better.
        """
        if evaluation.whole and (self._best is None or assessment.merit < self._best[1].merit):
            self._best = evaluation, assessment
        host, (value, residual, gap) = self._host, _figures(assessment)
        if len(self.history) >= _HISTORY_SAMPLES:
            self.history = self.history[::2]
        sample = Sample(
            host.elapsed, host.rounds, self.sums, host.hops, stage, value, residual, gap
        )
        self.history.append(sample)


def _figures(assessment: Assessment) -> list[float | None]:
    """The value, the residual and the gap, with None for any that is not finite."""
    figures = assessment.value, assessment.residual, assessment.gap
    return [figure if math.isfinite(figure) else None for figure in figures]
