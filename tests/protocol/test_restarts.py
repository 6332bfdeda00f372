"""Gossip's anchor, restarts and step size: what they gain, and that faults do not undo it."""

import random

import numpy as np
import pytest

from rowmesh.backends.simulation import TICK, Faults, Spell
from rowmesh.paper import example
from rowmesh_peer.protocol.finish.program import Start
from rowmesh_peer.protocol.finish.sums import Motion
from rowmesh_peer.protocol.model.messages import State
from rowmesh_peer.protocol.root import methods, restarts
from support.oracles import least_l1_norm
from support.solving import assert_close, assert_proved, make_job, simulate, solve
from support.systems import load_problem, planted

TOL = 1e-6
ALONE = {"no_finish": True, "tol": TOL}
# What a NumPy model of the method took, in lockstep on a ring of four.
QUICK = {"maragal_1": 90, "ash219": 120, "lp_afiro": 190, "grid_ieee118": 260}
QUICK |= {"tomography_cmu": 330}
SLOW = {"west0067": 1_810, "mota_sparco902": 2_290, "lp_adlittle": 2_870, "gene_colon": 12_420}


def states_sent(job, a, b, seed=0, faults=None):
    seen = []

    def tap(sender, receiver, packet):
        if isinstance(packet.message, State):
            seen.append(packet.message)
        return packet

    return simulate(job, a, b, seed, faults, tap=tap), seen


@pytest.mark.parametrize("faults", [{}, {"loss": 0.2}, {"delay": 3}], ids=str)
def test_the_papers_example_takes_at_most_2500_rounds(faults):
    result = solve(example.A, example.b, **ALONE, **faults)
    assert_proved(example.A, example.b, result, tol=TOL)
    assert result.rounds <= 2_500


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_gossip_alone_solves_real_systems(corpus, name):
    a, b, optimum = load_problem(corpus, name)
    result = solve(a, b, **ALONE)
    assert_proved(a, b, result, tol=TOL)
    assert result.objective_value == pytest.approx(optimum, rel=10 * TOL)
    assert result.rounds <= 3 * (QUICK | SLOW)[name]


@pytest.mark.parametrize("objective", ["l1", "l2", "any", "least-squares", "lasso"])
def test_every_objective_gains_on_a_system_where_the_relaxed_update_is_slow(objective, monkeypatch):
    # With seed 0, the relaxed update is quick on least squares as it is.
    a, _, x = planted(12, 16, 5, seed=int(objective == "least-squares"))
    a = a + 2.0  # nearly parallel rows
    options = ALONE | {"objective": objective, "penalty": 0.1 if objective == "lasso" else None}
    result = solve(a, a @ x, **options)
    assert result.status == "solved"
    assert_close(a @ result.x, a @ solve(a, a @ x, **options | {"no_finish": False}).x, 1e-4)
    monkeypatch.setattr(restarts.Restarts, "review", lambda *_, **__: None)
    relaxed = solve(a, a @ x, **options, timeout=1.5 * result.seconds)
    assert relaxed.status == "not_converged"


def test_a_quick_descent_takes_no_anchor():
    a, b, _ = planted(40, 100, 4)
    result, seen = states_sent(make_job(100, finish=False), a, b)
    assert result.status == "solved"
    assert not any(state.anchored for state in seen)


def test_without_gains_the_peers_go_back_to_the_relaxed_update(monkeypatch):
    monkeypatch.setattr(methods, "_GOSSIP_STRETCH", 600)
    a, b, _ = planted(4, 6, 2)
    result, seen = states_sent(make_job(6, 2, finish=False, tol=1e-19), a, b)
    assert "stalled" in result.message
    assert any(state.anchored for state in seen)
    assert {(s.anchored, s.step_size) for s in seen[-100:]} == {(False, seen[0].step_size)}


@pytest.mark.parametrize(("primal", "dual"), [(1e300, 1e-300), (1e-300, 1e300), (0, 1), (1, 0)])
def test_the_step_size_stays_within_bounds_whatever_is_measured(primal, dual):
    rule = restarts.Restarts(2.0)
    for look in range(1, 40):
        rule.review(Motion(2.0**look, 1.0, primal, dual), gaining=True)
        assert 2e-6 <= rule.resume().step_size <= 2e6
    assert rule.review(Motion(2.0**40, 1.0, primal, dual), gaining=False) == Start(2.0)


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 3)) for s in range(40)]
)
def test_faults_among_the_restarts_do_not_stop_the_proof(seed):
    """The schedules of `test_fault_schedules.py` are mostly over before an anchor is taken."""
    chance = random.Random(seed)
    a, b, _ = planted(8, 12, 8, seed)
    job = make_job(12, finish=False, tol=TOL, grace=1.0)
    background = {"loss": chance.choice([0, 0.2]), "delay": chance.choice([0, 2]) * TICK}
    calm, seen = states_sent(job, a, b, seed, Faults(**background))
    assert any(state.anchored for state in seen)

    def spell(*who):
        start = chance.uniform(0.2, 0.8) * calm.seconds
        return (Spell(who, start, start + chance.uniform(1, 40) * TICK),)

    near = chance.randrange(4)
    faults = Faults(
        **background,
        repeats=0.1,
        cuts=spell(near, (near + 1) % 4),
        crashes=spell(chance.choice([job.root, near])),
        freezes=spell(chance.randrange(4)),
    )
    result = simulate(job, a, b, seed, faults)
    assert_proved(a, b, result, tol=TOL)
    assert result.seconds > faults.crashes[0].end
    assert np.abs(result.x).sum() == pytest.approx(least_l1_norm(a, b), rel=10 * TOL)
