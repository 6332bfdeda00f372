"""The same wild systems with a noise bound, or made complex, judged in rational arithmetic.

A system is made complex by turning each row and column through its own angle. That keeps every
modulus, so the real system's exact optimum is the complex one's too. `not_converged` is right for
any one case, as double precision cannot prove some of them; each batch needs its share of proofs.
"""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from support import exact as rational
from support.exact import exact
from support.products import blocks_are_met, give_up_early, multiply_first, solve_as_operators
from support.solving import TOL, eliminate_first, solve
from support.wild import EPSILON, make_case

BATCH, QUICK_BATCHES, ALL_BATCHES = 120, 1, 25
PROVED_SHARE = 0.8
# Each has modulus 5, and two of them multiply a number of 47 bits without rounding.
TURNS = np.array([5, 3 + 4j, 4 + 3j, 5j, -3 + 4j, -4 - 3j, 3 - 4j])


def shortened(values):
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(fractions, 47)), exponents - 47)


def root(square):
    square = Fraction(square)
    scaled = square.numerator * square.denominator << 400
    return Fraction(math.isqrt(scaled), square.denominator << 200)


def length(v):
    return root(np.sum(v * v))


def moduli(v):
    """A vector here has a column of real parts, and one of imaginary parts."""
    return np.array([length(entry) for entry in v])


def lasso_value(a, b, weights, x):
    return np.sum((b - a @ x) ** 2) / 2 + weights @ moduli(x)


def embedded(v):
    return np.column_stack([v, 0 * v])


def least_norm_within(a, b, sigma, weights, nonnegative, x):
    """A lower bound: by Lagrange, (the lasso's value − σ²/2) / β is one for every β.

    β starts from the signs of x, and is then sought by bisection.
    """
    best, low, high = Fraction(0), Fraction(0), None
    for _ in range(200):
        on = np.flatnonzero(x)
        pull, part = (np.sign(x) * weights)[on], a[:, on]
        v = rational.basic_solution(part.T @ part, pull)[0] if pull.any() else None
        room = (
            sigma**2 - np.sum((b - part @ rational.least_squares(part, b)) ** 2) if on.size else 0
        )
        beta = Fraction(float(root(room / (pull @ v)))) if v is not None and room > 0 else low
        if not low < beta < (high or math.inf):
            beta = (
                (low * 2**20 or 1)
                if high is None
                else Fraction(math.sqrt(low * high)) or high / 2**20
            )
        x = rational.lasso(a, b, beta * weights, nonnegative, x.astype(float))
        square = np.sum((b - a @ x) ** 2)
        yield (best := max(best, weights @ np.abs(x) + (square - sigma**2) / (2 * beta)))
        low, high = (beta, high) if square < sigma**2 else (low, beta)


def rows_are_met(a, b, x):
    r, terms = moduli(b - a @ x), np.abs(a) @ moduli(x) + moduli(b)
    rounding = 8 * EPSILON * length(x) * moduli(a)
    return length(r) <= 1.01 * TOL * length(b) and (r <= 1.01 * TOL * terms + rounding).all()


def is_true(a, b, x, options, status, consistent, operators):
    objective, nonnegative = options["objective"], options.get("nonnegative", False)
    weights = exact(options.get("weights", np.ones(len(x))) * options.get("penalty", 1.0))
    sigma, likely, whole = Fraction(options.get("sigma", 0)), x[:, 0].astype(float), embedded(b)
    if operators:
        met = blocks_are_met(a, b, moduli(x), moduli(whole - a @ x), options["peers"])
    else:
        met = rows_are_met(a, whole, x)
    if status == "inconsistent" or objective == "least-squares":
        fitted = a @ (
            rational.lasso(a, b, 0 * weights, True, likely)
            if nonnegative
            else rational.least_squares(a, b)
        )
        if status == "inconsistent":
            return not consistent and length(b - fitted) > sigma
        rounding = 16 * EPSILON * (length(b) + length(np.abs(a) @ moduli(x)))
        near = length(a @ x - embedded(fitted)) <= 2 * TOL * length(fitted) + rounding
        least = length(whole - a @ x) <= length(b - fitted) + 2 * TOL * length(b)
        return (near and least) or met
    if nonnegative and likely.min() < 0:
        return False
    if objective == "lasso" and (weights @ moduli(x) or not met):
        best = embedded(rational.lasso(a, b, weights, nonnegative, likely))
        return lasso_value(a, whole, weights, x) <= lasso_value(a, whole, weights, best) * (
            1 + 2 * TOL
        )
    value = weights @ moduli(x)
    if sigma and length(whole - a @ x) <= sigma * (1 + 1.01 * TOL):
        bounds = least_norm_within(a, b, sigma, weights, nonnegative, x[:, 0])
        return not value or any(value <= bound * (1 + 2 * TOL) for bound in bounds)
    if objective == "l1":
        least = rational.least_l1_norm(a, b, weights, nonnegative)
    else:
        shortest = rational.least_l2(a, b) if objective == "l2" else None
        value, least = length(x), None if shortest is None else length(shortest)
    optimal = least is None or value <= least * (1 + 2 * TOL)
    return sigma <= TOL * length(b) and met and optimal


def run(seed, operators=False):
    """Of three seeds, one is noisy, one is complex, and one is both."""
    random, (number, kind) = np.random.default_rng(seed), divmod(seed, 3)
    case = make_case(number if kind == 1 else 5 * seed)
    a, b, options = case.a, case.b, case.options
    rows, columns = np.ones(b.size), np.ones(a.shape[1])
    if kind != 0:
        options.pop("nonnegative", None)
        a, b = shortened(a), shortened(b)
        rows, columns = random.choice(TURNS, b.size), random.choice(TURNS, a.shape[1])
    unit = abs(rows[0])
    if kind != 1:
        share = 10 ** random.uniform(random.choice([-2, -14]), 0.1)
        options["sigma"] = share * unit * np.linalg.norm(b)
    turned = rows[:, None] * columns * a
    turned = scipy.sparse.csr_array(turned) if seed % 4 == 0 else turned
    result = (solve_as_operators if operators else solve)(turned, rows * b, **options)
    assert "failed with" not in result.message, seed
    if result.status == "not_converged":
        return result.status
    (p, q), (u, v) = ((exact(z.real), exact(z.imag)) for z in (columns, result.x))
    x = np.column_stack([p * u - q * v, p * v + q * u]) / int(unit)
    real = exact(a) * int(unit) ** 2, exact(b) * int(unit)
    true = is_true(*real, x, options, result.status, case.consistent, operators)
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


@pytest.mark.slow
def test_no_status_is_false_when_elimination_goes_first(monkeypatch):
    eliminate_first(monkeypatch)
    assert [seed for seed in range(300) if run(seed) == "false"] == []


@pytest.mark.parametrize("operators", [True, False], ids=["operators", "matrices"])
@pytest.mark.parametrize(
    "seeds", [range(30, 39), pytest.param(range(39, 159), marks=pytest.mark.slow)], ids=str
)
def test_no_status_from_the_first_order_finish_is_false(seeds, operators, monkeypatch):
    """Products alone, in double precision, prove fewer of these."""
    multiply_first(monkeypatch)
    give_up_early(monkeypatch)
    statuses = {seed: run(seed, operators) for seed in seeds}
    assert [seed for seed, status in statuses.items() if status == "false"] == []
    assert Counter(statuses.values())["not_converged"] <= len(statuses) / 3
