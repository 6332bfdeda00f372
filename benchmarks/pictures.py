"""A photograph in wavelets, from 30% of its Fourier samples with noise, beside SPGL1."""

from dataclasses import dataclass

import numpy as np
from examples.recover_photograph import fourier, frequencies, photograph, wavelets
from scipy.sparse.linalg import LinearOperator

from benchmarks import solvers
from benchmarks.measuring import REPEATS, Run, compare, digits, heading, measure, row
from benchmarks.systems import ACCURACY, SEED, WrongAnswer
from rowmesh_peer.arrays import Vector

_OWNERS, _SHARE = 4, 0.3
_NOISE = 0.01  # the deviation of a sample's real and imaginary parts, for pixels from 0 to 1
_LOOSE = 1e-4


@dataclass(frozen=True)
class Picture:
    owners: list[tuple[LinearOperator, Vector]]
    sigma: float  # the norm of the noise

    @property
    def b(self) -> Vector:
        return np.concatenate([b for _, b in self.owners])

    @property
    def a(self) -> LinearOperator:
        """The owners' operators, stacked."""
        parts = [a for a, _ in self.owners]
        ends = np.cumsum([a.shape[0] for a in parts])

        def adjoint(y: Vector) -> Vector:
            return sum(
                a.rmatvec(each) for a, each in zip(parts, np.split(y, ends[:-1]), strict=True)
            )

        shape = ends[-1], parts[0].shape[1]
        return LinearOperator(
            shape, lambda x: np.concatenate([a @ x for a in parts]), adjoint, dtype=complex
        )

    def least_norm(self, *runs: Run, tol: float = ACCURACY) -> float:
        """The least ‖x‖₁ of these runs, after a check that each solved one is optimal to `tol`.

        Any vector ν gives a lower bound, whoever found it. The residual b − Ax is one that needs
        nothing but x. Its bound is far less accurate than x's norm, so the duals are tried too.
        """
        a, b = self.a, self.b
        results = [result for run in runs for result in run.results if result.status == "solved"]
        if not results:
            raise WrongAnswer(f"rowmesh ended {runs[0].result.status}: {runs[0].result.message}")
        residuals = [b - a @ result.x for result in results]
        duals = [result.dual for result in results if result.dual is not None]
        bound = max(
            (np.vdot(b, nu).real - self.sigma * np.linalg.norm(nu)) / np.abs(a.rmatvec(nu)).max()
            for nu in residuals + duals
        )
        norms = [float(np.abs(result.x).sum()) for result in results]
        for result, residual, norm in zip(results, residuals, norms, strict=True):
            excess, gap = np.linalg.norm(residual) / self.sigma - 1, 1 - bound / norm
            # A private run has no dual. Against another run's bound, the gaps of both add up.
            if not (excess <= tol and gap <= (2 * tol if result.dual is None else tol)):
                raise WrongAnswer(
                    f"rowmesh passes the noise bound by {excess:.1e}, with a gap of {gap:.1e}"
                )
        return min(norms)


def _picture(side: int) -> Picture:
    random, pixels = np.random.default_rng(SEED), photograph(side).ravel()
    owners, noises = [], []
    for taken in np.array_split(frequencies(side, _SHARE, random), _OWNERS):
        sampling = fourier(side, taken)
        noises.append(_NOISE * random.standard_normal(2 * taken.size).view(complex))
        owners.append((sampling @ wavelets(side), sampling @ pixels + noises[-1]))
    return Picture(owners, float(np.linalg.norm(np.concatenate(noises))))


def _measure(picture: Picture, repeats: int = REPEATS, **options: object) -> Run:
    """A tiny black picture goes first, so that the operators' libraries count as idle memory."""
    a, b = _picture(16).owners[0]
    return measure(
        repeats=repeats, owners=picture.owners, warm_up=(a, 0 * b), sigma=picture.sigma, **options
    )


def pictures() -> None:
    as_operators(256)
    as_a_matrix(64)
    memory(256, 512, 1024)


def as_operators(side: int) -> None:
    picture = _picture(side)
    ours, private = (_measure(picture, method=method) for method in ("gossip", "private"))
    rival = solvers.spgl1_time(
        picture.a, picture.b, picture.least_norm(ours, private), picture.sigma
    )
    compare(f"Picture {side} × {side}, operators", ours, *rival, 3)
    compare(f"Picture {side} × {side}, operators, private", private, *rival)


def as_a_matrix(side: int) -> None:
    picture = _picture(side)
    a = np.array(
        [part.rmatvec(unit).conj() for part, b in picture.owners for unit in np.eye(b.size)]
    )
    ours = measure(a, picture.b, sigma=picture.sigma)
    rival = solvers.spgl1_time(a, picture.b, picture.least_norm(ours), picture.sigma)
    compare(f"Picture {side} × {side}, as a matrix", ours, *rival, 2)


def memory(*sides: int) -> None:
    """Memory is linear in the pixels if the bytes for each pixel do not grow with the side."""
    for side in sides:
        picture = _picture(side)
        run = _measure(picture, 1, tol=_LOOSE)
        if run.solved:
            picture.least_norm(run, tol=_LOOSE)
        peaks = "Peers' peaks above idle", "Largest peak for each pixel"
        heading(f"Picture, to {_LOOSE:.0e}", "rowmesh", "Sums", *peaks, "Target")
        row(
            f"{side} × {side}",
            f"{digits(run.seconds, 3)} s",
            str(run.result.sums),
            ", ".join(f"{peak / 1e6:.0f}" for peak in run.peaks) + " MB",
            f"{max(run.peaks) / side**2:.0f} bytes",
            "solved, met" if run.solved else f"MISSED: {run.result.status}",
        )
