"""Solving in memory, and checks of an answer that share no code with the solver."""

import numpy as np

import rowmesh
from rowmesh.backends.simulation import Simulation
from rowmesh.job import topology
from rowmesh.job.partition import partition
from rowmesh_peer.files import as_system
from rowmesh_peer.graph import centre
from rowmesh_peer.protocol.elimination import member
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.root.choice import Choice
from support.systems import dense

TOL = 1e-9


def solve(a, b, **options):
    return rowmesh.solve(a, b, transport="memory", **options)


def eliminate_first(monkeypatch):
    """However small the system is."""
    monkeypatch.setattr(Choice, "_first_budget", lambda self: np.inf)


def use_sparse_factors(monkeypatch):
    """Under a loss on single rows, however small or dense the system is."""
    monkeypatch.setattr(member, "suits_dense", lambda *_: False)


def make_job(columns, peers=4, shape="ring", **settings):
    graph = topology.build(shape, peers)
    names = tuple(f"p{i}" for i in range(peers))
    return Job("job", names, graph, centre(graph), columns, **settings)


def simulate(job, a, b, seed=0, faults=None, **hooks):
    blocks = partition(as_system(a, b), len(job.peers))
    return Simulation(job, blocks, seed, faults, **hooks).run().result


def assert_equations_met(a, b, x, tol=TOL):
    """Moving each entry of A and b by at most tol of itself must make x exact."""
    a, b, x = (np.asarray(each, np.longdouble) for each in (dense(a), b, x))
    assert np.sum((b - a @ x) ** 2) <= tol**2 * np.sum(b**2)
    specks = 4 * np.finfo(float).eps * np.sqrt(np.sum(a**2, axis=1) * np.sum(x**2))
    lowest, highest = ((a + side * tol * np.abs(a) * np.sign(x)) @ x for side in (-1, 1))
    assert (lowest - specks <= b + tol * np.abs(b)).all()
    assert (highest + specks >= b - tol * np.abs(b)).all()


def assert_proved(a, b, result, weights=1.0, nonnegative=False, tol=TOL):
    """Weak duality, from x and the dual alone."""
    assert result.status == "solved", result.message
    assert_equations_met(a, b, result.x, tol)
    g = dense(a).T @ result.dual / weights
    dual_ratio = (g if nonnegative else np.abs(g)).max()
    value = np.sum(weights * np.abs(result.x))
    assert dual_ratio <= 1 + tol
    assert abs(value - b @ result.dual / max(1.0, dual_ratio)) <= tol * value
    assert not nonnegative or result.x.min() >= 0
    assert result.disagreement == 0


def assert_close(x, expected, tol=1e-8):
    assert np.linalg.norm(x - expected) <= tol * np.linalg.norm(expected)
