"""A peer's side of an elimination: it runs the program one step for each sum."""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.elimination.exchange import Proposal
from rowmesh_peer.protocol.elimination.programs import program
from rowmesh_peer.protocol.elimination.system import Position, System
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job


class Member:
    """Runs this peer's copy of the program for the elimination numbered `run`.

    The program is a generator that yields this peer's term of each network-wide sum. When it
    proposes an answer, `keep(run, ν)` stores the multipliers ν of this peer's unscaled rows, so
    that the root can verify the answer. `me` is this peer's index among the job's peers.
    """

    def __init__(
        self, job: Job, me: int, rows: Rows, run: int, keep: Callable[[int, Vector], None]
    ) -> None:
        # The program works on each row multiplied by its `rows.scale`.
        self.run, self._keep, self._scale = run, keep, rows.scale
        self._steps = program(System(rows, Position(me, len(job.peers))), job)
        self._step = -1  # the latest step asked for; they count from 0
        self._answer: q.Parts = ()  # the term for that step; empty if computing it raised

    def answer(self, query: q.Eliminate) -> q.Parts | None:
        """Return this peer's term for a step: the same again if repeated, and None if out of turn.

        The term is the two numbers (1 if the arithmetic broke down and else 0, ‖multipliers‖²),
        followed by the step's values.
        """
        if query.step == self._step + 1:
            self._step, self._answer = query.step, ()
            # After a breakdown, the term is the flag 1 with zeros of the length asked for.
            self._answer = self._advance(query) or (np.array([1.0, 0.0]), np.zeros(query.size))
        return self._answer if query.step == self._step and self._answer else None

    def _advance(self, query: q.Eliminate) -> q.Parts | None:
        """Resume the program with the root's reply, and return its next term, in `answer`'s form.

        None means that the arithmetic broke down, which leaves the root free to try another method.
        """
        try:
            sent = self._steps.send(query.reply) if query.step else next(self._steps)
        except ArithmeticError:
            return None
        except StopIteration:
            raise WireError("an elimination was asked to go on past its end") from None
        if sent.values.size != query.size:
            raise WireError("a step of an elimination has the wrong length")
        squared_norm = 0.0
        if isinstance(sent, Proposal) and sent.multipliers is not None:
            squared_norm = float(np.vdot(sent.multipliers, sent.multipliers))
            self._keep(self.run, self._scale * sent.multipliers)
        finite = np.isfinite(squared_norm) and np.isfinite(sent.values).all()
        return (np.array([0.0, squared_norm]), sent.values) if finite else None
