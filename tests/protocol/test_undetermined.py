"""The unknowns that the rows leave undetermined, against SciPy's null space."""

import numpy as np
import pytest
from scipy import linalg, sparse

from rowmesh_peer.protocol.finish import least_norm
from support.regions import meters
from support.sites import run
from support.solving import eliminate_first, solve


def blind_region():
    """A grid without the meters that touch its middle, but for one line between two such buses."""
    a = meters(8)[0].toarray()
    blind = np.isin(np.arange(63), [26, 27, 34, 35, 42])
    lone = np.zeros(63)
    lone[[26, 27]] = 1, -1
    return np.vstack([a[~a[:, blind].any(axis=1)], lone])


def twins():
    a = np.random.default_rng(0).standard_normal((30, 9))
    a[:, 7] = a[:, 1] - 2 * a[:, 4]
    return a


def wide():
    return linalg.block_diag(np.ones((1, 3)), np.tri(4), np.ones((1, 2)))


SYSTEMS = {
    "blind region": blind_region,
    "twins": twins,
    "wide": wide,
    "complex": lambda: twins() * np.exp(1j * np.arange(9)),
    "whole grid": lambda: meters(5)[0].toarray(),
    "floating grid": lambda: np.diff(np.eye(12), axis=0),
}


@pytest.mark.parametrize("finish", ["factor", "private", "conjugate gradients", "elimination"])
@pytest.mark.parametrize("objective", ["least-squares", "any"])
@pytest.mark.parametrize("decades", [0, 1])
@pytest.mark.parametrize("name", SYSTEMS)
def test_they_are_the_columns_that_the_null_space_touches(
    name, decades, objective, finish, monkeypatch
):
    a, random = SYSTEMS[name](), np.random.default_rng(1)
    expected = np.flatnonzero(np.abs(linalg.null_space(a)).sum(axis=1) > 1e-9).tolist()
    b = a @ random.standard_normal(a.shape[1]) + (objective != "any") * random.random(len(a))
    if finish == "elimination":
        eliminate_first(monkeypatch)
    elif finish == "conjugate gradients":
        monkeypatch.setattr(least_norm, "FEW_COLUMNS", 0)
    units = 10 ** random.uniform(-decades, decades, a.shape[1])
    method = "private" if finish == "private" else "gossip"
    result = solve(sparse.csr_array(a * units), b, objective=objective, method=method, peers=3)
    assert result.status == "solved", result.message
    assert (result.finish == "elimination") == (finish == "elimination")
    assert result.undetermined == expected


@pytest.mark.parametrize("eliminating", [False, True])
@pytest.mark.parametrize("objective", ["least-squares", "any"])
@pytest.mark.parametrize(("buses", "decades", "square"), [(900, 0, 1), (60, 2, 1), (150, 4, 0)])
def test_a_floating_island_is_told_from_an_ill_conditioned_mainland(
    buses, decades, square, objective, eliminating, monkeypatch
):
    """Both are chains. Only the mainland has a bus whose angle is fixed."""
    random = np.random.default_rng(0)
    lines = linalg.block_diag(
        np.diff(np.eye(buses + 1), axis=0)[:, 1:], np.diff(np.eye(20), axis=0)
    )
    a = 10 ** random.uniform(-decades, decades, (len(lines), 1)) * lines
    a = sparse.csr_array(lines.T @ a if square else a)
    if eliminating:
        eliminate_first(monkeypatch)
    result = solve(a, a @ random.standard_normal(buses + 20), objective=objective)
    assert result.status == "solved", result.message
    assert result.undetermined[-20:] == list(range(buses, buses + 20))
    # With meters over eight decades, the mainland's condition number is beyond 1e8. Elimination
    # then warns of some of its buses too, as the manual says.
    assert len(result.undetermined) == 20 or (eliminating and decades == 4)


def test_an_objective_that_chooses_among_the_solutions_has_none():
    assert solve(wide(), np.ones(6)).undetermined is None


def test_the_summary_names_them(tmp_path):
    (path := tmp_path / "rows.csv").write_text("p,q,r,y\n1,0,0,1\n0,1,1,2\n2,0,0,3\n")
    done = run("solve", path, "--rhs", "y", "--objective", "least-squares", "--transport", "memory")
    assert "undetermined 2 of 3: q, r" in done.stdout
