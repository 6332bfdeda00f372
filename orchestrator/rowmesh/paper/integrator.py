"""Exact integration of  ẏ ∈ Σ k(t) M F[sgn](Dy),  the form that all three updates have.

The path keeps its velocity until another entry of Dy reaches zero. We go from one such corner
straight to the next. There is no step size, and nothing overshoots.

Each of the paper's updates is steepest descent on a convex, piecewise-linear function. So its
Filippov solution is unique, and moves with the shortest of the velocities that the inclusion
allows. Other updates, such as those on a directed graph, need the general rule in `sliding`, and
may have more than one solution.

A gain that varies is replaced by its mean over short stretches of time, which is the only
approximation. It keeps ∫k dt, and that is all that matters once the agents agree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from rowmesh.paper.network import Network, real_array
from rowmesh.paper.shortest import ROUNDING, shortest
from rowmesh.paper.sliding import sliding_velocity
from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.errors import InputError

# An entry of Dy counts as zero below this share of the largest |y| so far. Rounding stays a few
# digits under it, even after thousands of corners.
ZERO = 1e-11
# Within one stretch, δ̄/(t+1) falls by this factor.
STRETCH = 1.02
# A path that spirals into a point passes ZERO and stops there. One that has this many corners in a
# row, each within TINY_MOVE of the last as a share of the largest |y|, is not closing in.
TINY_MOVE, MOST_TINY_MOVES = 100 * ZERO, 10_000


@dataclass(frozen=True)
class Gain:
    """k(t) = δ̄/(t+1) + δ."""

    delta_bar: float
    delta: float

    def __post_init__(self) -> None:
        for name, value in (("delta_bar", self.delta_bar), ("delta", self.delta)):
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"{name} must be finite and at least 0, not {value!r}")

    def mean(self, start: float, end: float) -> float:
        span = end - start
        return self.delta_bar * math.log1p(span / (start + 1)) / span + self.delta


@dataclass(frozen=True, eq=False)
class Term:
    """gain(t) · matrix · F[sgn](sign_of · y). A start must meet the equations of `network`."""

    matrix: Dense
    sign_of: Dense
    gain: Gain = Gain(0.0, 1.0)
    network: Network | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.gain, Gain):
            raise InputError(f"a gain must be a Gain(delta_bar, delta), not {self.gain!r}")
        for name in ("matrix", "sign_of"):
            object.__setattr__(self, name, real_array(getattr(self, name), name))
        if self.matrix.ndim != 2 or self.matrix.shape != self.sign_of.shape[::-1]:
            raise InputError(
                "matrix and sign_of must be matrices whose shapes are each other's reverse, "
                f"not {self.matrix.shape} and {self.sign_of.shape}"
            )


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A path that is straight between its corners. states[c, i] is y_i at times[c]."""

    times: Vector
    states: Dense

    def at(self, times: ArrayLike) -> Dense:
        """The states at any times within the path."""
        when = real_array(times, "times")
        if not np.all((when >= 0) & (when <= self.times[-1])):
            raise InputError(f"the trajectory covers only the times from 0 to {self.times[-1]:g}")
        entries = self.states.reshape(len(self.times), -1).T
        values = np.stack([np.interp(when, self.times, entry) for entry in entries], axis=-1)
        return values.reshape(when.shape + self.states.shape[1:])

    @property
    def arrival(self) -> float | None:
        """When the states stop for good, or None if they are still moving at the end."""
        return self.vanishes(np.abs(self.states - self.states[-1]).max(axis=(1, 2))[:-1])

    @property
    def consensus(self) -> float | None:
        """When the agents come to agree for good, or None if they differ at the end."""
        return self.vanishes(np.ptp(self.states, axis=1).max(axis=1))

    def vanishes(self, errors: Vector) -> float | None:
        """The time from which errors, given corner by corner, stay at rounding level."""
        away = np.flatnonzero(errors > ZERO * np.abs(self.states).max())
        first = away.max(initial=-1) + 1
        return float(self.times[first]) if first < len(errors) else None


def integrate(update: Sequence[Term], start: ArrayLike, *, until: float) -> Trajectory:
    """Follow an update from y(0) = start, one row for each agent, up to t = until.

    Raises InputError if the path comes to a point with several ways on, and none to prefer.
    """
    until, start = _checked_time(until), _checked_start(update, start)
    D = np.vstack([term.sign_of for term in update])
    # A row's size does not change its sign, and must not change what counts as zero.
    sizes = np.abs(D).max(axis=1, keepdims=True, initial=0.0)
    D = D / np.where(sizes > 0, sizes, 1.0)
    descends = _is_steepest_descent(np.hstack([term.matrix for term in update]), D)
    y = start.ravel()
    times, states = [0.0], [y]
    phi = np.zeros(len(D))
    scale, tiny_moves = 0.0, 0
    for t, end in pairwise(_stretches(update, until)):
        M = np.hstack([term.gain.mean(t, end) * term.matrix for term in update])
        while t < end:
            scale = max(scale, np.abs(y).max())
            z = D @ y
            zero = np.abs(z) <= ZERO * scale
            # F[sgn] fixes φ = ±1 where z ≠ 0, and leaves it anywhere in [−1, 1] where z = 0.
            phi = np.where(zero, phi, np.sign(z))
            if descends:
                phi, velocity = shortest(M, phi, open_=zero)
            elif (found := sliding_velocity(M, D, phi, open_=zero)) is not None:
                velocity = found
            else:
                raise InputError(
                    f"the update has more than one solution from t = {t:.12g}: the signs of the "
                    "entries that are zero there allow different velocities, as when agents "
                    "that follow each other round a cycle have met; integrate up to an earlier time"
                )
            span = min(end - t, _time_to_zero(z[~zero], (D @ velocity)[~zero]))
            t, y = end if span == end - t else t + span, y + span * velocity
            times.append(t)
            states.append(y)
            tiny = 0 < span * np.abs(velocity).max() < TINY_MOVE * scale
            tiny_moves = tiny_moves + 1 if tiny and t < end else 0
            if tiny_moves > MOST_TINY_MOVES:
                raise InputError(
                    f"the update's signs switch too fast to follow at t = {t:.12g}, where the "
                    "path circles at the level of rounding; integrate up to an earlier time"
                )
    return Trajectory(np.array(times), np.reshape(states, (len(times), *start.shape)))


def _checked_time(until: object) -> float:
    time = np.asarray(until if isinstance(until, Real | np.ndarray) else math.nan)
    if time.ndim or time.dtype.kind not in "iuf" or not 0 < time < math.inf:
        raise InputError(f"until must be a finite time after 0, not {until!r}")
    return float(time)


def _checked_start(update: Sequence[Term], start: ArrayLike) -> Dense:
    terms = update if isinstance(update, Sequence) else ()
    if not (terms and all(isinstance(term, Term) for term in terms)):
        raise InputError("update must be a list of Terms, such as distributed_l1(network, k) gives")
    size = len(terms[0].matrix)
    if any(len(term.matrix) != size for term in terms):
        raise InputError("the terms of update are for states of different sizes")
    states = real_array(start, "start")
    if states.ndim != 2 or states.size != size:
        raise InputError(f"start must hold {size} finite numbers, one row for each agent")
    for term in terms:
        if term.network is not None:
            term.network.check(states)
    return states


def _is_steepest_descent(M: Dense, D: Dense) -> bool:
    """Whether M = −P Dᵀ W, for an orthogonal projector P and a diagonal of weights W ≥ 0.

    The update then descends Σ W_k |(Dy)_k| within the range of P, whatever its gains. The test is
    that each row of MᵀM is such a multiple of the same row of −D M.
    """
    M = M / (np.abs(M).max(initial=0.0) or 1.0)
    gram, slopes = M.T @ M, -D @ M
    squares = np.square(slopes).sum(axis=1)
    weights = np.maximum((gram * slopes).sum(axis=1), 0) / np.where(squares > 0, squares, 1.0)
    misses = np.abs(gram - weights[:, None] * slopes).max(axis=1, initial=0.0)
    lengths = np.linalg.norm(M, axis=0)
    return bool(np.all((misses <= ROUNDING * (lengths + weights)) | (lengths <= ROUNDING)))


def _stretches(update: Sequence[Term], until: float) -> list[float]:
    """The times between which every gain is held at its mean."""
    if not any(term.gain.delta_bar for term in update):
        return [0.0, until]
    count = math.ceil(math.log1p(until) / math.log(STRETCH))
    return [math.expm1(math.log1p(until) * i / count) for i in range(count)] + [until]


def _time_to_zero(z: Vector, rate: Vector) -> float:
    closing = np.sign(z) * rate < 0
    return float(np.min(-z[closing] / rate[closing], initial=math.inf))
