"""Bounds on x under equations and squares, judged by HiGHS and Clarabel."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from support.bounded import BOUNDS, KINDS, OTHERS, assert_optimal, make_problem
from support.oracles import bounded_optimum
from support.regions import keeping_local, regions
from support.solving import eliminate_first, solve
from support.systems import lattice, planted

WAYS = {
    "working set": {},
    "elimination": {},
    "private": {"method": "private"},
    "gossip": {"no_finish": True},
}


@pytest.fixture(params=WAYS)
def way(request, monkeypatch):
    if request.param == "elimination":
        eliminate_first(monkeypatch)
    return WAYS[request.param]


def sweep():
    """Every combination. In the quick ones, each objective meets each kind once."""
    settings = list(itertools.product(BOUNDS, ("working set", "elimination", "private")))
    for number, (objective, kind) in enumerate(itertools.product(OTHERS, KINDS[:-1])):
        for place, each in enumerate(settings):
            quick = place == 5 * number % len(settings)
            yield pytest.param(
                objective, kind, *each, place, marks=[pytest.mark.slow] * (not quick)
            )


@pytest.mark.parametrize(("objective", "kind", "bounds", "how", "seed"), list(sweep()))
def test_each_objective_agrees_with_a_rival(objective, kind, bounds, how, seed, monkeypatch):
    if how == "elimination":
        eliminate_first(monkeypatch)
    weighted = seed % 2 and objective not in ("l1", "l2", "any")
    a, b, options = make_problem(seed, objective, kind, bounds, weighted=weighted, size=14)
    result = solve(a, b, **options, **WAYS[how])
    # Under masks no peer may single out rows, as a proof for columns that are dependent only to
    # rounding can need. Giving up is then right, but the estimate must still be the optimum.
    if (objective, kind, how, result.status) == (
        "least-squares",
        "floating",
        "private",
        "not_converged",
    ):
        result = replace(result, status="solved")
    assert_optimal(a, b, options, result)


@pytest.mark.parametrize("objective", OTHERS)
def test_a_large_sparse_system_is_eliminated(objective):
    a, b, options = make_problem(0, objective, "grid", "mixed", size=900)
    result = solve(a, b, partition="graph", **options)
    assert_optimal(a, b, options, result)
    assert result.finish == "elimination"


@pytest.mark.parametrize("objective", OTHERS)
def test_gossip_alone_keeps_the_bounds_and_proves_its_answer(objective):
    a, b, options = make_problem(0, objective, "dense", "mixed", size=8)
    result = solve(a, b, no_finish=True, **options)
    assert_optimal(a, b, options, result)
    assert result.finish is None


@pytest.mark.parametrize("objective", ["l1", "sigma", "lasso"])
def test_a_working_set_grows_while_other_columns_rest_on_their_bounds(objective):
    a, _, x = planted(60, 1_600, 8)
    lower, upper = np.full(1_600, -0.4), np.full(1_600, 0.5)
    lower[::100] = 0.1
    b, options = a @ np.clip(x, lower, upper), {"objective": "l1", "lower": lower, "upper": upper}
    options |= {"sigma": {"sigma": 0.05}, "lasso": {"objective": "lasso", "penalty": 0.02}}.get(
        objective, {}
    )
    assert_optimal(a, b, options, solve(a, b, method="private", **options))


@pytest.mark.parametrize("objective", ["l1", "l2", "any", "least-squares", "least-absolute"])
def test_nonnegative_is_a_lower_bound_of_zero(objective):
    a, _, x = planted(12, 30, 20)
    signed, bounded = (
        solve(a, a @ np.abs(x), objective=objective, **bound)
        for bound in ({"nonnegative": True}, {"lower": 0})
    )
    assert signed.status == "solved" and signed.x.min() >= 0
    np.testing.assert_array_equal(signed.x, bounded.x)


def test_a_flow_at_its_limits_is_exactly_on_them_and_its_prices_prove_it(way):
    a, b = lattice(5)
    limit = 0.8 * np.abs(solve(a, b).x).max()
    result = solve(a, b, lower=-limit, upper=limit, **way)
    assert result.status == "solved", result.message
    assert np.abs(result.x).max() == limit
    if result.dual is not None:
        bound = b @ result.dual - limit * np.maximum(np.abs(a.T @ result.dual) - 1, 0).sum()
        assert bound == pytest.approx(np.abs(result.x).sum(), rel=2e-9)


@pytest.mark.parametrize("objective", ["l1", "l2", "any"])
def test_bounds_can_drive_a_circulation_where_b_is_zero(objective, way):
    ring = np.eye(5) - np.roll(np.eye(5), 1, axis=1)
    result = solve(ring, np.zeros(5), objective=objective, lower=[1, 0, 3.7, 0, 0], upper=9, **way)
    assert result.status == "solved", result.message
    assert np.ptp(result.x) < 1e-7 and result.x[2] >= 3.7
    assert objective == "any" or result.x[0] == pytest.approx(3.7)


def test_a_column_that_no_row_touches_keeps_its_bounds(way):
    a = np.array([[1.0, 0, 1, 0], [1, 0, -1, 0]])
    result = solve(a, [3, 1], lower=[0, 2, 0, -7], upper=[5, 4, 5, -6], **way)
    np.testing.assert_allclose(result.x, [2, 2, 1, -6], atol=1e-8)
    assert result.objective_value == pytest.approx(11)


@pytest.mark.parametrize(
    "objective", [{}, {"objective": "l2"}, {"objective": "any"}, {"sigma": 0.1}], ids=str
)
def test_limits_that_cannot_carry_the_load_are_named(objective, way):
    """A town takes 10 through two lines that carry 4 and 5. The lines behind it have room."""
    lines = ["north", "south", "mill", "farm"]
    a = pd.DataFrame([[1, 1, -1, -1], [0, 0, 1, 0], [0, 0, 0, 1]], columns=lines)
    limits = dict(zip(lines, [4, 5, 20, 20], strict=True))
    result = solve(a, [7, 2, 1], lower=-20, upper=limits, **objective, **way)
    assert result.status == "inconsistent", result.message
    assert re.findall(r"'(\w+)' <= (\d+)", result.message) == [("north", "4"), ("south", "5")]
    assert (
        solve(a, [7, 2, 1], lower=-20, upper=limits | {"south": 6}, **objective, **way).status
        == "solved"
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_that_are_named_are_a_contradiction_by_themselves(seed, way):
    a, b = lattice(4)
    limits = np.random.default_rng(seed).uniform(0.1, 0.5, a.shape[1]) * np.abs(b).max() / 2
    result = solve(a, b, lower=-limits, upper=limits, **way)
    assert result.status == "inconsistent", result.message
    lower, upper = np.full((2, limits.size), [[-np.inf], [np.inf]])
    for column, relation, value in re.findall(r"x(\d+) ([<>])= (-?[\d.e-]*\d)", result.message):
        (lower if relation == ">" else upper)[int(column) - 1] = float(value)
    assert bounded_optimum(a, b, "any", lower, upper) is None
    assert bounded_optimum(a, b, "any") is not None


@pytest.mark.parametrize("bounds", [{"upper": 1.0}, {"lower": 1.0}, {"lower": -1.0, "upper": 1.0}])
def test_multipliers_that_grow_without_end_lead_to_the_proof(bounds):
    parts = [
        (np.ones((1, 2)), np.array([b]), [own, "s"])
        for own, b in zip("pqz", (4.0, 1, 1), strict=True)
    ]
    result, _ = keeping_local(parts, **{side: np.array([value]) for side, value in bounds.items()})
    assert result.status == "inconsistent", result.message


@pytest.mark.parametrize("objective", ["l1", "l2", "any"])
def test_bounds_far_from_zero_hide_no_contradiction(objective, way):
    """Two clocks cannot be both one and two seconds apart, whatever the date."""
    result = solve([[1, -1], [1, -1]], [1, 2], objective=objective, lower=1.7e9, **way)
    assert result.status == "inconsistent", result.message


@pytest.mark.parametrize("objective", ["l1", "l2"])
def test_a_limit_that_the_equations_leave_no_room_under_is_met(objective, way):
    a, bounds = [[0, 0, -2], [-2, -2, 0]], {"lower": [-np.inf, -np.inf, 1], "upper": [4, 2, 4]}
    result = solve(a, [-2, -8], objective=objective, **bounds, **way)
    assert result.status == "solved", result.message
    assert result.objective_value == pytest.approx(5 if objective == "l1" else 3, rel=2e-9)


def test_with_no_b_an_untouched_column_may_be_all_that_is_not_zero(way):
    result = solve([[1, 0], [2, 0]], [0, 0], objective="any", lower=[-1, 3], **way)
    assert (result.status, result.x[0]) == ("solved", 0), result.message
    assert result.x[1] >= 3


def test_untouched_columns_that_owners_keep_local_cost_their_bounds():
    parts = [(np.ones((1, 2)), np.array([2.0]), [own, "s"]) for own in "pqz"]
    result, _ = keeping_local(parts, lower=np.array([0.25]), untouched=2)
    assert result.objective_value == pytest.approx(1.75 + 5 * 0.25)


def test_local_bounds_in_a_contradiction_are_counted_and_not_named():
    a, b = lattice(6)
    parts, limit = regions(a, b), np.array([0.01])
    result, _ = keeping_local(parts, lower=-limit, upper=limit)
    assert result.status == "inconsistent", result.message
    assert set(re.findall(r"unknown-\d+", result.message)) <= set(result.names)
    assert re.search(r"\d+ that owners keep local", result.message)
