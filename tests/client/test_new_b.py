"""Solving again with the last job's A."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import spsolve

import rowmesh
from support.regions import meters, public_regions
from support.solving import assert_close, assert_proved
from support.systems import lattice, planted


@pytest.mark.parametrize(
    ("name", "objective"), [("state_9241_pegase", "least-squares"), ("angles_9241_pegase", "any")]
)
def test_a_public_grid_with_new_readings_takes_six_sums(name, objective, corpus, local):
    a, b, _ = public_regions(corpus, name)
    local.solve(a, b, objective=objective, partition="graph")
    for seed in range(2):
        new = b + np.random.default_rng(seed).normal(0, 0.01, b.size)
        result = local.solve(b=new, objective=objective)
        assert (result.status, result.undetermined) == ("solved", [])
        assert result.sums <= 6
        direct = spsolve(a, new) if objective == "any" else spsolve(a.T @ a, a.T @ new)
        assert_close(result.x, direct, 1e-9 if objective == "any" else 1e-5)
        assert_close(result.x, local.solve(a, new, objective=objective, partition="graph").x)


def test_a_flow_follows_its_injections_and_one_that_does_not_balance_is_refuted(local):
    a, b = lattice(36)
    peers = np.arange(b.size) % 36 // 12
    assert local.solve(a, b, partition=peers).finish == "elimination"
    new = lattice(36, seed=1)[1]
    assert_proved(a, new, local.solve(b=new))
    assert local.solve(b=new + 1e-3, partition=peers).status == "inconsistent"
    assert_proved(a, b, local.solve(b=b))
    assert not local.solve(b=0 * b).x.any()


def test_equations_that_could_be_met_are_refuted_once_they_cannot(local):
    a, noisy = meters(42)
    x = np.random.default_rng(0).standard_normal(a.shape[1])
    assert local.solve(a, a @ x, objective="any").finish == "elimination"
    assert_close(local.solve(b=a @ x[::-1], objective="any").x, x[::-1])
    assert local.solve(b=noisy, objective="any").status == "inconsistent"
    fit = local.solve(b=noisy, objective="least-squares")
    assert_close(fit.x, spsolve(a.T @ a, a.T @ noisy))


@pytest.mark.parametrize("method", ["gossip", "private"])
def test_dense_rows_are_kept_too_and_b_may_become_complex(local, method):
    a, b, x = planted()
    local.solve(a, b, method=method)
    assert_close(local.solve(b=2 * b, method=method).x, 2 * x)
    assert_close(local.solve(b=1j * b, method=method).x, 1j * x, 1e-7)


def test_b_is_paired_by_the_labels_of_the_last_rows(local):
    a = pd.DataFrame(np.eye(3), index=["u", "v", "w"], columns=["p", "q", "r"])
    local.solve(a, [1.0, 1.0, 1.0])
    result = local.solve(b=pd.Series({"w": 3.0, "u": 1.0, "v": 2.0}))
    assert (result.names, result.x.tolist()) == (["p", "q", "r"], [1, 2, 3])


def test_a_bad_b_is_refused_and_the_rows_stay(local):
    local.solve(np.eye(3), np.ones(3))
    for given, words in [
        ({"b": np.ones(4)}, "the last job's A has 3 rows"),
        ({"b": [1, np.nan, 1]}, "row 2"),
        ({"b": np.ones(3), "partition": [2, 1, 0]}, "cannot move rows"),
        ({"b": np.ones(3), "without": "peer1"}, "is held by"),
    ]:
        with pytest.raises(rowmesh.InputError, match=words):
            local.solve(**given)
    assert local.solve(b=[1, 2, 3]).x.tolist() == [1, 2, 3]
    local.fit({"x": [1, 2, 3, 4, 5, 6], "y": [1, 3, 2, 5, 4, 6]}, outcome="y")
    with pytest.raises(rowmesh.InputError, match="give A too"):
        local.solve(b=np.ones(3))


def test_what_one_job_leaves_behind_does_not_change_the_answer_of_another_kind(local):
    a, b = lattice(36)
    a = a * np.random.default_rng(0).uniform(0.1, 10, (b.size, 1))
    b = a @ np.random.default_rng(1).random(a.shape[1])
    fit = {"objective": "least-squares"}
    for first, second in [({}, {"sigma": 10.0}), (fit, fit | {"nonnegative": True})]:
        fresh = local.solve(a, b, **second)
        assert local.solve(a, b, **first).finish == "elimination"
        again = local.solve(b=b, **second)
        assert (again.status, again.undetermined) == ("solved", None)
        assert again.objective_value == pytest.approx(fresh.objective_value, rel=1e-8, abs=1e-9)
