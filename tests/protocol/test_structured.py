"""Stencils, convolutions, chains, graphs and dictionaries, as a user with no options solves them.

In a sweep `not_converged` is allowed for a few: a string of 30,000 links has a condition number of
4e8, so that no x in doubles may have a residual of 1e-9. A false status is never allowed.
"""

import itertools

import numpy as np
import pytest

from support.judging import assert_true, reference
from support.solving import solve
from support.structured import FAMILIES, SIGNALS, TEXTBOOK, system, trend

slow = pytest.mark.slow
PROVED_SHARE = 0.97
# The least norms of the square systems, as SuperLU gives them, and of the others, as HiGHS does.
NORMS = [399.0, 1772.453851, 80.6094033, 1.040708906, 248.1462554, 2383.39016]
GOALS = {
    "l2": {"objective": "l2"},
    "any": {"objective": "any"},
    "least squares": {"objective": "least-squares"},
    "least squares, x ≥ 0": {"objective": "least-squares", "nonnegative": True},
    "l1, x ≥ 0": {"nonnegative": True},
    "lasso": {"objective": "lasso"},
    "noise bound": {"sigma": 0.02},
}


def is_proved(family, n, signal, goal=None):
    """None if neither we nor the judges find the answer. A false status fails."""
    options = dict(GOALS.get(goal, {}))
    a, b = system(family, n, signal, nonnegative=options.get("nonnegative", False))
    if options.get("objective") == "least-squares":
        b = b + 0.01 * np.sqrt(np.mean(b**2)) * np.random.default_rng(1).standard_normal(b.size)
    if "sigma" in options:
        options["sigma"] *= np.linalg.norm(b)
    if goal == "lasso":
        options["penalty"] = 0.01 * np.abs(a.T @ b).max()
    result, case = solve(a, b, peers=4, timeout=120, **options), (family, n, signal, goal)
    assert result.status in ("solved", "not_converged"), case  # every b here can be met
    judged = goal in (None, "l1, x ≥ 0")
    seconds = 60 if result.dual is None else 5  # a dual is checked below, whatever HiGHS finds
    least = reference(a, b, "nonnegative" in options, seconds) if judged else None
    if result.status != "solved":
        print(*case, result.message)
        return None if judged and least is None else False
    assert_true(a, b, result, **options)
    assert least is None or result.objective_value == pytest.approx(least[0], rel=least[1]), case
    return True


def in_turn(n, first=0, step=1):
    """Each family with one signal, and the next family with the next signal."""
    signals = itertools.islice(itertools.cycle(SIGNALS), first, None)
    return [(family, n, signal) for family, signal in zip(FAMILIES, signals, strict=False)][::step]


@pytest.mark.parametrize("partition", [None, pytest.param("graph", marks=slow)])
@pytest.mark.parametrize(("name", "norm"), [*zip(TEXTBOOK, NORMS, strict=True)])
def test_a_textbook_system_is_solved_with_no_options(name, norm, partition):
    a, b = TEXTBOOK[name]()
    result = solve(a, b, peers=4, partition=partition)
    assert (result.status, result.finish) == ("solved", "elimination"), result.message
    assert result.objective_value == pytest.approx(norm, rel=5e-9)
    assert result.dual is not None
    assert_true(a, b, result)
    assert a.shape[0] < a.shape[1] or result.sums <= 70  # a direct solve, and no interior point


@pytest.mark.parametrize("case", in_turn(2_400, step=3) + in_turn(300, 2, step=4), ids=str)
def test_a_structured_system_is_proved(case):
    assert is_proved(*case)


@pytest.mark.parametrize(
    "case",
    [
        ("rod", 2_400, "fading", "l2"),
        ("blur", 2_400, "fading", "any"),
        ("echo", 2_400, "fading", "least squares"),
        ("rod", 2_400, "fading", "least squares, x ≥ 0"),  # the residual fades
        ("layers", 2_400, "fading", "l1, x ≥ 0"),
        ("string", 2_400, "fading", "lasso"),  # x lies far beyond the first guess
        ("blur", 2_400, "spiky", "noise bound"),
        ("cart", 3_000, "smooth"),  # x must travel far along an edge that is nearly level
        ("curvature", 3_000, "spiky"),  # the multipliers need more digits than a double has
    ],
    ids=str,
)
def test_each_objective_is_proved_where_it_is_hard(case):
    assert is_proved(*case)


@pytest.mark.parametrize("family", ["rod", "curvature", "storage", "streets", "wavelets"])
def test_a_planted_x_comes_back_with_exact_zeros(family):
    a, b = system(family, 3_000, "planted")
    result = solve(a, b, peers=4)
    assert (result.status, result.polished) == ("solved", True)
    sizes = np.abs(result.x[result.x != 0])
    assert sizes.size < a.shape[1] / 8
    assert sizes.min() > 1e-8


def test_a_trend_filter_ends_at_a_vertex():
    a, b = trend(3_000)
    result = solve(a, b, peers=4)
    assert (result.status, result.polished) == ("solved", True)
    assert np.count_nonzero(result.x) <= b.size
    assert result.objective_value == pytest.approx(reference(a, b)[0], rel=1e-8)


def test_a_noise_bound_near_rounding_keeps_its_zeros():
    a, b = system("spline", 2_000, "planted")
    result = solve(a, b, peers=4, sigma=1e-8 * np.linalg.norm(b))
    assert (result.status, result.polished) == ("solved", True)
    assert np.count_nonzero(result.x) < 220


def test_the_tail_of_a_fading_x_is_cut_off_only_where_b_is_zero():
    a, b = system("rod", 3_000, "impulse")
    assert np.count_nonzero(solve(a, b, peers=4).x) < 150  # it halves from one entry to the next
    a, b = system("rod", 3_000, "fading")
    assert solve(a, b, peers=4).x.min() > 0


def assert_nearly_all(outcomes):
    counted = [outcome for outcome in outcomes if outcome is not None]
    print(f"{sum(counted)} of {len(counted)} proved, and {len(outcomes) - len(counted)} unjudged")
    assert sum(counted) >= PROVED_SHARE * len(counted)


@slow
@pytest.mark.timeout(3600)  # for 372 systems
def test_the_sweep_of_least_l1_norms():
    cases = [*itertools.product(FAMILIES, (300, 3_000), SIGNALS), *in_turn(30_000)]
    assert_nearly_all([is_proved(*case) for case in cases + in_turn(30_000, 2)])


@slow
@pytest.mark.timeout(3600)  # for 217 systems
def test_the_sweep_of_the_other_objectives():
    cases = [(*case, goal) for k, goal in enumerate(GOALS) for case in in_turn(3_000, k)]
    assert_nearly_all([is_proved(*case) for case in cases])
