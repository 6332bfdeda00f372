"""The paper's three examples, as the data of its five result figures."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import linprog

from rowmesh.paper import example
from rowmesh.paper.integrator import Gain, Trajectory, integrate
from rowmesh.paper.updates import centralised_l1, distributed_l1, distributed_solver
from rowmesh_peer.arrays import Dense, Vector

# The paper fixes δ̄ = 0.1 in one sweep and δ = 0.01 in the other. The values swept are ours.
GAIN = Gain(delta_bar=0.1, delta=0.01)
DELTAS = (0.01, 0.02, 0.05, 0.1)
DELTA_BARS = (0.1, 0.2, 0.3, 0.5)

# How far to follow each flow: long enough to show that it stays where it arrives.
SHORT, LONG = 4.0, 300.0
# Evenly spaced times in each table, besides the trajectories' own corners.
SAMPLES = 401


@dataclass(frozen=True, eq=False)
class Curve:
    column: str  # its heading in the CSV file
    label: str
    errors: Vector
    arrival: float | None


@dataclass(frozen=True, eq=False)
class Chart:
    name: str
    title: str
    measure: str
    times: Vector
    curves: list[Curve]


def charts() -> Iterator[Chart]:
    """Errors are measured against answers found without the flows, by NumPy and by HiGHS."""
    ring, alone = example.ring(), example.alone()
    # The first update keeps the states' mean in the row space of A, where it starts.
    least_l2 = np.linalg.pinv(example.A) @ example.b
    least_l1 = _least_l1(example.A, example.b)

    @cache
    def example_3(k: Gain) -> Trajectory:
        return integrate(distributed_l1(ring, k), ring.start, until=LONG)

    yield _chart(
        "solver_error",
        "Example 1: the distributed solver",
        r"$\Vert y(t) - \mathbf{1} \otimes x^* \Vert_1$",
        {("error", "error"): integrate(distributed_solver(ring), ring.start, until=SHORT)},
        target=lambda _: least_l2,
        until=SHORT,
    )
    yield _chart(
        "centralised_error",
        "Example 2: the centralised l1 flow",
        r"$\Vert y(t) - \bar{x}^* \Vert_1$",
        {("error", "error"): integrate(centralised_l1(alone), alone.start, until=SHORT)},
        target=lambda _: least_l1,
        until=SHORT,
    )
    yield _chart(
        "delta_sweep",
        f"Example 3: the distributed l1 flow, with k(t) = {GAIN.delta_bar}/(t+1) + δ",
        r"$\Vert y(t) - \mathbf{1} \otimes \bar{x}^* \Vert_1$",
        {(f"delta={d}", f"δ = {d}"): example_3(Gain(GAIN.delta_bar, d)) for d in DELTAS},
        target=lambda _: least_l1,
        until=LONG,
    )
    yield _chart(
        "delta_bar_sweep",
        f"Example 3: the distributed l1 flow, with k(t) = δ̄/(t+1) + {GAIN.delta}",
        r"$\Vert y(t) - \mathbf{1} \otimes \bar{x}^* \Vert_1$",
        {(f"delta_bar={d}", f"δ̄ = {d}"): example_3(Gain(d, GAIN.delta)) for d in DELTA_BARS},
        target=lambda _: least_l1,
        until=LONG,
    )
    yield _chart(
        "consensus",
        f"Example 3: consensus, with k(t) = {GAIN.delta_bar}/(t+1) + {GAIN.delta}",
        r"$\Vert y(t) - \mathbf{1} \otimes \bar{y}(t) \Vert_1$",
        {("disagreement", "disagreement"): example_3(GAIN)},
        target=lambda states: states.mean(axis=1, keepdims=True),
        until=SHORT,
    )


def _chart(
    name: str,
    title: str,
    measure: str,
    paths: dict[tuple[str, str], Trajectory],
    *,
    target: Callable[[Dense], Dense],
    until: float,
) -> Chart:
    corners = np.concatenate([path.times for path in paths.values()])
    times = np.union1d(np.linspace(0, until, SAMPLES), corners[corners <= until])

    def errors(states: Dense) -> Vector:
        return np.asarray(np.abs(states - target(states)).sum(axis=(1, 2)))

    curves = [
        Curve(column, label, errors(path.at(times)), path.vanishes(errors(path.states)))
        for (column, label), path in paths.items()
    ]
    return Chart(name, title, measure, times, curves)


def _least_l1(A: Dense, b: Vector) -> Vector:
    parts = linprog(np.ones(2 * A.shape[1]), A_eq=np.hstack([A, -A]), b_eq=b).x
    assert parts is not None  # A has full row rank, so there is a solution
    positive, negative = np.split(parts, 2)
    return positive - negative
