"""The objectives. Each has a penalty for gossip, a proof and a finish."""

from abc import ABC, abstractmethod

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics import certificate
from rowmesh_peer.numerics.certificate import Assessment, Evaluation, Scales
from rowmesh_peer.numerics.penalty import Absolute, Moduli, Penalty, Quadratic
from rowmesh_peer.protocol.finish import l1 as finish
from rowmesh_peer.protocol.finish.lasso import denoise, lasso
from rowmesh_peer.protocol.finish.least_norm import fitted, inverse_of, least_norm, least_squares
from rowmesh_peer.protocol.finish.orthogonality import Direct, Inverse, measure_gain
from rowmesh_peer.protocol.finish.sums import Consensus, Ending, Program, Sums, solved
from rowmesh_peer.protocol.finish.working_set import WorkingSet
from rowmesh_peer.protocol.model.job import Job


class Objective(ABC):
    # Whether A x = b must hold. If not, scaling a row would change the answer, so none is scaled.
    enforced = True
    penalty: Penalty

    def __init__(self, job: Job) -> None:
        self.job = job

    def prepare(self, sums: Sums) -> Program[None]:
        """Whatever gossip needs before it starts."""
        yield from ()

    def step_size(self, scales: Scales) -> float:
        """Gossip's T = 1 / (m ρ), from the data's scale."""
        return 1.0

    @abstractmethod
    def assess(self, evaluation: Evaluation, scales: Scales) -> Assessment: ...

    @abstractmethod
    def finish(self, sums: Sums, seed: Consensus | None, careful: bool) -> Program[Ending]: ...

    def estimate(self, consensus: Consensus) -> Vector:
        """The x that the peers' states stand for."""
        return consensus.x

    def conclude(self, sums: Sums, evaluation: Evaluation) -> Program[Ending | None]:
        """`solved`, if the peers' mean can be proved as it is, or without its specks."""
        if evaluation.unmet and sums.assess(evaluation).error <= self.job.tol:
            # A row whose terms should all vanish is met by exact zeros long before it is by specks.
            sizes = np.abs(evaluation.x) * sums.scales.columns
            speck = sizes < self.job.tol * sizes.max()
            if evaluation.x[speck].any():
                clean = yield from sums.probe(evaluation.x * ~speck, base=evaluation.tag)
                if (yield from sums.certifies(clean)):
                    return solved(clean, polished=False)
        proved = yield from sums.certifies(evaluation)
        return solved(evaluation, polished=False) if proved else None


class L1(Objective):
    """min Σ w_j |x_j| subject to A x = b."""

    penalty: Absolute

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        weights = np.ones(job.columns) if job.weights is None else job.weights
        kind = Moduli if job.paired else Absolute
        self.penalty = kind(weights * (job.penalty or 1.0), job.nonnegative)

    def step_size(self, scales: Scales) -> float:
        priced = self.penalty.weights[self.penalty.weights > 0]
        return scales.entry / (float(np.median(priced)) if priced.size else 1.0)

    def assess(self, evaluation: Evaluation, scales: Scales) -> Assessment:
        return certificate.assess_l1(evaluation, scales, self.penalty, self.job.tol)

    def finish(self, sums: Sums, seed: Consensus | None, careful: bool) -> Program[Ending]:
        return finish.least_l1(sums, self.penalty.floored(sums.scales.divisors), seed, careful)


class Lasso(L1):
    """min ½‖A x − b‖² + β Σ w_j |x_j|."""

    enforced = False

    def assess(self, evaluation: Evaluation, scales: Scales) -> Assessment:
        return certificate.assess_lasso(evaluation, scales, self.penalty, self.job.tol)

    def finish(self, sums: Sums, seed: Consensus | None, careful: bool) -> Program[Ending]:
        penalty = self.penalty.floored(sums.scales.divisors, EPSILON * sums.scales.b_norm)
        return lasso(sums, penalty, seed, careful)


class Denoising(L1):
    """min Σ w_j |x_j| subject to ‖A x − b‖ ≤ σ: the lasso at the β for which ‖r‖ = β‖ν‖ is σ."""

    enforced = False

    def prepare(self, sums: Sums) -> Program[None]:
        """Gossip's first β, for a ν that meets its bound on a quarter as many columns as rows."""
        scales = sums.scales
        bounds = self.penalty.floored(scales.divisors).weights / scales.divisors
        sums.softness = self.job.sigma / float(np.median(bounds) * np.sqrt(scales.rows / 4))
        yield from sums.survey()

    def assess(self, evaluation: Evaluation, scales: Scales) -> Assessment:
        job = self.job
        return certificate.assess_denoising(evaluation, scales, self.penalty, job.sigma, job.tol)

    def finish(self, sums: Sums, seed: Consensus | None, careful: bool) -> Program[Ending]:
        return denoise(sums, self.penalty.floored(sums.scales.divisors), seed, careful)

    def conclude(self, sums: Sums, evaluation: Evaluation) -> Program[Ending | None]:
        if evaluation.size:
            wanted = self.job.sigma / evaluation.size
            sums.softness = min(max(wanted, sums.softness / 2), 2 * sums.softness)
        return super().conclude(sums, evaluation)


class L2(Objective):
    """min ‖x‖₂ subject to A x = b."""

    penalty = Quadratic(1.0)

    def assess(self, evaluation: Evaluation, scales: Scales) -> Assessment:
        return certificate.assess_l2(evaluation, scales)

    def finish(self, sums: Sums, seed: Consensus | None, careful: bool) -> Program[Ending]:
        return least_norm(sums, careful, with_dual=True)


class AnySolution(Objective):
    """Some x with A x = b."""

    penalty = Quadratic(0.0)

    def assess(self, evaluation: Evaluation, scales: Scales) -> Assessment:
        return certificate.assess_any(evaluation, scales)

    def finish(self, sums: Sums, seed: Consensus | None, careful: bool) -> Program[Ending]:
        return least_norm(sums, careful, with_dual=False)


class LeastSquares(Objective):
    """min ‖A x − b‖₂. Every iterate stays in the row space, so the minimiser is of least norm."""

    enforced = False
    penalty: Penalty = Quadratic(0.0)
    _inverse: tuple[Sums, Inverse] | None = None

    def step_size(self, scales: Scales) -> float:
        return 1.0 / scales.curvature

    def assess(self, evaluation: Evaluation, scales: Scales) -> Assessment:
        return certificate.assess_least_squares(
            evaluation, scales, self.job.tol, nonnegative=self.job.nonnegative
        )

    def finish(self, sums: Sums, seed: Consensus | None, careful: bool) -> Program[Ending]:
        return least_squares(sums, careful)

    def conclude(self, sums: Sums, evaluation: Evaluation) -> Program[Ending | None]:
        """Gossip's x is put to a factor, which measures the gain and never moves it."""
        estimate = sums.assess(evaluation)
        if not estimate.error <= self.job.tol:
            return None
        if estimate.by_rows and not evaluation.unmet:
            return (yield from super().conclude(sums, evaluation))
        return (yield from self._measured(sums, evaluation))

    def _measured(self, sums: Sums, evaluation: Evaluation) -> Program[Ending | None]:
        if self._inverse is None or self._inverse[0] is not sums:
            self._inverse = sums, (yield from inverse_of(sums))
        evaluation = yield from measure_gain(sums, evaluation, self._inverse[1])
        if not (yield from sums.certifies(evaluation)):
            return None
        return fitted(sums, evaluation, sums.factor.rank if sums.factor else None)


class NonnegativeLeastSquares(LeastSquares):
    """min ‖A x − b‖₂ subject to x ≥ 0."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.penalty = Absolute(np.zeros(job.columns), nonnegative=True)

    def finish(self, sums: Sums, seed: Consensus | None, careful: bool) -> Program[Ending]:
        return finish.nonnegative_least_squares(sums, careful)

    def estimate(self, consensus: Consensus) -> Vector:
        """The proof needs exact zeros, but one peer may hold a bound that the others only near."""
        return np.where(consensus.held == 1, consensus.x, 0.0)

    def _measured(self, sums: Sums, evaluation: Evaluation) -> Program[Ending | None]:
        work = WorkingSet(sums, np.inf)
        if evaluation.x.any():
            yield from work.grow(np.flatnonzero(evaluation.x))
        free = np.flatnonzero(evaluation.x[work.columns])  # W may have taken every column
        inverse = Direct(work.gram.factor(free), work.columns[free])
        evaluation = yield from measure_gain(sums, evaluation, inverse)
        return solved(evaluation) if (yield from sums.certifies(evaluation)) else None


_OBJECTIVES: dict[str, type[Objective]] = {
    "l1": L1,
    "l2": L2,
    "any": AnySolution,
    "least-squares": LeastSquares,
    "lasso": Lasso,
}


def objective_of(job: Job) -> Objective:
    if job.objective == "least-squares" and job.nonnegative:
        return NonnegativeLeastSquares(job)
    return Denoising(job) if job.sigma else _OBJECTIVES[job.objective](job)
