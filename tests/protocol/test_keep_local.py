"""Jobs in which each owner's own unknowns stay with it, on the simulated network."""

import numpy as np
import pytest
from scipy import sparse

from rowmesh.job.options import Options
from rowmesh.job.owners import Columns
from rowmesh_peer.errors import InputError, Refusal
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.permissions import Permissions
from support.oracles import conic, least_l1
from support.regions import as_vector, keeping_local, meters, regions
from support.solving import assert_close, make_job, solve
from support.systems import lattice


def flow(side=8):
    """With lines of different costs, so that there is one optimum."""
    a, b = lattice(side)
    return sparse.csr_array(a * np.random.default_rng(0).uniform(1, 2, a.shape[1])), b


def cases():
    (a, b), (h, z) = flow(), meters(7)
    both_ways = sparse.hstack([a, -0.9 * a], format="csr")
    shortest = lambda a, b: np.linalg.lstsq(a.toarray(), b)[0]  # noqa: E731
    yield "l1", a, b, {}, lambda: least_l1(a.toarray(), b)
    yield "l2", a, b, {"objective": "l2"}, lambda: shortest(a, b)
    yield "fit", h, z, {"objective": "least-squares"}, lambda: shortest(h, z)
    yield "complex", h * 1j, z + 0j, {"objective": "least-squares"}, lambda: shortest(h * 1j, z)
    yield "any", h, h @ np.arange(48.0), {"objective": "any"}, lambda: np.arange(48.0)
    yield (
        "one way",
        both_ways,
        b,
        {"nonnegative": True},
        lambda: least_l1(both_ways.toarray(), b, None, True),
    )


@pytest.mark.parametrize(
    ("a", "b", "settings", "expected"), [pytest.param(*case[1:], id=case[0]) for case in cases()]
)
def test_the_owners_parts_make_the_pooled_answer(a, b, settings, expected):
    result, x = keeping_local(regions(a, b), **settings)
    assert (result.status, result.finish) == ("solved", "elimination"), result.message
    assert result.x.size < a.shape[1]
    assert_close(as_vector(x, a.shape[1]), expected())


@pytest.mark.parametrize("settings", [{"sigma": 1.0}, {"objective": "lasso", "penalty": 0.3}])
def test_with_noise_they_reach_clarabels_value(settings):
    a, b = flow()
    x = as_vector(keeping_local(regions(a, b), **settings)[1], a.shape[1])
    residual, size, penalty = np.linalg.norm(a @ x - b), np.abs(x).sum(), settings.get("penalty")
    value = residual**2 / 2 + penalty * size if penalty else size
    assert penalty or residual <= 1 + 1e-9
    assert value == pytest.approx(conic(a, b, sigma=0.0 if penalty else 1.0, penalty=penalty))


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_is_proved_when_most_meters_are_lost_and_the_rest_are_uneven(seed):
    """Many rows are then met exactly, so their multipliers are only rounding."""
    (a, b), random = meters(9, seed), np.random.default_rng(seed)
    kept = random.random(b.size) < 0.4
    weights = 10 ** random.uniform(-2, 2, kept.sum())
    a, b = sparse.csr_array(a[kept] * weights[:, None]), b[kept] * weights
    result, x = keeping_local(regions(a, b), objective="least-squares")
    assert result.status == "solved", result.message
    best = np.linalg.lstsq(a.toarray(), b, rcond=1e-13)[0]
    assert_close(a @ np.nan_to_num(as_vector(x, a.shape[1])), a @ best)


def test_a_grid_that_does_not_balance_is_refuted():
    a, b = flow()
    assert keeping_local(regions(a, b + 1e-4))[0].status == "inconsistent"


def test_owners_that_share_nothing_each_get_their_own_answer():
    parts = [
        (np.array([[1.0, 2.0]]), np.array([value]), [f"p{value}", f"q{value}"])
        for value in (2.0, 6.0)
    ]
    result, x = keeping_local(parts)
    assert (result.status, result.x.size, result.objective_value) == ("solved", 0, pytest.approx(4))
    assert x == pytest.approx({"p2.0": 0, "q2.0": 1, "p6.0": 0, "q6.0": 3})


def test_undetermined_unknowns_that_are_kept_local_are_only_counted():
    first = np.array([[1.0, 0, 0], [1, 1, 1]]), np.ones(2), ["tie", "p", "q"]
    second = np.array([[1.0, 0], [1, 1]]), np.ones(2), ["tie", "r"]
    result, _ = keeping_local([first, second], objective="least-squares")
    assert (result.status, result.undetermined) == ("solved", [])
    assert "Undetermined among the unknowns that owners keep local: 2" in result.message


def test_traffic_goes_with_the_shared_columns_and_not_with_the_others():
    def chain(length):
        a = sparse.diags_array([3.0, 1.0], offsets=[0, -1], shape=(length, length), format="csr")
        return a, np.random.default_rng(0).standard_normal(length)

    short, long = (keeping_local(regions(*chain(n)), objective="any")[0] for n in (200, 20_000))
    assert (short.status, long.status, long.x.size) == ("solved", "solved", 3)
    assert long.bytes < 1.2 * short.bytes
    # Without the flag x travels too: up to the root, and back to all as the answer.
    pooled = solve(*chain(20_000), objective="any")
    assert pooled.finish == "elimination"
    assert pooled.bytes < 10 * pooled.x.nbytes


@pytest.mark.parametrize(
    "query",
    [
        q.Totals(with_columns=True),
        q.ColumnSquares(),
        q.Survey(1, 1.0),
        q.Probe(np.zeros(2)),
        q.Product(np.zeros(2)),
        q.GramBlock(np.arange(0), np.arange(2)),
    ],
    ids=lambda query: type(query).__name__,
)
def test_a_peer_answers_no_question_about_single_columns(query):
    with pytest.raises(Refusal):
        Permissions(make_job(2, own_rows=True, keep_local=True, shared=2)).admit(query)


@pytest.mark.parametrize(
    "options", [{"method": "private"}, {"method": "flow"}, {"no_finish": True}, {"weights": [1]}]
)
def test_a_job_that_would_send_more_is_refused(options):
    with pytest.raises(InputError, match=r"keep-local|keeps local"):
        Options.parse(options).job(
            "job", ("p",), ((),), Columns(1, ("a",), 1, (b"",)), own_rows=True
        )
