"""Updates that descend no function, against values worked out by hand and small time steps."""

import numpy as np
import pytest

from rowmesh.paper import Term, integrate, integrator
from rowmesh_peer.errors import InputError


def following(agents, edges):
    """For each edge (i, j, speed), agent i moves towards agent j."""
    M, D = np.zeros((agents, len(edges))), np.zeros((len(edges), agents))
    for k, (i, j, speed) in enumerate(edges):
        M[i, k], D[k, i], D[k, j] = -speed, 1, -1
    return Term(M, D)


def follow(term, start, until=3):
    return integrate([term], np.reshape(start, (-1, 1)), until=until)


@pytest.mark.parametrize("size", [1, 1e-14, 1e14])
def test_two_agents_follow_a_leader_together_whatever_the_size_of_a_row(size):
    path = follow(Term([[0, 0], [-1, 0], [0, -1]], [[-1, 1, 0], [0, -size, size]]), [0, 1, 1])
    assert path.at(0.5).ravel() == pytest.approx([0, 0.5, 0.5], abs=1e-12)
    assert path.arrival == pytest.approx(1, abs=1e-12)


def test_a_slow_follower_falls_behind():
    path = follow(following(3, [(1, 0, 1), (2, 1, 0.5)]), [0, 1, 1])
    assert path.at(1).ravel() == pytest.approx([0, 0, 0.5], abs=1e-12)
    assert path.arrival == pytest.approx(2, abs=1e-12)


def test_agents_that_follow_each_other_share_the_pull_of_a_leader():
    path = follow(following(3, [(1, 0, 1), (1, 2, 1), (2, 1, 1)]), [0, 1, 1])
    assert path.at(1).ravel() == pytest.approx([0, 0.5, 0.5], abs=1e-12)


def acyclic(rng):
    edges = [(i, j, rng.uniform(0.5, 2)) for i in range(5) for j in range(i) if rng.random() < 0.6]
    return following(5, edges), rng.integers(0, 4, 5)


def preconditioned(rng):
    D, root = rng.normal(size=(5, 4)), rng.normal(size=(4, 4))
    return Term(-(root @ root.T + np.eye(4)) @ D.T / 8, D), rng.normal(size=4)


def rotating(rng):
    square = rng.normal(size=(4, 4))
    return Term((square - square.T) / 2 - np.eye(4), np.eye(4)), rng.normal(size=4)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("draw", [acyclic, preconditioned, rotating])
def test_the_path_is_that_of_small_explicit_steps(draw, seed):
    term, start = draw(np.random.default_rng(seed))
    step, states = 2e-4, [start]
    for _ in range(10_000):
        states.append(states[-1] + step * term.matrix @ np.sign(term.sign_of @ states[-1]))
    exact = follow(term, start).at(step * np.arange(len(states)))
    longest_step = step * np.abs(term.matrix).sum(axis=1).max()
    assert np.abs(exact[..., 0] - states).max() < 10 * longest_step


def test_a_path_that_spirals_in_arrives_after_the_sum_of_its_turns():
    # ‖y‖₁ falls at the rate 2 in every quadrant.
    path = follow(Term([[-1, 3], [-3, -1]], np.eye(2)), [1, 1])
    assert path.arrival == pytest.approx(1, abs=1e-9)


def test_among_several_solutions_the_shortest_is_taken():
    cycle = following(4, [(1, 0, 0.5), (1, 2, 1), (2, 3, 1), (3, 1, 1)])
    assert follow(cycle, [0, 1, 1, 1]).arrival == 0


def test_several_solutions_without_the_shortest_are_refused_with_the_time():
    # The cycle meets at t = 0.2, and can then follow the leader at more than one speed.
    cycle = following(4, [(1, 0, 1.5), (1, 2, 1), (2, 3, 1), (3, 1, 1)])
    with pytest.raises(InputError, match=r"more than one solution from t = 0\.2:"):
        follow(cycle, [0, 3.7, 3, 3])


def test_signs_that_agree_are_no_solution_if_no_mix_of_orders_has_them():
    # At rest, agents 1 and 2 would need signs 1 and 1, and agent 3 the sign 0. But the three signs
    # round a cycle add up to 1 at most.
    edges = [(1, 0, 1), (2, 0, 1), (1, 2, 1), (2, 3, 1), (3, 1, 1)]
    with pytest.raises(InputError, match="more than one solution from t = 0:"):
        follow(following(4, edges), [0, 1, 1, 1])


def test_a_path_that_circles_at_the_level_of_rounding_is_refused(monkeypatch):
    monkeypatch.setattr(integrator, "MOST_TINY_MOVES", 100)
    with pytest.raises(InputError, match="switch too fast"):
        follow(Term([[0, 1], [-1, 0], [0, 0]], np.eye(2, 3)), [1e-10, 1e-10, 1])
