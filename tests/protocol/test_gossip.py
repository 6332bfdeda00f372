"""How the peers behave on the way to an answer."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from rowmesh.backends import simulation
from rowmesh.backends.simulation import TICK, Faults, Spell
from rowmesh.job.topology import TOPOLOGIES
from rowmesh_peer import limits
from rowmesh_peer.protocol.model.messages import State
from rowmesh_peer.protocol.root import methods
from support.solving import assert_close, assert_proved, make_job, simulate, solve
from support.systems import planted

A, B, X = planted(40, 100, 4)
EXAMPLE = [np.loadtxt(Path(__file__).parents[2] / f"examples/{n}.csv", delimiter=",") for n in "Ab"]


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_gossip_alone_certifies_a_large_system_within_500_rounds(scale):
    a, b, x = planted(500, 2000, 50)
    result = solve(a, b * scale, peers=8, no_finish=True)
    assert_proved(a, b * scale, result)
    assert_close(result.x, x * scale)
    assert result.rounds <= 500


@pytest.mark.parametrize("peers", [1, 4])
@pytest.mark.parametrize("objective", ["l2", "any", "least-squares"])
def test_gossip_alone_reaches_the_pseudo_inverse(objective, peers):
    result = solve(A, B, objective=objective, no_finish=True, peers=peers)
    assert result.status == "solved"
    assert_close(result.x, np.linalg.pinv(A) @ B)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_gossip_alone_reaches_the_lasso(nonnegative):
    options = {"objective": "lasso", "penalty": 2.0, "nonnegative": nonnegative}
    alone, finished = solve(A, B, no_finish=True, **options), solve(A, B, **options)
    assert (alone.status, finished.status) == ("solved", "solved")
    assert alone.objective_value == pytest.approx(finished.objective_value, rel=1e-9)


@pytest.mark.parametrize("shape", TOPOLOGIES)
def test_messages_cross_the_edges_of_the_graph_and_no_others(shape):
    job, crossed = make_job(100, 7, shape), set()

    def tap(sender, receiver, packet):
        crossed.add((sender, receiver))
        return packet

    assert simulate(job, A, B, tap=tap).status == "solved"
    assert crossed == {(i, j) for i, each in enumerate(job.graph) for j in each}


def test_a_large_dense_system_skips_gossip():
    a, b, x = planted(1100, 1600, 4)
    result = solve(a, b)
    assert (result.status, result.rounds) == ("solved", 0)
    assert_close(result.x, x)


def test_a_peer_is_given_its_own_rows_only(monkeypatch):
    given, node = {}, simulation.Node

    class Spy(node):
        def __init__(self, job, me, a, b, **rest):
            given[me] = a, b
            super().__init__(job, me, a, b, **rest)

    monkeypatch.setattr(simulation, "Node", Spy)
    assert solve(A, B).status == "solved"
    for peer in range(4):
        assert np.array_equal(given[peer][0], A[10 * peer : 10 * peer + 10])
        assert np.array_equal(given[peer][1], B[10 * peer : 10 * peer + 10])


def test_peers_keep_stepping_while_one_is_slow():
    result = simulate(make_job(100, 6, finish=False), A, B, faults=Faults(slow={3: 20 * TICK}))
    assert_proved(A, B, result)
    rounds = [peer.rounds for peer in result.peers]
    assert min(rounds[:3] + rounds[4:]) > 4 * rounds[3]


def test_peers_keep_stepping_while_one_is_frozen():
    steps, job = Counter(), make_job(100, 6, finish=False, timeout=100 * TICK)

    def tap(sender, receiver, packet):
        if isinstance(packet.message, State):
            steps[sender] = packet.message.count
        return packet

    simulate(job, A, B, faults=Faults(freezes=(Spell((3,), 12 * TICK, 1.0),)), tap=tap)
    assert min(steps[2], steps[4]) > steps[3] + 15


def test_a_link_cut_for_good_is_left_out():
    faults = Faults(cuts=(Spell((2, 3), 15 * TICK),))
    assert_proved(A, B, simulate(make_job(100, 8, finish=False, grace=0.02), A, B, faults=faults))


@pytest.mark.parametrize("lost", [0, 2])
def test_a_peer_that_stays_away_is_named_and_the_estimate_kept(lost):
    job = make_job(100, 4, finish=False, grace=0.05)
    result = simulate(job, A, B, faults=Faults(crashes=(Spell((lost,), 34 * TICK),)))
    assert result.status == "peer_lost"
    assert [name for name in job.peers if name in result.message] == [f"p{lost}"]
    assert_close(result.x, X, 0.1)


def test_a_seed_repeats_a_run_exactly():
    first, again, other = (solve(A, B, loss=0.2, delay=3, seed=s).to_dict() for s in (1, 1, 2))
    assert first == again
    assert first["hops"] != other["hops"] or first["bytes"] != other["bytes"]


def test_a_timeout_gives_the_best_estimate():
    result = solve(A, B, no_finish=True, delay=1000, timeout=40)
    assert result.status == "not_converged"
    assert "--timeout" in result.message
    assert result.residual == pytest.approx(np.linalg.norm(A @ result.x - B) / np.linalg.norm(B))
    assert result.residual < 0.1


def test_a_job_with_an_unreachable_tolerance_ends_by_itself():
    result = solve(A, B, tol=1e-19)
    assert result.status == "not_converged"
    assert "use --tol 1e-1" in result.message


def test_a_job_that_gains_too_slowly_ends_at_its_budget(monkeypatch):
    monkeypatch.setattr(methods, "_GOSSIP_BUDGET", 30)
    result = solve(*EXAMPLE, no_finish=True)
    assert result.status == "not_converged"
    assert "budget" in result.message


def test_a_delta_that_is_too_large_is_not_called_solved():
    result = solve(*EXAMPLE, method="flow", delta=0.3)
    assert result.status == "not_converged"
    assert "lower δ" in result.message


def test_the_flow_survives_loss_and_a_restart():
    a, b, x = planted(9, 12, 1)
    job = make_job(12, 3, method="flow", objective="any", tol=1e-6)
    faults = Faults(loss=0.2, repeats=0.2, delay=TICK, crashes=(Spell((1,), 0.2, 0.23),))
    result = simulate(job, a, b, faults=faults)
    assert result.status == "solved"
    assert result.seconds > 0.23
    assert_close(a @ result.x, a @ x, 1e-6)


def test_the_flow_reports_a_link_that_stays_down():
    job = make_job(12, 4, method="flow", grace=0.05)
    result = simulate(job, *EXAMPLE, faults=Faults(cuts=(Spell((1, 2), 0.02),)))
    assert result.status == "not_converged"
    assert all(word in result.message for word in ("link", "p1", "p2"))


@pytest.mark.parametrize("method", ["gossip", "private"])
def test_tiny_entries_do_not_swell_the_working_set(method, monkeypatch):
    a, _, x = planted(900, 3000, 60)
    x[x != 0] *= np.logspace(0, -9, 60)
    monkeypatch.setattr(limits, "MAX_WORKING_SET", 800)
    result = solve(a, a @ x, method=method, timeout=60)
    assert (result.status, result.rounds < 10) == ("solved", True)
    assert_close(result.x, x, 1e-11)
