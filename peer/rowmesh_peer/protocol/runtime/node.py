"""One peer in one job. It takes events and returns what to send; the caller does all the I/O.

The caller passes in packets and link changes, which are cheap, and calls `work` whenever `due` has
come, which may take long. After either it sends what `take` returns.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError, Refusal, TrustError, WireError
from rowmesh_peer.numerics.step import stepper_for
from rowmesh_peer.operators import Operator
from rowmesh_peer.protocol.aggregation.reduction import INCARNATION_MODULUS, Echo
from rowmesh_peer.protocol.finish.program import Ending
from rowmesh_peer.protocol.iteration.flow import Lockstep
from rowmesh_peer.protocol.iteration.gossip import Gossip
from rowmesh_peer.protocol.model import messages as m
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import Job, Timing
from rowmesh_peer.protocol.model.kept import Kept
from rowmesh_peer.protocol.model.outcome import Outcome, timeout_message
from rowmesh_peer.protocol.model.permissions import Safeguards
from rowmesh_peer.protocol.model.signer import SharedSecret, Signer
from rowmesh_peer.protocol.root.driver import Root
from rowmesh_peer.protocol.runtime.holding import Holding
from rowmesh_peer.protocol.runtime.outages import Outages
from rowmesh_peer.protocol.runtime.party import Party
from rowmesh_peer.protocol.runtime.termination import TerminationBroadcast

# Within these sizes, a local step or a peer's term of any sum takes milliseconds at most.
_SMALL_COLUMNS, _SMALL_ROWS, _SMALL_PEERS = 64, 64, 16


class _Interrupted(Exception):
    """The job was stopped, or its time ran out, in the middle of a long computation."""


class Node:
    """The state machine of peer number `me`, which holds the rows a x = b.

    It joins the local iteration (gossip or the flow), the sums over all peers, the failure detector
    and, on the leading peer, the `root` that directs the job. `entropy(n)` gives n random bytes,
    and `clock()` seconds from any origin. The iteration begins at `start`, or else at zero.
    `signer` signs the keys of the method `private`, and is None if the peer cannot sign. The
    owner's `safeguards` add to what the job asks. `kept` carries factors from job to job.

    The outcome's multipliers and residuals are for the rows as given, without their `row_weights`.

    `_party` holds the iteration, and computes this peer's term of each sum from its rows. `_echo`
    carries sums along a spanning tree, and its `unanswered` is a request that still awaits that
    term. `_outages` is the failure detector. `root` is None on all but the leading peer.
    """

    def __init__(
        self,
        job: Job,
        me: int,
        a: "Matrix | Operator",
        b: Vector,
        *,
        timing: Timing,
        clock: Callable[[], float],
        entropy: Callable[[int], bytes],
        signer: Signer | None,
        safeguards: Safeguards | None = None,
        start: Vector | None = None,
        kept: Kept | None = None,
        row_weights: Vector | None = None,
    ) -> None:
        self.job, self.me, self.clock = job, me, clock
        # A random number, by which the others can tell that this peer has restarted.
        self.incarnation = int.from_bytes(entropy(8), "little") % INCARNATION_MODULUS
        self.hops = 0  # a Lamport clock: the longest chain of messages that has led here
        self.outcome: Outcome | None = None
        self._timing, self._entropy, self._signer = timing, entropy, signer
        self._safeguards, self._began = safeguards or Safeguards(), clock()
        self._up: set[int] = set()  # the connected neighbours; the parts share this very set
        self._outbox: list[tuple[int, m.Packet]] = []
        self._holding = Holding(job, a, b, row_weights, self.poll)
        self._rows = self._holding.rows
        self._party = Party(job, me, self._rows, entropy)
        kept = kept or Kept()
        kept.keep_if_same(job, self._holding.a)
        self._party.factors, self._party.keep_local = kept.peer, self._safeguards.keep_local
        self._start, self._prepared = start, False
        self._echo = Echo(job.columns, self._up, self._send, timing.resend)
        self._outages = Outages(job, me, self.incarnation, self._up, self._send, self._began)
        self.root = Root(job, self, timing, kept.root) if me == job.root else None
        # The root has the best estimate, so the others give it time to end the job itself.
        slack = 0.0 if self.root else 3 * timing.idle
        self._deadline = self._began + (job.timeout or timing.longest) + slack
        self._verdict_sender: int | None = None  # the neighbour that told the verdict, if one did
        self._told: m.Verdict | None = None  # that verdict, if it waits for `work`
        self._stop: tuple[m.Status, str] | None = None  # what `stop` was called with

    @property
    def rounds(self) -> int:
        """How many local steps (rounds of gossip or of the flow) this peer has taken."""
        return self._party.iteration.rounds if self._party.iteration else 0

    @property
    def state(self) -> Vector | None:
        """This peer's own estimate of x in gossip or the flow; None if neither is set up."""
        return self._party.iteration.x if self._party.iteration else None

    @property
    def elapsed(self) -> float:
        """The seconds since this peer joined the job."""
        return self.clock() - self._began

    @property
    def last_reduction(self) -> int:
        """The number of the newest network-wide sum that this peer has joined."""
        return self._echo.number

    @property
    def due(self) -> float:
        """The clock time at which `work` is next needed, or −inf for at once."""
        iteration = self._party.iteration
        if self._stop or self._has_urgent_work:
            return -math.inf
        return min(
            self._deadline,
            self._outages.due,
            self._echo.due,
            self.root.due if self.root else math.inf,
            iteration.due if iteration else math.inf,
        )

    @property
    def work_is_brief(self) -> bool:
        """Whether the job is so small that the next `work` cannot take long.

        The root's program iterates, so it can take long at any size.
        """
        return (
            not self.job.matrix_free  # the owner's functions may take any time
            and self._rows.width <= _SMALL_COLUMNS
            and self._rows.count <= _SMALL_ROWS
            and len(self.job.peers) <= _SMALL_PEERS
            and not self._root_is_due
        )

    @property
    def only_stepping(self) -> bool:
        """Whether the next `work` is at most one round of the iteration, and so of known length.

        It is not if this peer must set itself up, answer a sum, or run the root's program.
        """
        return not (self._has_urgent_work or self._root_is_due)

    @property
    def step_is_due(self) -> bool:
        """Whether a local step can be taken at once, with no heavier work ahead of it."""
        iteration = self._party.iteration
        ready = iteration is not None and iteration.due == -math.inf and self.outcome is None
        return ready and self.only_stepping

    @property
    def _has_urgent_work(self) -> bool:
        """Whether this peer has yet to set itself up, owes its term to a sum, or has to end."""
        return not self._prepared or self._echo.unanswered is not None or self._told is not None

    @property
    def _root_is_due(self) -> bool:
        """Whether this is the leading peer, and its program has work to do now."""
        return self.root is not None and self.root.due <= self.clock()

    def take(self) -> list[tuple[int, m.Packet]]:
        """Return the queued packets, each with its recipient, and empty the queue."""
        sent, self._outbox = self._outbox, []
        return sent

    def termination(self) -> TerminationBroadcast:
        """Return the broadcast of the verdict, which replaces this node once it has an outcome."""
        assert self.outcome is not None
        termination = TerminationBroadcast(
            self.outcome.verdict, self.hops, self._up, self._timing.resend, self.clock
        )
        if self._verdict_sender is not None:  # acknowledge that neighbour, and do not tell it back
            termination.receive(self._verdict_sender, m.Packet(self.hops, self.outcome.verdict))
        return termination

    def stop(self, status: m.Status, message: str) -> None:
        """End the job at the next chance. This alone may be called while `work` runs."""
        self._stop = status, message

    def link_changed(self, neighbour: int, up: bool) -> None:
        """Tell each part of the peer that the link to this neighbour has come up or gone down."""
        (self._up.add if up else self._up.discard)(neighbour)
        self._outages.link_changed(neighbour, self.clock())
        self._echo.link_changed(neighbour)
        if self._party.iteration:
            self._party.iteration.link_changed(neighbour)
        self._pass_total_to_root()  # the sum may have been waiting only for this neighbour

    def receive(self, sender: int, packet: m.Packet) -> None:
        """Pass a neighbour's message to the part of the peer that handles its kind."""
        if sender not in self._up:
            return
        self.hops = max(self.hops, packet.hop)
        message, iteration = packet.message, self._party.iteration
        if isinstance(message, m.State):
            if self.job.private:
                raise WireError("the method private takes no state vectors")
            if iteration:
                iteration.receive(sender, message)
        elif isinstance(message, m.Ask):
            if self.root:  # its own request has come round, or one from before it restarted
                self._send(sender, m.Decline(message.reduction, self._echo.number))
            elif self._echo.receive_ask(sender, message, self.clock()):  # if it is a new sum
                self._pause_if_asked(message)
        elif isinstance(message, m.Answer | m.Decline):
            self._echo.receive_reply(sender, message)
            self._pass_total_to_root()
        elif isinstance(message, m.Outage):
            self._outages.receive(sender, message, self.clock())
        elif isinstance(message, m.Verdict):
            self._verdict_sender = sender
            # Another peer has ended the job without a proof, so the root adds its best estimate.
            if self.root and message.status not in m.PROVEN:
                own = self._make_verdict(message.status, message.message)
                message = replace(own, refused=message.refused)
            if self.job.matrix_free:  # the residuals take a product, which is for `work` to do
                self._told = message
            else:
                self._end(message)

    def work(self) -> None:
        """Do the most urgent piece of work. A numerical breakdown or bad input ends the job."""
        try:
            with np.errstate(all="ignore"):  # what overflows is caught where it would be used
                self._work(self.clock())
        except _Interrupted:  # this second call finds the stop or the deadline, and ends the job
            self._work(self.clock())
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            self._fail(f"broke down ({error}): rescale the data")
        except (Refusal, TrustError) as error:
            self._fail(f"refused the job: {error}", refused=True)
        except InputError as error:
            self._fail(f"stopped the job: {error}")

    def launch(self, ask: m.Ask) -> None:
        """Begin a network-wide sum, with this peer as the root of its tree."""
        self._echo.begin(ask, None, self.clock())
        self._pause_if_asked(ask)

    def start(self, epoch: int, step_size: float, anchored: bool) -> None:
        """Have gossip or the flow begin the run numbered `epoch`, which its messages then spread.

        Gossip takes this `step_size`, and uses Halpern's anchored update if `anchored`. The flow
        ignores both, and starts again from t = 0.
        """
        assert self._party.iteration is not None
        if not 0 < step_size < math.inf:
            raise FloatingPointError("the data's scale is out of range")
        self._party.iteration.start(epoch, step_size, anchored)

    def poll(self) -> None:
        """Interrupt the calling computation if the job has been stopped or is out of time."""
        if self._stop or self.clock() >= self._deadline:
            raise _Interrupted

    def _work(self, now: float) -> None:
        """Run the first task that is due, in order of priority."""
        iteration = self._party.iteration
        if self._told:
            self._end(self._told)
        elif self._stop:
            self._end(self._make_verdict(*self._stop))
        elif now >= self._deadline:
            self._end(self._make_verdict(m.Status.NOT_CONVERGED, timeout_message(self.job)))
        elif not self._prepared:
            self._prepare()
        elif now >= self._outages.due:
            if fatal := self._outages.review(now):
                self._end(self._make_verdict(*fatal))
        elif (ask := self._echo.unanswered) is not None:
            # Add this peer's term, marked with its own bit and its incarnation. From their totals,
            # the root tells whether every peer is in the sum, and whether one has restarted.
            self._echo.contribute(
                replace(
                    self._party.partial_sum(ask),
                    members=1 << self.me,
                    incarnations=self.incarnation,
                )
            )
            self._pass_total_to_root()
        elif self.root and now >= self.root.due:
            if verdict := self.root.advance():
                self._end(verdict)
        elif now >= self._echo.due:
            self._echo.send_asks(now)
        elif iteration and now >= iteration.due:
            iteration.advance()

    def _prepare(self) -> None:
        """Set up the method: under `private` the masks of each answer, and else the iteration."""
        job, party, enforced = self.job, self._party, self.job.problem.loss.enforced
        self._prepared = True
        if job.private:
            from rowmesh_peer.protocol.runtime.masked_party import MaskedParty  # for cryptography

            # A fit under --insecure has masks whose keys nobody signs.
            signer = self._signer or (SharedSecret(b"") if job.study else None)
            if signer is None:
                raise InputError("the method private needs certificates to sign its keys with")
            self._party = MaskedParty(
                job, self.me, self._rows, self._entropy, signer, self._safeguards
            )
            return
        if job.only_eliminates or (job.matrix_free and job.finish):
            return
        party.stepper = stepper = stepper_for(
            self._rows, job.problem, brief=job.finish and job.method == "gossip"
        )
        start = np.zeros(job.columns) if self._start is None else self._start
        if job.method == "flow":
            party.iteration = Lockstep(
                stepper,
                job,
                self.me,
                start,
                send=self._send,
                timing=self._timing,
                clock=self.clock,
            )
        else:
            party.iteration = Gossip(
                stepper,
                job,
                start,
                enforced=enforced,
                incarnation=self.incarnation,
                up=self._up,
                send=self._send,
                timing=self._timing,
                clock=self.clock,
            )

    def _pause_if_asked(self, ask: m.Ask) -> None:
        """Pause gossip if this request for a sum says so, until the root starts it again."""
        if ask.pause and self._party.iteration:
            # Epochs are numbered on the same scale as sums, so this pauses every epoch so far.
            self._party.iteration.pause(ask.reduction.number)

    def _pass_total_to_root(self) -> None:
        """On the leading peer, hand the current sum to the root's program if it is ready."""
        if self.root and (total := self._echo.collect()) is not None:
            self.root.receive_total(total)

    def _send(self, neighbour: int, message: m.Message) -> None:
        """Queue a message for a neighbour, or drop it if their link is down.

        Each packet carries `hops`, a Lamport clock: the longest chain of messages that led to it.
        """
        if neighbour in self._up:
            self._outbox.append((neighbour, m.Packet(self.hops + 1, message)))

    def _fail(self, what: str, *, refused: bool = False) -> None:
        """End the job as `not_converged`, with a message that names this peer and `what` it did."""
        message = f"Peer {self.job.peers[self.me]} {what}."
        self._end(replace(self._make_verdict(m.Status.NOT_CONVERGED, message), refused=refused))

    def _make_verdict(self, status: m.Status, message: str) -> m.Verdict:
        """Return a verdict with this status, to which the root adds its best estimate so far."""
        if self.root:
            return self.root.verdict(Ending(status, message))
        return m.Verdict(status, message)

    def _end(self, verdict: m.Verdict) -> None:
        """Record this peer's outcome, with its estimate and its rows' multipliers and residuals.

        The estimate is the solution if there is one, or else this peer's iterate, or else the last
        x that the root had it evaluate. The multipliers are those kept under the verdict's `tag`
        (or zeros), times its `dual_scale`. They are left out if that scale is 0, if the job
        is unsolved or does not share them, or if they are no longer kept. The residuals of an
        owner's own rows go in a field that is never sent.
        """
        job, party, iteration = self.job, self._party, self._party.iteration
        solved = verdict.status is m.Status.SOLVED
        estimate = (
            verdict.x
            if solved
            else iteration.x
            if iteration and iteration.rounds
            else party.last_probed
        )
        dual = None
        if solved and job.shares_dual and verdict.dual_scale:
            nu = (
                party.evaluator.multipliers(verdict.tag)
                if verdict.tag and verdict.value != 0  # ν = 0 proves a value of 0
                else np.zeros(self._rows.count)
            )
            dual = None if nu is None else nu * verdict.dual_scale
        if dual is not None and self._holding.weights is not None:
            dual *= self._holding.weights
        residuals = self._residuals(verdict) if job.own_rows or not job.keep_residuals else None
        shared = None if job.own_rows else residuals
        self.outcome = Outcome(
            verdict=verdict,
            estimate=estimate if estimate is None or np.isfinite(estimate).all() else None,
            dual=dual,
            rows=self._rows.count,
            rounds=self.rounds,
            hops=self.hops,
            seconds=self.elapsed,
            flow_time=iteration.flow.time if isinstance(iteration, Lockstep) else None,
            history=tuple(map(self._redacted, self.root.history)) if self.root else (),
            local=party.local.get(verdict.tag),
            residuals=shared,
            row_weights=None if shared is None else self._holding.weights,
            own_residuals=residuals if job.own_rows else None,
        )

    def _residuals(self, verdict: m.Verdict) -> Vector | None:
        """b − A x for the verdict's x, without weights. None for a fit, or if x is not whole."""
        if (x := verdict.x) is None or self.job.study is not None:
            return None
        if (local := self._party.local.get(verdict.tag)) is not None:
            x = np.concatenate([x, local.x])
        return self._holding.residuals(x)

    @property
    def latest(self) -> Sample | None:
        """The last sample of the job's history, which only the root has."""
        return self._redacted(self.root.history[-1]) if self.root and self.root.history else None

    def _redacted(self, sample: Sample) -> Sample:
        """Return the sample for the orchestrator: only its counts, if the rows are private.

        With `own_rows`, the peers brought the rows, so the orchestrator has not seen them.
        """
        if self.job.private and self.job.own_rows:
            return replace(sample, objective_value=None, residual=None, gap=None)
        return sample
