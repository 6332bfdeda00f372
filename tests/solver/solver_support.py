"""Systems to solve, and checks of an answer that share no code with the solver."""

import json

import numpy as np
import scipy.io
import scipy.sparse
from scipy.optimize import linprog

import rowmesh
from rowmesh import topology
from rowmesh.partition import partition
from rowmesh.simulation import Simulation
from rowmesh_peer.files import as_system
from rowmesh_peer.graph import centre
from rowmesh_peer.protocol.job import Job

PROBLEMS = """
    ash219 bcsstk01 gene_colon gene_leukemia grid_ieee118 grid_pegase1354 lp_25fv47 lp_adlittle
    lp_afiro maragal_1 mota_sparco902 nir_gasoline singlepixel_mug32 tomography_cmu west0067
""".split()  # noqa: SIM905

TOL = 1e-9


def dense(a):
    return a.toarray() if scipy.sparse.issparse(a) else np.asarray(a)


def load_problem(corpus, name):
    folder = corpus / "problems" / name
    optimum = json.loads((folder / "ref.json").read_text())["l1_optimum"]
    a, b = (scipy.io.mmread(folder / f"{part}.mtx") for part in "Ab")
    return a, dense(b).ravel(), optimum


def planted(rows=24, columns=64, nonzeros=4, seed=0):
    random = np.random.default_rng(seed)
    a, x = random.standard_normal((rows, columns)), np.zeros(columns)
    x[random.choice(columns, nonzeros, replace=False)] = random.standard_normal(nonzeros)
    return a, a @ x, x


def solve(a, b, **options):
    return rowmesh.solve(a, b, transport="memory", **options)


def make_job(columns, peers=4, shape="ring", **settings):
    graph = topology.build(shape, peers)
    names = tuple(f"p{i}" for i in range(peers))
    return Job("job", names, graph, centre(graph), columns, **settings)


def simulate(job, a, b, seed=0, faults=None, **hooks):
    blocks = partition(as_system(a, b), len(job.peers))
    return Simulation(job, blocks, seed, faults, **hooks).run().result


def highs(a, b, weights=None, nonnegative=False):
    """The least weighted l1 norm, or None if HiGHS finds no solution."""
    a = dense(a)
    rows = np.maximum(np.linalg.norm(a, axis=1), 1e-300)
    a, b = a / rows[:, None], b / rows
    unit = np.abs(b).max() or 1.0
    cost = np.ones(a.shape[1]) if weights is None else weights
    if not nonnegative:
        a, cost = np.hstack([a, -a]), np.tile(cost, 2)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(cost, A_eq=a, b_eq=b / unit, method="highs", options=tight)
    return found.fun * unit if found.status == 0 else None


def assert_equations_met(a, b, x, tol=TOL):
    a = dense(a)
    r = b - a @ x
    assert np.linalg.norm(r) <= tol * np.linalg.norm(b)
    assert (np.abs(r) <= tol * (np.linalg.norm(a, axis=1) * np.linalg.norm(x) + np.abs(b))).all()


def assert_proved(a, b, result, weights=1.0, nonnegative=False, tol=TOL):
    """Weak duality, from x and the dual alone."""
    assert result.status == "solved", result.message
    assert_equations_met(a, b, result.x, tol)
    g = dense(a).T @ result.dual / weights
    pressure = (g if nonnegative else np.abs(g)).max()
    value = np.sum(weights * np.abs(result.x))
    assert pressure <= 1 + tol
    assert abs(value - b @ result.dual / max(1.0, pressure)) <= tol * value
    assert not nonnegative or result.x.min() >= 0
    assert result.disagreement == 0


def assert_close(x, expected, tol=1e-8):
    assert np.linalg.norm(x - expected) <= tol * np.linalg.norm(expected)
