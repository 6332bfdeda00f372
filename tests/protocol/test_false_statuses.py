"""Systems in wild units, judged in rational arithmetic. A failure's name holds its seeds.

Some of these cannot be proved in double precision, so `not_converged` is a right answer to any one
of them. Each batch must still have a stated share of proofs.
"""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse

from support import exact as rational
from support.exact import exact, length
from support.products import blocks_are_met, give_up_early, multiply_first, solve_as_operators
from support.solving import TOL, eliminate_first, solve
from support.wild import EPSILON, make_case

BATCH, QUICK_BATCHES, ALL_BATCHES = 250, 1, 40
PROVED_SHARE = 0.8


def rows_are_met(a, b, x):
    r, terms = b - a @ x, np.abs(a) @ np.abs(x) + np.abs(b)
    rounding = 4 * EPSILON * length(x) * np.array([length(row) for row in a])
    return (
        length(r) <= 1.01 * TOL * length(b) and (np.abs(r) <= 1.01 * TOL * terms + rounding).all()
    )


def is_true(case, result, operators=False):
    a, b, x, options = exact(case.a), exact(case.b), exact(result.x), case.options
    objective, nonnegative = options["objective"], options.get("nonnegative", False)
    weights = exact(options.get("weights", np.ones(x.size)) * options.get("penalty", 1.0))
    if result.status == "inconsistent":
        return not case.consistent and rational.least_l1_norm(a, b, weights, nonnegative) is None
    if nonnegative and x.min() < 0:
        return False
    met = (
        blocks_are_met(a, b, x, b - a @ x, options["peers"]) if operators else rows_are_met(a, b, x)
    )
    if objective == "lasso":
        best = rational.lasso(a, b, weights, nonnegative, result.x)
        ours, least = (sum((b - a @ v) ** 2) / 2 + weights @ np.abs(v) for v in (x, best))
        movable = sum((a @ best) ** 2) / 2 + weights @ np.abs(best)
        free = not weights @ np.abs(x) and met
        return free or ours - least <= 2 * TOL * min(least, movable + weights @ np.abs(x))
    if objective == "least-squares":
        best = a @ (
            rational.lasso(a, b, 0 * weights, True, result.x)
            if nonnegative
            else rational.least_squares(a, b)
        )
        rounding = 8 * EPSILON * (length(b) + length(np.abs(a) @ np.abs(x)))
        near = length(a @ x - best) <= 2 * TOL * length(best) + rounding
        least = length(b - a @ x) <= length(b - best) + 2 * TOL * length(b)
        return (near and least) or met
    if objective == "l1":
        value, least = weights @ np.abs(x), rational.least_l1_norm(a, b, weights, nonnegative)
    else:
        shortest = rational.least_l2(a, b) if objective == "l2" else None
        value, least = length(x), None if shortest is None else length(shortest)
    return met and (least is None or value <= least * (1 + 2 * TOL))


def run(seed, operators=False):
    case = make_case(seed)
    a = scipy.sparse.csr_array(case.a) if seed % 3 == 0 else case.a
    result = (solve_as_operators if operators else solve)(a, case.b, **case.options)
    assert "failed with" not in result.message, seed
    true = result.status == "not_converged" or is_true(case, result, operators)
    return result.status if true else "false"


@pytest.mark.parametrize(
    "first",
    [
        pytest.param(n * BATCH, marks=[pytest.mark.slow] * (n >= QUICK_BATCHES))
        for n in range(QUICK_BATCHES + ALL_BATCHES)
    ],
)
def test_no_status_is_false_and_most_are_proofs(first):
    statuses = {seed: run(seed) for seed in range(first, first + BATCH)}
    assert [seed for seed, status in statuses.items() if status == "false"] == []
    assert Counter(statuses.values())["not_converged"] <= (1 - PROVED_SHARE) * BATCH


@pytest.mark.parametrize(
    "first", [pytest.param(n * 50, marks=[pytest.mark.slow] * (n > 0)) for n in range(10)]
)
def test_no_status_from_elimination_is_false_and_it_proves_most(first, monkeypatch):
    """What it cannot prove goes to the working set, which is judged too."""
    eliminate_first(monkeypatch)
    proved = 0
    for seed in range(first, first + 50):
        case = make_case(seed)
        result = solve(case.a, case.b, **case.options | {"method": "gossip"})
        if result.status != "not_converged":
            assert is_true(case, result), seed
            proved += result.finish == "elimination"
    assert proved >= 30


@pytest.mark.parametrize("operators", [True, False], ids=["operators", "matrices"])
@pytest.mark.parametrize(
    "seeds", [range(30, 40), pytest.param(range(40, 240), marks=pytest.mark.slow)], ids=str
)
def test_no_status_from_the_first_order_finish_is_false(seeds, operators, monkeypatch):
    """Products alone, in double precision, prove fewer of these."""
    multiply_first(monkeypatch)
    give_up_early(monkeypatch)
    statuses = {seed: run(seed, operators) for seed in seeds}
    assert [seed for seed, status in statuses.items() if status == "false"] == []
    assert Counter(statuses.values())["not_converged"] <= len(statuses) / 3
