"""Network-wide sums as the root's programs see them: one line each.

A program is a generator. It yields a request, and is resumed with the result.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.certificate import NOISE, SMALLEST_NORM, Assessment, Evaluation, Scales
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.protocol.aggregation.fixed_point import RESOLUTION
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import PartialSum, Status
from rowmesh_peer.protocol.model.queries import Parts, from_upper_triangle, upper_triangle
from rowmesh_peer.protocol.model.regression import Estimates

# Larger values would overflow when a peer squares them.
_LARGEST = 1e150
# Under one bound, fixed point keeps all the digits of columns whose norms are within this ratio.
_EVEN_COLUMNS = 2.0**10
# A squared norm below this fraction of the bound has lost digits in fixed point.
_RESOLVED = 2.0**-60


@dataclass(frozen=True)
class Reduction:
    """Put a question to every peer. The result is the whole PartialSum, with its masks off."""

    query: q.Query
    pause: bool
    exponents: tuple[int, ...]
    units: Vector | None = None


@dataclass(frozen=True)
class Start:
    """Set gossip or the flow going, in a new epoch."""

    step_size: float
    anchored: bool = False


@dataclass(frozen=True)
class Wait:
    """Let the root take this many steps. The result is how many it took before it fell idle."""

    rounds: int


Request = Reduction | Start | Wait
T = TypeVar("T")
Program = Generator[Request, Any, T]


class Stuck(Exception):
    """An attempt at the finish has failed, perhaps for a known reason.

    Unless it is `final`, another attempt may work.
    """

    def __init__(self, reason: str = "", *, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


@dataclass(frozen=True)
class Ending:
    status: Status
    message: str
    evaluation: Evaluation | None = None  # by default, the best one so far
    rank: int | None = None
    estimates: Estimates | None = None
    refused: bool = False
    polished: bool = True  # whether the entries of x that should vanish were made exact zeros
    finish: str | None = None  # that found x, if not the last one to run


def solved(evaluation: Evaluation, *, polished: bool = True) -> Ending:
    return Ending(Status.SOLVED, "Solved, with a proof.", evaluation, polished=polished)


@dataclass(frozen=True)
class Motion:
    """How gossip's edge states move. The last three are sums of squares over all edges."""

    rounds: float  # the mean over the peers
    residual: float  # of the change that the latest messages ask for
    primal: float  # of the primal parts' change since the last restart
    dual: float  # the same for the dual parts


@dataclass(frozen=True, eq=False)
class Consensus:
    """Where gossip or the flow stands."""

    x: Vector  # the mean of the peers' estimates
    held: Vector  # for each entry, the share of peers that hold it nonzero
    tag: int  # names their multipliers
    motion: Motion


class Sums:
    scales: Scales

    def __init__(
        self,
        job: Job,
        assess: Callable[[Evaluation, Scales], Assessment],
        tags: Callable[[], int],
        observe: Callable[[Evaluation, Assessment, str], None],
        poll: Callable[[], None],
        late: Callable[[], bool],
    ) -> None:
        self.job = job
        self.poll = poll  # raises when the job's time is up; for long computations at the root
        self.late = late  # whether much of that time has gone
        self.stage = "finish"  # the only stage in which gossip rests
        self.finish: str | None = None  # the last one that ran
        self.softness = 1.0  # that gossip is to use, from the next survey on
        self.disturbances = 0  # reductions that came home without every peer
        self._assess, self._tags, self._observe = assess, tags, observe
        self._sizes = {0: 0.0}
        self.best: tuple[Evaluation, Assessment] | None = None
        self.unpolished: tuple[Evaluation, Assessment] | None = None  # proved, and kept in reserve
        self._kept_by: str | None = None  # the finish that proved it
        self.lenient = False  # whether every row is allowed the rounding in the rest of x
        self.objected = False  # whether some x has failed on single rows alone
        self.precise = False  # whether probes use double-double arithmetic
        self.factor: Factor | None = None  # that of the latest working set

    def assess(self, evaluation: Evaluation) -> Assessment:
        if self.unpolished and evaluation is self.unpolished[0]:
            return self.unpolished[1]  # the rows may have been rescaled since
        return self._assess(evaluation, self.scales)

    def significant(self, x: Vector) -> int:
        """How many entries add more to A x than the tolerance, beside the one that adds most."""
        sizes = np.abs(x) * self.scales.columns
        return int(np.count_nonzero(sizes > self.job.tol * sizes.max()))

    def keep(self, evaluation: Evaluation) -> None:
        """Hold a certified x as the answer, in case no polished one passes."""
        self.unpolished, self._kept_by = (evaluation, self.assess(evaluation)), self.finish

    @property
    def reserve(self) -> Ending | None:
        if self.unpolished is None:
            return None
        return replace(solved(self.unpolished[0], polished=False), finish=self._kept_by)

    def agree_on_masks(self) -> Program[None]:
        collected: PartialSum = yield Reduction(q.Keys(), True, ())
        yield Reduction(q.Roster(collected.keys), True, ())

    def measure_scales(self, units: Vector | None = None) -> Program[Scales]:
        """With `units`, peers that balance their rows first do so for columns in those units."""
        numbers, *vectors = yield from self._sum(q.Totals(units, not self.job.private))
        rows, b, working_b, working_a, step_b, step_a, *counts = numbers.tolist()
        impossible, nonzeros, b_nonzeros = map(round, counts)
        if any(0 < each < SMALLEST_NORM**2 for each in (b, working_b, working_a)):
            raise FloatingPointError("the values of A or b are too small to measure")
        squares = vectors[0] if vectors else (yield from self._masked_squares(working_a))
        self.scales = Scales(
            rows=round(rows),
            b_norm=math.sqrt(b),
            working_b=math.sqrt(working_b),
            columns=np.sqrt(squares),
            entry=math.sqrt(step_b / step_a) if step_a and step_b else 1.0,
            curvature=step_a / self.job.columns or 1.0,
            impossible=impossible,
            nonzeros=nonzeros,
            b_nonzeros=b_nonzeros,
        )
        return self.scales

    def _masked_squares(self, total: float) -> Program[Vector]:
        """Of each column. Those that fixed point cannot resolve are asked for again, exactly."""
        _, squares = yield from self._sum(q.ColumnSquares(), total)
        faint = np.flatnonzero(squares < _RESOLVED * total)
        for start in range(0, faint.size, q.MOST_LOOSE_NUMBERS):
            some = faint[start : start + q.MOST_LOOSE_NUMBERS]
            (squares[some],) = yield from self._sum(q.ColumnSquares(some))
        return squares

    def survey(self) -> Program[Consensus]:
        tag, peers = self._tags(), len(self.job.peers)
        numbers, total, held = yield from self._sum(q.Survey(tag, self.softness))
        return Consensus(total / peers, held / peers, tag, Motion(*numbers.tolist()))

    def gram(self, old: Indices, new: Indices) -> Program[tuple[Dense, Dense]]:
        units, longest = self._fixed_point_units()
        query = q.GramBlock(old, new)
        _, cross, packed = yield from self._sum(query, longest**2, longest**2, units=units)
        square = from_upper_triangle(packed, new.size, symmetric=True)
        return cross.reshape(old.size, new.size), square

    def mixed_gram(self, columns: Indices, mix: Dense) -> Program[Dense]:
        query = q.MixedGram(columns, _sane(upper_triangle(mix)))
        _, packed = yield from self._sum(query, 1e6)  # entries are near 1 at most, by design
        return from_upper_triangle(packed, columns.size, symmetric=True)

    def product(self, v: Vector) -> Program[Vector]:
        units, longest = self._fixed_point_units()
        bound = longest * self._reach(v)
        _, result = yield from self._sum(q.Product(v), bound, units=units)
        return result

    def eliminate(self, query: q.Eliminate) -> Program[Vector]:
        (broken, square), values = yield from self._sum(query)
        if broken:
            raise FloatingPointError("the elimination broke down at a peer")
        self._sizes[query.run] = math.sqrt(square)
        return values

    def new_tag(self) -> int:
        return self._tags()

    def probe(
        self,
        x: Vector,
        *,
        base: int = 0,
        u: Vector | None = None,
        with_residual: bool = False,
        precise: bool = False,
    ) -> Program[Evaluation]:
        """Measure x, and the multipliers (those named `base`) + (r, if asked) + A u."""
        tag = self._tags() if base or with_residual or u is not None else 0
        retain = kept[0].tag if (kept := self.unpolished or self.best) else 0
        query = q.Probe(x, u, base, with_residual, tag, precise or self.precise, retain)
        units, longest = self._fixed_point_units(query.precise)
        r_bound = self.scales.working_b + self._reach(x)
        nu_bound = self._sizes.get(base, 0.0) + with_residual * r_bound
        nu_bound += 0.0 if u is None else self._reach(u)
        bounds = (longest * r_bound, longest * nu_bound)[: 1 + bool(tag)]
        numbers, *vectors = yield from self._sum(query, *bounds, units=units)
        residual, scaled_residual, fitted = np.sqrt(numbers[:3]).tolist()
        size, departure = np.sqrt(numbers[5:7]).tolist()
        self._sizes[tag] = size
        private, coarsest = self.job.private, 1.0 if units is not None else self._spread
        steps = 32 * len(self.job.peers) * coarsest * (private or query.precise)
        evaluation = Evaluation(
            x=x,
            tag=tag,
            gradient=vectors[0],
            g=vectors[1] if tag else np.zeros_like(x),
            residual=residual,
            scaled_residual=scaled_residual,
            dual_objective=float(numbers[4]),
            size=size,
            unmet=round(numbers[3]),
            g_terms=float(numbers[8]) or math.inf,
            dual_terms=self.scales.working_b * size if private else float(numbers[7]),
            fitted=fitted,
            departure=departure if tag else scaled_residual,
            noise=compensated.NOISE if query.precise else NOISE,
            resolution=steps * RESOLUTION * (nu_bound if tag else r_bound),
        )
        return self.record(evaluation)

    def record(self, evaluation: Evaluation) -> Evaluation:
        if self.stage != "diagnosis":
            assessment = self.assess(evaluation)
            if self.best is None or assessment.merit < self.best[1].merit:
                self.best = evaluation, assessment
            self._observe(evaluation, assessment, self.stage)
        return evaluation

    def terms(self, tag: int, cut: float) -> Program[Parts]:
        return (yield from self._sum(q.Terms(tag, cut)))

    def certifies(self, evaluation: Evaluation) -> Program[bool]:
        """Whether an evaluation proves its x optimal. Nothing else may lead to `solved`."""
        assessment = self.assess(evaluation)
        if assessment.estimated or not assessment.error <= self.job.tol:
            return False
        if assessment.by_rows and (self.job.private or evaluation.unmet):
            veto = q.Veto(evaluation.x, 1 / self.scales.divisors, self.lenient)
            objected = yield from self.objects(veto)
            self.objected |= objected
            return not objected
        return True

    def objects(self, question: q.Veto | q.Doubt) -> Program[bool]:
        """Whether any peer does."""
        (objections,) = yield from self._sum(question)
        return bool(objections[0])

    @property
    def _spread(self) -> float:
        norms = self.scales.columns
        return float(norms.max() / norms[norms > 0].min()) if norms.any() else 1.0

    def _fixed_point_units(self, always: bool = False) -> tuple[Vector | None, float]:
        """A power of two for each column, if they need it; and the longest in those units."""
        if self._spread <= _EVEN_COLUMNS and not always:
            return None, float(self.scales.columns.max())
        return np.ldexp(1.0, np.frexp(self.scales.divisors)[1]), 1.0

    def _reach(self, v: Vector) -> float:
        """At least ‖A v‖."""
        return float(self.scales.columns @ np.abs(_sane(v)))

    def _sum(
        self, query: q.Question, *bounds: float, units: Vector | None = None
    ) -> Program[Parts]:
        if not all(map(math.isfinite, bounds)):
            raise FloatingPointError("a sum would overflow")
        reduction = Reduction(query, self.stage == "finish", ())
        if self.job.private or q.is_precise(query):
            exponents = tuple(math.frexp(bound)[1] + 2 for bound in bounds)
            reduction = Reduction(query, reduction.pause, exponents, units)
        total: PartialSum = yield reduction
        return total.parts


def overseen(
    program: Program[Ending], check: Callable[[q.Query], Program[Ending | None]]
) -> Program[Ending]:
    """The program, with a check before each of its sums that may end it another way."""
    resume = partial(program.send, None)
    while True:
        try:
            request = resume()
        except StopIteration as stop:
            ending: Ending = stop.value
            return ending
        if isinstance(request, Reduction) and (sooner := (yield from check(request.query))):
            return sooner
        try:
            resume = partial(program.send, (yield request))
        except FloatingPointError as error:
            resume = partial(program.throw, error)


def _sane(values: Vector) -> Vector:
    if not np.abs(values).max(initial=0.0) < _LARGEST:
        raise FloatingPointError("an estimate overflowed")
    return values
