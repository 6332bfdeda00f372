"""Losses on single rows, and boxes of bounds, in wild units, judged in rational arithmetic.

Some of these cannot be proved in double precision, so `not_converged` is a right answer to any one
of them. Each batch must still have a stated share of proofs.
"""

from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from support import exact as rational
from support.exact import exact, length
from support.products import blocks_are_met, give_up_early, multiply_first, solve_as_operators
from support.solving import TOL, eliminate_first, solve, use_sparse_factors
from support.wild import EPSILON, OBJECTIVES, make_bounded_case

BATCH, ALL_BATCHES, PROVED_SHARE = 64, 12, 0.8


def loss_of(r, objective, slopes):
    up, down = map(Fraction, slopes)
    if objective == "huber":
        return sum(each**2 / 2 if abs(each) <= up else up * (abs(each) - up / 2) for each in r)
    return sum(max(up * each, -down * each) for each in r)


def is_true(case, result, operators=False):
    options, width = case.options, result.x.size
    objective, tau = options["objective"], options.get("quantile", 0.5)
    w = options.get("row_weights", np.ones(case.b.size))  # powers of two, which round nothing
    a, b, x = exact(w[:, None] * case.a), exact(w * case.b), exact(result.x)
    lower = options.get("lower", np.full(width, -np.inf))
    upper = options.get("upper", np.full(width, np.inf))
    weights = options.get("weights", np.ones(width)) * options.get("penalty", 1.0)
    weights = exact(weights * (objective in ("l1", "lasso")))
    slopes = {
        "least-absolute": (1.0, 1.0),
        "quantile": (tau, 1 - tau),
        "huber": (options.get("threshold"),) * 2,
    }.get(objective)
    best = rational.bounded_optimum(a, b, objective, lower, upper, weights, slopes)
    if result.status == "inconsistent":
        return best is None and not case.consistent
    if (result.x < lower).any() or (result.x > upper).any():
        return False
    r, terms = b - a @ x, np.abs(a) @ np.abs(x)
    specks = 4 * EPSILON * length(x) * np.array([length(row) for row in a])
    rows_are_met = (np.abs(r) <= 1.01 * TOL * (terms + np.abs(b)) + specks).all()
    if operators:
        rows_are_met = blocks_are_met(a, b, x, r, options["peers"])
    if slopes:
        ours, least = (loss_of(b - a @ v, objective, slopes) for v in (x, best))
        rounding = max(
            loss_of(side * 8 * Fraction(EPSILON) * terms, objective, slopes) for side in (1, -1)
        )
        return ours - least <= 2 * TOL * least + rounding or rows_are_met
    if objective == "least-squares":
        rounding = 8 * EPSILON * (length(b) + length(terms))
        return length(a @ (x - best)) <= 2 * TOL * length(a @ best) + rounding or rows_are_met
    if objective == "lasso":
        ours, least = (sum((b - a @ v) ** 2) / 2 + weights @ np.abs(v) for v in (x, best))
        return ours - least <= 2 * TOL * least or (rows_are_met and not weights @ np.abs(x))
    size = length if objective == "l2" else lambda v: weights @ np.abs(v)
    return rows_are_met and (best is None or size(x) <= size(best) * (1 + 2 * TOL))


def run(seed, operators=False, **overrides):
    case = make_bounded_case(seed)
    result = (solve_as_operators if operators else solve)(
        case.a, case.b, **case.options | overrides
    )
    assert "failed with" not in result.message, seed
    true = result.status == "not_converged" or is_true(case, result, operators)
    return result.status if true else "false"


@pytest.mark.parametrize("sparse", [False, True], ids=["as chosen", "by sparse elimination"])
@pytest.mark.parametrize(
    "first",
    [pytest.param(n * BATCH, marks=[pytest.mark.slow] * (n > 0)) for n in range(ALL_BATCHES)],
)
def test_no_status_is_false_and_most_are_proofs(first, sparse, monkeypatch):
    if sparse:
        eliminate_first(monkeypatch)
        use_sparse_factors(monkeypatch)
    overrides = {"method": "gossip"} if sparse else {}
    statuses = {seed: run(seed, **overrides) for seed in range(first, first + BATCH)}
    assert [seed for seed, status in statuses.items() if status == "false"] == []
    assert Counter(statuses.values())["not_converged"] <= (1 - PROVED_SHARE) * BATCH


@pytest.mark.parametrize("operators", [True, False], ids=["operators", "matrices"])
@pytest.mark.parametrize(
    "seeds", [range(32, 45), pytest.param(range(45, 170), marks=pytest.mark.slow)], ids=str
)
def test_no_status_from_the_first_order_finish_is_false(seeds, operators, monkeypatch):
    """Products alone, in double precision, prove fewer of these. No loss on single rows runs."""
    multiply_first(monkeypatch)
    give_up_early(monkeypatch)
    statuses = {seed: run(seed, operators) for seed in seeds if seed % 8 < len(OBJECTIVES)}
    assert [seed for seed, status in statuses.items() if status == "false"] == []
    assert Counter(statuses.values())["not_converged"] <= len(statuses) / 3
