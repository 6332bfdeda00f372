"""A penalty that the source knows nothing of, in one class, is solved and proved by every route."""

from dataclasses import dataclass, replace

import clarabel
import numpy as np
import pytest
from scipy import sparse

from rowmesh_peer.numerics.problem.losses import Equations, NoiseBall, Squares
from rowmesh_peer.numerics.problem.penalties import L2, DualPart, Penalty
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.protocol.model.objectives import OBJECTIVES, Objective
from support.solving import eliminate_first, solve
from support.structured import system
from support.systems import dense

RIDGE = 0.5


@dataclass(frozen=True, eq=False)
class ElasticNet(Penalty):
    """Σ w_j |x_j| + ½ ridge · Σ |x_j|²."""

    ridge: float = RIDGE

    def value(self, sizes):
        return float(self.weights @ sizes + self.ridge / 2 * sizes @ sizes)

    def prox(self, sizes, t):
        return np.maximum(sizes - t * self.weights, 0.0) / (1 + t * self.ridge)

    def dual_part(self, sizes):
        excess = np.maximum(sizes - self.weights, 0.0)
        return DualPart(1.0, float(excess @ excess) / (2 * self.ridge))

    def slopes(self, sizes):
        return self.weights + self.ridge * sizes

    def curvature(self, sizes):
        return self.ridge

    def times(self, factor):
        return replace(self, weights=factor * self.weights, ridge=factor * self.ridge)


@pytest.fixture(autouse=True)
def objectives(monkeypatch):
    rows = {
        "elastic": Objective(lambda _: Equations(), ElasticNet, ("weights", "sigma")),
        "elastic-fit": Objective(lambda _: Squares(), ElasticNet, ("weights", "penalty")),
    }
    for name, row in rows.items():
        monkeypatch.setitem(OBJECTIVES, name, row)


def by_clarabel(a, b, objective, penalty=1.0, nonnegative=False, sigma=None):
    """The least value, with x = u − v for u, v ≥ 0, and r = b − A x as unknowns of its own."""
    (m, n), squares = a.shape, objective == "elastic-fit"
    parts = sparse.hstack([a] if nonnegative else [a, -a])
    k = parts.shape[1]
    curvature = sparse.diags(np.r_[np.full(k, penalty * RIDGE), np.full(m, 1.0 * squares)])
    rows = [sparse.hstack([parts, sparse.eye(m)]), -sparse.eye(k, k + m)]
    cones, right = [clarabel.ZeroConeT(m), clarabel.NonnegativeConeT(k)], [b, np.zeros(k)]
    if not squares:
        rows += [sparse.csr_matrix((1, k + m)), -sparse.eye(m, k + m, k)]
        cones += [clarabel.SecondOrderConeT(m + 1) if sigma else clarabel.ZeroConeT(m + 1)]
        right += [[sigma or 0.0], np.zeros(m)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    costs, matrix = np.r_[np.full(k, penalty), np.zeros(m)], sparse.vstack(rows).tocsc()
    solver = clarabel.DefaultSolver(
        curvature.tocsc(), costs, matrix, np.concatenate(right), cones, settings
    )
    found = solver.solve()
    return found.obj_val, np.array(found.x[:n]) - (0 if nonnegative else np.array(found.x[n:k]))


def random_system():
    random = np.random.default_rng(3)
    a = random.standard_normal((20, 50))
    return a, a @ (random.random(50) * (random.random(50) < 0.4))


SYSTEMS = {"random": random_system, "blur": lambda: system("blur", 80, "spiky", nonnegative=True)}
PROBLEMS = [
    {"objective": "elastic"},
    {"objective": "elastic", "nonnegative": True},
    {"objective": "elastic", "sigma": 0.1},
    {"objective": "elastic-fit", "penalty": 0.05},
    {"objective": "elastic-fit", "penalty": 0.05, "nonnegative": True},
]
ROUTES = {
    "gossip": ({"no_finish": True}, None),
    "working set": ({}, "working-set"),
    "private": ({"method": "private"}, "working-set"),
    "elimination": ({}, "elimination"),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("problem", PROBLEMS, ids=str)
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_elastic_net_is_solved_and_proved(name, problem, route, monkeypatch):
    (a, b), (options, finish) = SYSTEMS[name](), ROUTES[route]
    if route == "elimination":
        eliminate_first(monkeypatch)
    result = solve(a, b, peers=3, **problem, **options)
    value, x = by_clarabel(sparse.csr_matrix(a), b, **problem)
    assert (result.status, result.finish) == ("solved", finish), result.message
    assert result.objective_value == pytest.approx(value, rel=1e-7)
    assert np.linalg.norm(result.x - x) <= 1e-3 * np.linalg.norm(x)
    if finish:
        assert result.polished
        assert (result.x == 0).any()


def test_a_complex_x_needs_nothing_more_of_the_class():
    """Turning each column by an angle of its own changes no modulus, and so not the least value."""
    a, b = random_system()
    turned = dense(a) * np.exp(1j * np.arange(a.shape[1]))
    value, _ = by_clarabel(sparse.csr_matrix(a), b, "elastic")
    for options in ({}, {"no_finish": True}):
        result = solve(turned, b, peers=3, objective="elastic", **options)
        assert result.status == "solved", result.message
        assert result.objective_value == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("loss", [Squares(), NoiseBall(0.1)], ids=["squares", "noise ball"])
def test_the_l2_norm_is_refused_where_its_solvers_would_enforce_the_equations(loss):
    with pytest.raises(ValueError, match="cannot go with this loss"):
        Problem(loss, L2(np.zeros(2)))
