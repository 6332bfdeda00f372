"""Large sparse systems, whose answers are beyond the working set, beside independent solvers."""

import csv
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

from rowmesh.backends.simulation import Simulation
from rowmesh.job.partition import partition
from rowmesh.job.topology import TOPOLOGIES
from rowmesh_peer import limits
from rowmesh_peer.files import as_system, read_system
from rowmesh_peer.numerics.sparse import ordering
from rowmesh_peer.numerics.sparse.ordering import order
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import Ask
from rowmesh_peer.protocol.root import crawling, products
from support.oracles import least_l1_norm
from support.solving import TOL, assert_close, eliminate_first, make_job, simulate, solve
from support.systems import lattice, planted

SIDE = 90
slow = pytest.mark.slow


@cache
def grid():
    """The incidence matrix, whose rows add up to zero; injections that do too; and the meters."""
    a, b = lattice(SIDE)
    flows = sparse.diags_array(np.random.default_rng(1).lognormal(2, 1, a.shape[1])) @ a.T
    return a, b, sparse.vstack([a @ flows, flows], format="csr")


def eliminated(a, b, status="solved", **options):
    result = solve(a, b, peers=4, **options)
    assert (result.status, result.finish, result.rounds) == (status, "elimination", 0), result
    assert status != "solved" or np.count_nonzero(result.x) > 6_000
    return result


def highs(a, b, weights, nonnegative=False):
    if not nonnegative:
        a, weights = sparse.hstack([a, -a]), np.tile(weights, 2)
    return linprog(weights, A_eq=a, b_eq=b, method="highs-ipm").fun


def fit(a, b):
    """SuperLU on the augmented system, for independent columns."""
    both = sparse.block_array([[sparse.eye_array(b.size), a], [a.T, None]], format="csc")
    return spsolve(both, np.append(b, np.zeros(a.shape[1])))[b.size :]


def shortest(a, b):
    """For an incidence matrix: the flow that the Laplacian's potentials drive."""
    return a[1:].T @ spsolve(sparse.csc_array(a[1:] @ a[1:].T), (b - b.mean())[1:])


def centred(angles):
    return np.append(0, angles) - angles.sum() / (angles.size + 1)


def assert_dual_proves(a, b, result, weights, nonnegative=False):
    g = a.T @ result.dual / weights
    bound = b @ result.dual / max(1.0, (g if nonnegative else np.abs(g)).max())
    assert weights @ np.abs(result.x) == pytest.approx(bound, rel=TOL)
    assert np.linalg.norm(a @ result.x - b) <= TOL * np.linalg.norm(b)


@pytest.mark.parametrize("kind", ["w", *(pytest.param(k, marks=slow) for k in ("plain", "w, ≥"))])
def test_the_least_flow_matches_highs_within_the_bound_on_nonzeros(kind):
    a, b, _ = grid()
    a = sparse.hstack([a, -a], format="csr") if (nonnegative := "≥" in kind) else a
    weights = np.random.default_rng(2).uniform(1, 5 if "w" in kind else 1, a.shape[1])
    result = eliminated(a, b, weights=weights, nonnegative=nonnegative)
    assert result.objective_value == pytest.approx(highs(a, b, weights, nonnegative), rel=1e-8)
    assert_dual_proves(a, b, result, weights, nonnegative)
    holders = sum(abs(part.a).sum(axis=0) > 0 for part in partition(as_system(a, b), 4))
    assert np.count_nonzero(result.x) <= b.size + np.count_nonzero(holders > 1)
    assert result.sums <= 100


@pytest.mark.parametrize("objective", ["any", "l1", "l2", "least-squares"])
def test_an_ill_conditioned_square_system_matches_superlu(objective):
    _, b, meters = grid()
    a = meters[1 : b.size, 1:]
    assert_close(eliminated(a, b[1:], objective=objective).x, spsolve(a.tocsc(), b[1:]), 1e-9)


def test_dependent_rows_give_the_shortest_solution_or_the_shortest_fit():
    a, b, _ = grid()
    assert_close(eliminated(a, b, objective="l2").x, shortest(a, b), 1e-10)
    assert_close(eliminated(a, b + 1, objective="least-squares").x, shortest(a, b), 1e-10)


@slow
def test_least_squares_matches_superlu_at_full_rank_and_below():
    meters = grid()[2]
    b = np.random.default_rng(3).standard_normal(meters.shape[0])
    angles = fit(meters[:, 1:], b)
    full = eliminated(meters[:, 1:], b, objective="least-squares")
    assert_close(full.x, angles)
    assert (full.rank, full.sums <= 20) == (angles.size, True)
    short = eliminated(meters, b, objective="least-squares")
    assert_close(short.x, centred(angles))
    assert short.rank is None


@pytest.mark.parametrize("nonnegative", [False, True])
@slow
def test_the_lasso_matches_scikit_learn(nonnegative):
    from sklearn.linear_model import Lasso

    # Damping each line makes coordinate descent converge in good time.
    a = sparse.vstack([grid()[0], sparse.eye_array(grid()[0].shape[1])], format="csr")
    b = np.random.default_rng(4).standard_normal(a.shape[0])
    result = eliminated(
        a, b, objective="lasso", penalty=0.1, nonnegative=nonnegative, partition="graph"
    )
    theirs = Lasso(0.1 / b.size, fit_intercept=False, tol=1e-14, positive=nonnegative)
    x = theirs.fit(sparse.csc_matrix(a.astype(float)), b).coef_
    assert_close(result.x, x, 1e-7)
    assert np.array_equal(result.x != 0, x != 0)


@slow
def test_nonnegative_least_squares_meets_the_conditions_of_an_optimum():
    a, b, _ = grid()
    a = sparse.vstack([a, sparse.eye_array(a.shape[1]) / 4], format="csr")
    b = np.append(b, np.ones(a.shape[1]) / 8)
    x = eliminated(a, b, objective="least-squares", nonnegative=True, partition="graph").x
    assert x.min() == 0
    assert_close(x[x > 0], fit(a[:, x > 0], b))
    assert (a.T @ (b - a @ x))[x == 0].max() <= 1e-12


@pytest.mark.parametrize("objective", ["any", "l1", pytest.param("l2", marks=slow)])
def test_an_unbalanced_grid_is_inconsistent_unless_it_is_only_rounded(objective):
    a, b, _ = grid()
    assert eliminated(a, b + 1e-6, "inconsistent", objective=objective).sums < 100
    rounded = np.array([float(f"{value:.8g}") for value in b])
    x = eliminated(a, rounded, objective=objective).x
    assert (np.abs(a @ x - rounded) <= TOL * (abs(a) @ np.abs(x) + np.abs(rounded))).all()


@slow
def test_a_singular_laplacian_and_one_way_lines_are_inconsistent():
    a, b, meters = grid()
    eliminated(meters[: b.size], b + 1e-3, "inconsistent", objective="any")
    assert highs(a, b, np.ones(a.shape[1]), nonnegative=True) is None
    eliminated(a, b, "inconsistent", nonnegative=True)


@slow
def test_weights_of_zero_match_highs():
    a, b, _ = grid()
    weights = 1.0 * (np.arange(a.shape[1]) % 7 > 0)
    value = eliminated(a, b, weights=weights).objective_value
    assert value == pytest.approx(highs(a, b, weights), rel=1e-8)


@slow
def test_a_noise_bound_is_proved_by_its_dual_or_is_out_of_reach():
    a, b, _ = grid()
    result = eliminated(a, b, sigma=0.5)
    nu = result.dual / np.abs(a.T @ result.dual).max()
    assert np.linalg.norm(a @ result.x - b) <= 0.5 * (1 + TOL)
    assert np.abs(result.x).sum() == pytest.approx(b @ nu - 0.5 * np.linalg.norm(nu), rel=TOL)
    eliminated(a, b + 0.01, "inconsistent", sigma=0.5)  # the least residual is 0.01 × 90


@slow
def test_a_complex_system_matches_superlu():
    a, b, _ = grid()
    a = sparse.csr_array((1 - 5j) * a @ a.T + 0.01j * sparse.eye_array(b.size))
    for objective in ("any", "l1", "least-squares"):
        assert_close(eliminated(a, b, objective=objective).x, spsolve(a.tocsc(), b + 0j))


@pytest.mark.parametrize("shape", TOPOLOGIES)
def test_every_topology_gets_a_vertex(shape, monkeypatch):
    eliminate_first(monkeypatch)
    a, b = lattice(12)
    result = simulate(make_job(a.shape[1], 6, shape), a, b)
    assert (result.status, result.finish) == ("solved", "elimination")
    assert result.objective_value == pytest.approx(highs(a, b, np.ones(a.shape[1])), rel=1e-8)
    used = a[:, result.x != 0].toarray()
    assert np.linalg.matrix_rank(used) == used.shape[1]


def questions(job, a, b):
    asked = set()

    def tap(sender, receiver, packet):
        if isinstance(packet.message, Ask):
            asked.add(type(packet.message.query))
        return packet

    return Simulation(job, partition(as_system(a, b), 4), tap=tap).run().result, asked


@pytest.mark.parametrize(("rows", "columns"), [(24, 64), (1100, 1600)])
def test_small_and_dense_systems_spend_no_sum_on_elimination(rows, columns):
    a, b, _ = planted(rows, columns, 4)
    result, asked = questions(make_job(columns), a, b)
    assert (result.status, result.finish, q.Eliminate in asked) == ("solved", "working-set", False)


def test_elimination_takes_over_from_a_working_set_that_is_too_small(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKING_SET", 50)
    a, b = lattice(12)
    result, asked = questions(make_job(a.shape[1]), a, b)
    assert (result.status, result.finish, q.GramBlock in asked) == ("solved", "elimination", True)


def test_too_many_shared_columns_end_the_job_with_advice(monkeypatch):
    """The first-order finish would solve this in the end, so it is given too few steps."""
    monkeypatch.setattr(products, "_BUDGET", 50)
    monkeypatch.setattr(limits, "MAX_WORKING_SET", 50)
    a, b = lattice(40)
    result = simulate(make_job(a.shape[1]), a, b)
    assert (result.status, result.finish) == ("not_converged", "first-order")
    assert "120 columns are shared" in result.message
    assert "--partition graph" in result.message


def test_private_never_eliminates_and_multiplies_where_the_working_set_is_too_small(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKING_SET", 40)
    a, b = lattice(8)
    job = make_job(a.shape[1], method="private")
    result, asked = questions(job, a, b)
    assert (result.status, result.finish, q.Eliminate in asked) == ("solved", "first-order", False)
    assert np.abs(result.x).sum() == pytest.approx(least_l1_norm(a, b), rel=1e-8)

    monkeypatch.setattr(limits, "MAX_WORKING_SET", 500)
    random = np.random.default_rng(0)
    a, x = random.standard_normal((600, 1000)), np.zeros(1000)
    x[:150] = random.standard_normal(150)
    assert_close(simulate(replace(job, columns=1000), a, a @ x).x, x)


@slow
@pytest.mark.parametrize("split", ["graph", "in-order"])
def test_the_large_public_systems_reach_their_values(corpus, split):
    with (corpus / "large" / "manifest.tsv").open() as file:
        listed = list(csv.DictReader(file, delimiter="\t"))
    for line in listed:
        if (line["file"], split) == ("lp_80bau3b.npz", "in-order"):
            continue  # half its columns are then shared, which takes most of a minute
        system = read_system(str(corpus / "large" / line["file"]))
        result = solve(system.a, system.b, objective=line["objective"], partition=split, peers=4)
        assert result.status == "solved", line["file"]
        assert result.objective_value == pytest.approx(float(line["value"]), rel=1e-9)


@slow
def test_private_gives_up_on_conjugate_gradients_that_crawl(monkeypatch):
    monkeypatch.setattr(crawling, "PASS_STEPS", 100)
    _, b, meters = grid()
    a = meters[1 : b.size, 1:]
    result = solve(a, np.ones(b.size - 1), objective="any", method="private")
    assert (result.status, result.sums < 700) == ("not_converged", True)
    assert "too ill-conditioned for conjugate gradients" in result.message


def test_an_ordering_counts_its_factor_exactly_and_is_not_sought_where_all_fills_in():
    a, _ = lattice(30)
    graph = sparse.csr_array(a @ a.T + sparse.eye_array(900))
    pivots, cost = order(graph, 900)
    assert cost.entries == np.count_nonzero(np.linalg.cholesky(graph[pivots][:, pivots].toarray()))
    ends = np.random.default_rng(0).integers(30_000, size=(2, 600_000))
    tangle = sparse.csr_array((np.ones(600_000), tuple(ends)), (30_000, 30_000))
    pivots, cost = order(tangle + tangle.T, 30_000)
    assert cost.is_too_large and np.array_equal(pivots, np.arange(30_000))


def test_the_spanning_tree_is_given_the_32_bit_indices_that_older_scipy_needs(monkeypatch):
    given, spanning_tree = set(), ordering.minimum_spanning_tree

    def watched(graph, **options):
        given.update((graph.indices.dtype.name, graph.indptr.dtype.name))
        return spanning_tree(graph, **options)

    monkeypatch.setattr(ordering, "minimum_spanning_tree", watched)
    a, _ = lattice(5)
    graph = sparse.csr_array(a @ a.T + sparse.eye_array(25))
    graph.indices, graph.indptr = graph.indices.astype(np.int64), graph.indptr.astype(np.int64)
    pivots, cost = order(graph, 25)
    assert given == {"int32"}
    assert cost.entries == np.count_nonzero(np.linalg.cholesky(graph[pivots][:, pivots].toarray()))


@slow
def test_a_sparse_answer_of_a_large_random_system_is_left_to_the_working_set():
    random, x = np.random.default_rng(0), np.zeros(100_000)
    places = random.integers(20_000, size=8 * x.size), np.arange(x.size).repeat(8)
    a = sparse.csr_array((random.standard_normal(8 * x.size), places))
    x[random.choice(x.size, 1_000, replace=False)] = random.standard_normal(1_000)
    result = solve(a, a @ x)
    assert (result.status, result.finish, result.sums < 40) == ("solved", "working-set", True)
    assert_close(result.x, x)
