"""The paper's statements. Each check takes an integrator, so that Euler's can be seen to fail."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from paper_cases import COMPLETE, PAPER, PATH, ROUNDING, Case, explicit_euler, random_case
from scipy.integrate import quad
from scipy.optimize import linprog

from rowmesh.paper import (
    Gain,
    centralised_l1,
    distributed_l1,
    distributed_solver,
    integrate,
)

SEEDS = range(4)
GAIN = Gain(0.1, 0.01)


def arrival(path, answer):
    """When every agent reaches the answer, to stay for at least a tenth of the run."""
    errors = np.abs(path.states - answer).max(axis=(1, 2)) / np.abs(answer).max()
    assert errors[0] > 1e-3, "starts at the answer, which would prove nothing"
    assert errors[-1] < 0.2, "ends far from the answer"
    away = np.flatnonzero(errors > ROUNDING)[-1]
    assert away < len(errors) - 1 and path.times[away + 1] < 0.9 * path.times[-1], "never lands"
    return path.times[away + 1]


def theorem_1(integrator, case, until):
    # The mean of the states starts in A's row space and never leaves it, so the limit is A⁺b.
    network = case.network
    path = integrator(distributed_solver(network), network.start, until=until)
    return arrival(path, case.least_l2)


def theorem_2(integrator, case, until):
    network = case.alone.network
    return arrival(integrator(centralised_l1(network), network.start, until=until), case.least_l1)


def theorem_3(integrator, case, until, k):
    network = case.network
    path = integrator(distributed_l1(network, k), network.start, until=until)
    return arrival(path, case.least_l1)


def assumption_1(integrator, case, until, k):
    """On every straight piece, HiGHS must find signs with φ_ij = −φ_ji that give the velocity.

    The equations are written here agent by agent, without the integrator's stacked matrices.
    """
    network = case.network
    update = distributed_l1(network, Gain(0, k)) if k else distributed_solver(network)
    path = integrator(update, network.start, until=until)
    m, n = network.start.shape
    pairs = [(i, j) for i in range(m) for j in case.graph[i]]
    # The unknowns are each φ_i, then each φ_ij. The equations are each ẏ_i, then each φ_ij + φ_ji.
    equations = np.zeros((m + len(pairs), n, m + len(pairs), n))
    P = [np.eye(n) - np.linalg.pinv(A_i) @ A_i for A_i, _ in case.blocks]
    for i in range(m):
        equations[i, :, i] = -k * P[i]
    for e, (i, j) in enumerate(pairs, start=m):
        equations[i, :, e] = -P[i]
        equations[e, :, e] = equations[e, :, m + pairs.index((j, i))] = np.eye(n)
    for (t0, y0), (t1, y1) in pairwise(zip(path.times, path.states, strict=True)):
        # The same signs must hold near both ends of the piece.
        inside = (0.99 * y0 + 0.01 * y1, 0.01 * y0 + 0.99 * y1)
        z = np.array([np.concatenate([*(k * y), *(y[i] - y[j] for i, j in pairs)]) for y in inside])
        low = np.where((z > ROUNDING).any(axis=0), 1, -1)
        high = np.where((z < -ROUNDING).any(axis=0), -1, 1)
        found = (low <= high).all() and linprog(
            np.zeros(len(low)),
            A_eq=equations.reshape(len(low), -1),
            b_eq=np.concatenate([(y1 - y0).ravel() / (t1 - t0), np.zeros(len(pairs) * n)]),
            bounds=np.column_stack([low, high]),
            options={"presolve": False},
        ).success
        assert found, f"no signs explain the motion at t = {t0}"


def test_theorem_1_the_agents_reach_one_solution_in_finite_time():
    assert theorem_1(integrate, PAPER, until=4) == pytest.approx(2.04, rel=0.05)


def test_theorem_2_the_centralised_flow_reaches_the_least_l1_norm_in_finite_time():
    assert theorem_2(integrate, PAPER, until=4) == pytest.approx(2.63, rel=0.05)


@pytest.mark.parametrize(("delta", "expected"), [(0.01, 245), (0.02, 125), (0.05, 50.5)])
def test_theorem_3_the_agents_reach_the_least_l1_norm_in_finite_time(delta, expected):
    assert theorem_3(integrate, PAPER, 300, Gain(0.1, delta)) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("k", [0, 0.05, 0.3])
@pytest.mark.parametrize("case", [PAPER, random_case(2), random_case(3)])
def test_assumption_1_neighbours_use_opposite_signs(case, k):
    assumption_1(integrate, case, 100, k)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_1_on_random_systems(seed):
    theorem_1(integrate, random_case(seed), until=1e3)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_2_on_random_systems(seed):
    theorem_2(integrate, random_case(seed), until=1e3)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_3_on_random_systems(seed):
    theorem_3(integrate, random_case(seed), 1e4, GAIN)


def test_theorem_3_allows_a_gain_that_tends_to_zero():
    theorem_3(integrate, PAPER, 100, Gain(1, 0))


@pytest.mark.parametrize(
    ("graph", "limit"), [(PAPER.graph, 0.114), (PATH, 0.105), (COMPLETE, 0.171)]
)
def test_theorem_3_needs_delta_to_be_small_enough(graph, limit):
    case = replace(PAPER, graph=graph)
    theorem_3(integrate, case, 1e4, Gain(0, 0.99 * limit))
    path = integrate(
        distributed_l1(case.network, Gain(0, 1.01 * limit)), case.network.start, until=1e4
    )
    assert path.arrival is not None and path.consensus is None


def test_theorem_3_agents_that_agree_follow_the_centralised_flow_on_a_slower_clock():
    path = integrate(distributed_l1(PAPER.network, GAIN), PAPER.network.start, until=300)
    agreed = path.at(path.consensus)[:1]
    central = integrate(centralised_l1(PAPER.alone.network), agreed, until=10)
    for t in (5, 50, 150, 300):
        tau = quad(lambda s: 0.1 / (s + 1) + 0.01, path.consensus, t)[0]
        assert np.abs(path.at(t) - central.at(tau)).max() < 1e-5


def test_every_agent_keeps_its_own_equations():
    path = integrate(distributed_l1(PAPER.network, GAIN), PAPER.network.start, until=300)
    for i, (A_i, b_i) in enumerate(PAPER.blocks):
        assert np.abs(path.states[:, i] @ A_i.T - b_i).max() < 1e-12


def test_proposition_1_the_l1_norm_falls_at_the_square_of_the_speed():
    network = PAPER.alone.network
    path = integrate(centralised_l1(network), network.start, until=4)
    y, spans = path.states[:, 0], np.diff(path.times)
    speeds = np.linalg.norm(np.diff(y, axis=0), axis=1) / spans
    assert np.diff(np.abs(y).sum(axis=1)) / spans == pytest.approx(-(speeds**2), abs=1e-12)


def test_a_flow_worked_out_by_hand():
    # On x + 2y = 5, from (1, 2): the velocity is −P(1, 1) = (−0.4, 0.2) until x = 0.
    network = Case([[1, 2]], [5], (1,), ((),)).network
    path = integrate(centralised_l1(network), network.start, until=4)
    assert path.times == pytest.approx([0, 2.5, 4])
    assert path.at([1, 3]) == pytest.approx(np.array([[[0.6, 2.2]], [[0, 2.5]]]))
    assert path.arrival == pytest.approx(2.5)
    assert integrate(centralised_l1(network), network.start, until=2).arrival is None


@pytest.mark.parametrize(
    "check",
    [
        lambda integrator: theorem_1(integrator, PAPER, 4),
        lambda integrator: theorem_2(integrator, PAPER, 4),
        lambda integrator: theorem_3(integrator, PAPER, 32, Gain(0.1, 0.1)),
    ],
    ids=["theorem_1", "theorem_2", "theorem_3"],
)
def test_explicit_euler_comes_close_but_fails_the_theorems(check):
    check(integrate)
    with pytest.raises(AssertionError, match="never lands"):
        check(explicit_euler)


@pytest.mark.parametrize("k", [0, 0.05])
def test_explicit_euler_fails_assumption_1_by_stepping_across_a_change_of_sign(k):
    with pytest.raises(AssertionError, match="no signs explain"):
        assumption_1(explicit_euler, PAPER, 4, k)


def test_assumption_1_fails_when_one_end_of_each_edge_pulls_harder():
    def lopsided(update, start, *, until):
        [term] = update
        H = term.sign_of.T
        matrix = -PAPER.network.projector @ np.where(H > 0, H, 0.5 * H)
        return explicit_euler([replace(term, matrix=matrix)], start, until=until, step=1e-6)

    # So short a run meets no change of sign, and Euler's method is then exact.
    assumption_1(lambda *a, until: explicit_euler(*a, until=until, step=1e-6), PAPER, 1e-6, 0)
    with pytest.raises(AssertionError, match="no signs explain"):
        assumption_1(lopsided, PAPER, 1e-6, 0)
