"""Least absolute values, quantiles and Huber's loss, judged by HiGHS and Clarabel."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import norm as sparse_norm

from rowmesh_peer.errors import InputError, Refusal
from rowmesh_peer.files import read_system
from rowmesh_peer.numerics.problem.row_losses import RowLoss
from rowmesh_peer.protocol.elimination.saddle import SaddlePath
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.permissions import Permissions
from support.bounded import BOUNDS, KINDS, ROW_LOSSES, assert_optimal, make_problem
from support.oracles import objective_at
from support.regions import as_vector, keeping_local, meters, regions
from support.solving import assert_close, make_job, solve, use_sparse_factors

ABSOLUTE = {"objective": "least-absolute"}
LOSSES = [
    ABSOLUTE,
    {"objective": "quantile", "quantile": 0.8},
    {"objective": "huber", "threshold": 2},
]


def sweep():
    """Every combination. In the quick ones, each loss meets each kind once."""
    settings = list(itertools.product((None, *BOUNDS), (False, True), ("dense", "sparse")))
    for number, (loss, kind) in enumerate(itertools.product(ROW_LOSSES, KINDS)):
        for place, each in enumerate(settings):
            quick = place == 7 * number % len(settings)
            yield pytest.param(loss, kind, *each, place, marks=[pytest.mark.slow] * (not quick))


@pytest.mark.parametrize(("loss", "kind", "bounds", "weighted", "factors", "seed"), list(sweep()))
def test_each_loss_agrees_with_a_rival(loss, kind, bounds, weighted, factors, seed, monkeypatch):
    if factors == "sparse":
        use_sparse_factors(monkeypatch)
    a, b, options = make_problem(seed, loss, kind, bounds, weighted=weighted)
    assert_optimal(a, b, options, solve(a, b, **options))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["grid", "floating", "sparse"])
@pytest.mark.parametrize("loss", ROW_LOSSES)
def test_so_it_does_on_larger_sparse_systems(loss, kind, seed):
    bounds = (None, "mixed")[seed // 2]
    a, b, options = make_problem(seed, loss, kind, bounds, weighted=seed % 2, size=600)
    assert_optimal(a, b, options, solve(a, b, partition="graph", **options))


@pytest.mark.parametrize(("tau", "rank"), [(0.5, 50), (0.25, 25), (0.9, 90)])
def test_a_constant_fits_the_sample_quantile(tau, rank):
    b = np.random.default_rng(0).standard_cauchy(101)
    result = solve(np.ones((101, 1)), b, objective="quantile", quantile=tau)
    assert result.x[0] == pytest.approx(np.sort(b)[rank], abs=1e-6)


@pytest.mark.parametrize("outlier", [1e3, 1e15, 9.9e37])
@pytest.mark.parametrize("options", LOSSES, ids=lambda each: each["objective"])
def test_the_size_of_an_outlier_does_not_move_x(options, outlier):
    """A gap of 1e-9 of the whole loss would let the larger outliers hide any x."""
    random = np.random.default_rng(1)
    a = random.standard_normal((60, 4))
    b = a @ [1, -2, 3, 4] + 0.1 * random.standard_normal(60)
    results = [solve(a, np.append(wrong, b[1:]), **options) for wrong in (100.0, outlier)]
    assert [each.status for each in results] == ["solved"] * 2
    assert_close(results[1].x, results[0].x, 1e-6)


@pytest.mark.parametrize("options", LOSSES, ids=lambda each: each["objective"])
def test_timestamps_beside_an_intercept_fit_as_centred_ones_do(options):
    random = np.random.default_rng(2)
    seconds = random.integers(0, 3_600, 500).astype(float)
    b = 0.01 * seconds + random.standard_t(2, 500)
    centred, stamps = (np.column_stack([np.ones(500), seconds + start]) for start in (0, 1.7e9))
    best, result = solve(centred, b, **options), solve(stamps, b, **options)
    assert (result.status, result.rank) == ("solved", 2), result.message
    assert result.objective_value == pytest.approx(best.objective_value, rel=1e-8)


@pytest.mark.parametrize("factors", ["dense", "sparse"])
def test_unknowns_that_the_rows_leave_open_are_named(factors, monkeypatch):
    if factors == "sparse":
        use_sparse_factors(monkeypatch)
    random = np.random.default_rng(3)
    a = random.standard_normal((40, 6))
    a[:, 1], a[:, 5] = a[:, 2] - 3 * a[:, 4], 0
    result = solve(a, random.standard_normal(40), **ABSOLUTE)
    assert (result.status, result.undetermined) == ("solved", [1, 2, 4, 5])


@pytest.mark.parametrize("options", LOSSES, ids=lambda each: each["objective"])
def test_exact_data_and_no_data_have_no_loss(options):
    a = np.random.default_rng(4).standard_normal((30, 5))
    for x in (np.arange(5.0), np.zeros(5)):
        result = solve(a, a @ x, **options)
        assert result.status == "solved", result.message
        np.testing.assert_allclose(result.x, x, atol=1e-8)
    assert solve(0 * a, np.ones(30), **options).status == "solved"


@pytest.mark.parametrize(
    ("a", "b", "options"),
    [
        ([1, 0, 0, 1], [0, 2, 2, 2], {"objective": "quantile", "quantile": 0.2}),
        ([1, 1, 1], [-1, -2, -3], {**ABSOLUTE, "lower": 0, "upper": 1}),
        (
            [-2, -2, 1, 2],
            [0] * 4,
            {"objective": "quantile", "quantile": 0.2, "lower": 0, "upper": 3},
        ),
    ],
)
def test_the_best_fit_may_be_no_fit_at_all(a, b, options):
    result = solve(np.array(a)[:, None], b, **options)
    assert (result.status, result.x[0]) == ("solved", pytest.approx(0, abs=1e-8)), result.message
    assert result.sums < 100


@pytest.mark.parametrize("seed", range(4))
def test_exact_data_with_zeros_on_the_bounds_is_met(seed):
    random = np.random.default_rng(seed)
    a = random.standard_normal((40, 8)) * (random.random((40, 8)) < 0.3)
    x = np.maximum(random.standard_normal(8), 0)
    result = solve(a, a @ x, objective="huber", threshold=1, nonnegative=True)
    assert result.status == "solved", result.message
    assert_close(result.x, x)


def test_an_owner_whose_only_row_is_wild_does_not_ease_the_proof():
    random = np.random.default_rng(0)
    a = random.standard_normal((31, 3))
    b = np.append(a[:30] @ [1, 2, 3] + 0.3 * random.standard_normal(30), 1e15)
    options = {**ABSOLUTE, "partition": [0] * 15 + [1] * 15 + [2]}
    result = solve(a, b, no_finish=True, **options)
    # Gossip starts from a step that suits the outlier, and may fairly give up.
    if result.status != "not_converged":
        assert_close(result.x, solve(a, np.minimum(b, 100), **options).x, 1e-5)


@pytest.mark.parametrize("bounds", [None, "mixed"])
@pytest.mark.parametrize("loss", ROW_LOSSES)
def test_gossip_alone_solves_and_proves_each(loss, bounds):
    a, b, options = make_problem(0, loss, "deficient", bounds, size=8)
    result = solve(a, b, no_finish=True, **options)
    assert_optimal(a, b, options, result)
    assert result.finish is None and result.rounds > 1


@pytest.mark.parametrize("options", LOSSES, ids=lambda each: each["objective"])
def test_owners_keep_their_unknowns_local_under_each(options):
    a, b = meters(6)
    b[7] += 50
    result, x = keeping_local(regions(a, b), **options, upper=np.array([0.5]))
    assert result.x.size < a.shape[1]
    whole = type(result)(**vars(result) | {"x": as_vector(x, a.shape[1])})
    assert_optimal(a, b, options | {"upper": np.full(a.shape[1], 0.5)}, whole)


def test_the_traffic_of_dense_rows_does_not_grow_with_them():
    def bytes_for_each_sum(rows):
        random = np.random.default_rng(5)
        result = solve(random.standard_normal((rows, 10)), random.standard_normal(rows), **ABSOLUTE)
        assert result.status == "solved"
        return result.bytes / result.sums

    assert bytes_for_each_sum(20_000) < 1.2 * bytes_for_each_sum(200)


@pytest.mark.parametrize("factors", ["dense", "sparse"])
@pytest.mark.parametrize("loss", ROW_LOSSES)
def test_an_x_that_is_not_optimal_is_never_proved(loss, factors, monkeypatch):
    """The solver is made to miss by 1e-7 of the loss, with the multipliers of the true optimum."""
    if factors == "sparse":
        use_sparse_factors(monkeypatch)
    a, b, options = make_problem(0, loss, "dense")
    best = solve(a, b, **options)
    shift = next(
        step
        for step in np.geomspace(1e-9, 1, 100)
        if objective_at(a, b, best.x * (1 + step), **options) > best.objective_value * (1 + 1e-7)
    )
    true_x = SaddlePath.x.fget
    monkeypatch.setattr(SaddlePath, "x", property(lambda path: true_x(path) * (1 + shift)))
    assert solve(a, b, **options).status == "not_converged"  # the right answer to a wrong x


def test_multipliers_that_ignore_a_faint_direction_prove_nothing(monkeypatch):
    """The second column is the first but for 1e-10 of its size, and the solver is blind to that."""
    random = np.random.default_rng(6)
    ones, faint = np.ones(200), random.standard_normal(200)
    b = 0.05 * faint + random.standard_normal(200)
    blind = solve(ones[:, None], b, **ABSOLUTE)
    assert (
        solve(np.column_stack([ones, faint]), b, **ABSOLUTE).objective_value < blind.objective_value
    )
    nu = np.sign(b - blind.x[0])
    monkeypatch.setattr(SaddlePath, "x", property(lambda path: np.array([blind.x[0], 0.0])))
    signs = lambda path: RowLoss((-1.0, 1.0)).slopes(path._b - blind.x[0]) * (1 - 1e-11)  # noqa: E731
    monkeypatch.setattr(SaddlePath, "precise_y", property(lambda p: np.array([signs(p), 0 * p._b])))
    assert nu.sum() == 0
    result = solve(np.column_stack([ones, ones + 1e-10 * faint]), b, **ABSOLUTE)
    assert result.status == "not_converged"  # the right answer to a wrong x


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({**ABSOLUTE, "method": "private"}, "depends on single rows"),
        ({**ABSOLUTE, "method": "flow"}, "solves l1 and any, not least-absolute"),
        ({"objective": "huber", "threshold": 1e200}, "threshold must be from"),
        ({"objective": "quantile"}, "needs quantile"),
        ({"objective": "huber", "threshold": 0}, "threshold must be above 0"),
        *[({"objective": "quantile", "quantile": t}, "above 0 and below 1") for t in (0, 1, 50)],
        ({**ABSOLUTE, "quantile": 0.5}, "quantile is for objective='quantile'"),
    ],
)
def test_what_cannot_be_served_is_refused_with_its_cause(options, complaint):
    with pytest.raises(InputError, match=complaint):
        solve(sparse.eye_array(4), np.ones(4), **options)


@pytest.mark.parametrize("options", LOSSES, ids=lambda each: each["objective"])
def test_a_chain_whose_exact_solution_is_out_of_reach_is_not_fitted_instead(options):
    """Each unknown is 1e5 times the last, so the loss of 0 needs an x that doubles cannot hold."""
    a = np.eye(7) - 1e5 * np.eye(7, k=-1)
    result = solve(a, np.arange(1.0, 8), peers=1, **options)
    terms = np.abs(a) @ np.abs(result.x)
    assert result.status == "not_converged" or (np.abs(result.residuals) <= 1e-9 * terms).all()


def test_a_private_peer_refuses_to_cut_single_multipliers():
    permissions = Permissions(make_job(3, method="private"))
    permissions.admit(q.Totals())
    permissions.admit(q.Probe(np.zeros(3), with_residual=True, tag=1))
    with pytest.raises(Refusal, match="single rows"):
        permissions.admit(q.Probe(np.zeros(3), with_residual=True, tag=2, cut=0.5))


def lost_meters(corpus, seed, share):
    """A public grid with only this share of its meters, which have three accuracies."""
    system, random = (
        read_system(str(corpus / "large" / "state_9241_pegase.npz")),
        np.random.default_rng(seed),
    )
    sigmas = random.choice([0.002, 0.01, 0.05], system.b.size)
    errors = random.standard_normal(sigmas.size) * np.where(
        random.random(sigmas.size) < 1e-3, 100, 1
    )
    kept = random.random(sigmas.size) < share
    return system.a[kept], (system.b + sigmas * errors)[kept], 1 / sigmas[kept]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "share"), [(0, 1.0), (1, 0.6), (2, 0.6), (3, 0.4)])
def test_a_public_grid_has_the_value_of_highs_dual_problem(corpus, seed, share):
    a, b, w = lost_meters(corpus, seed, share)
    result = solve(a, b, row_weights=w, partition="graph", **ABSOLUTE)
    assert result.status == "solved", result.message
    dual = linprog(-b, A_eq=a.T, b_eq=np.zeros(a.shape[1]), bounds=np.c_[-w, w], method="highs-ipm")
    assert w @ np.abs(b - a @ result.x) == pytest.approx(-dual.fun, rel=1e-8)
    assert bool(result.undetermined) == (share < 1)


@pytest.mark.parametrize(
    "seed", [0, *[pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6)]]
)
def test_weighted_least_squares_is_proved_when_parts_of_that_grid_float(corpus, seed):
    a, b, w = lost_meters(corpus, seed, 0.6)
    result = solve(a, b, row_weights=w, partition="graph", objective="least-squares")
    assert result.status == "solved", result.message
    weighted, r = sparse.diags_array(w) @ a, w * (b - a @ result.x)
    assert (
        np.abs(r @ weighted) <= 1e-9 * sparse_norm(weighted, axis=0) * np.linalg.norm(w * b)
    ).all()
