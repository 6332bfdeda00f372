"""Each objective's test, on a proof worked out by hand and on everything a little short of it."""

from dataclasses import replace

import numpy as np
import pytest

from rowmesh_peer.numerics.evaluation import Evaluation, Scales
from rowmesh_peer.numerics.problem.losses import Equations, Squares
from rowmesh_peer.numerics.problem.penalties import L1, L2, NoPenalty
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.numerics.rows import Rows

TOL = 1e-9
ONES, ZEROS = np.ones(2), np.zeros(2)


def measured(a, b, x, nu, **changes):
    a, b, x, nu = (np.array(each, dtype=float) for each in (a, b, x, nu))
    r, norm = b - a @ x, np.linalg.norm
    scales = Scales(b.size, norm(b), norm(b), norm(a, axis=0), 1.0, 1.0, 0)
    terms = (np.abs(nu) @ np.abs(a)).max(), np.abs(b) @ np.abs(nu)
    evaluation = Evaluation(
        x,
        1,
        r @ a,
        nu @ a,
        norm(r),
        norm(r),
        b @ nu,
        norm(nu),
        0,
        *terms,
        norm(a @ x),
        norm(r - nu),
    )
    return replace(evaluation, **changes), scales


def proves(problem, evaluation, scales):
    assessment = problem.assess(problem.with_totals(evaluation, scales.column_norms), scales, TOL)
    return assessment.error <= TOL and not assessment.is_lower_bound


LINE = [[1, 2]], [2]  # x1 + 2 x2 = 2
SPOILED = [{"residual": 1e-8}, {"residual": np.nan}, {"dual_objective": np.nan}]
SPOILED += [{"g": np.array([np.nan, 1.0])}, {"g_terms": 1e9, "nu_norm": 1e9}, {"resolution": 1e-8}]


@pytest.mark.parametrize(
    ("x", "nu", "changes", "right"),
    [
        ([0, 1], [0.5], {}, True),
        ([0, 1], [5], {}, True),  # ν is scaled to fit
        ([2, 0], [0.5], {}, False),  # a solution, but not the least
        ([2, 0], [1], {}, False),
        ([0, 0], [0], {}, False),
        ([0, 1], [0.5], {"dual_objective": 1 + 1e-8}, False),  # a bound above the value
        *[([0, 1], [0.5], changes, False) for changes in SPOILED],
    ],
    ids=str,
)
def test_least_l1(x, nu, changes, right):
    assert proves(Problem(Equations(), L1(ONES)), *measured(*LINE, x, nu, **changes)) == right


@pytest.mark.parametrize(
    ("x", "changes", "right"),
    [
        ([0.4, 0.8], {}, True),
        ([0.402, 0.799], {}, False),
        *[([0.4, 0.8], changes, False) for changes in SPOILED],
    ],
    ids=str,
)
def test_least_l2(x, changes, right):
    assert proves(Problem(Equations(), L2(ZEROS)), *measured(*LINE, x, [1], **changes)) == right


@pytest.mark.parametrize(
    ("x", "right"), [([4, -1], True), ([4, -1.00001], False), ([np.nan, 0], False)]
)
def test_any_solution(x, right):
    assert proves(Problem(Equations(), NoPenalty(ZEROS)), *measured(*LINE, x, [0])) == right


@pytest.mark.parametrize(
    ("unreachable", "x", "gain", "right"),
    [
        (1, [1, 2], 0.0, True),
        (1, [1, 2], None, False),  # a gradient of 0 is no proof until a factor has seen it
        (1, [1, 2], np.nan, False),
        (1, [1, 2.00001], 1e-5, False),
        (1e12, [0, 0], 5**0.5, False),
    ],
)
def test_least_squares(unreachable, x, gain, right):
    totals = measured([[1, 0], [0, 1], [0, 0]], [1, 2, unreachable], x, [0, 0, 0], range_part=gain)
    assert proves(Problem(Squares(), NoPenalty(ZEROS)), *totals) == right


@pytest.mark.parametrize("unreachable", [0, 1e5])
@pytest.mark.parametrize(
    ("x", "nu", "changes", "right"),
    [
        ([1, 2], [1, 1], {}, True),
        ([1, 2.001], [1, 1], {}, False),
        ([1, 1.999], [1, 1.001], {}, False),
        ([0, 0], [2, 3], {}, False),
        ([1, 2], [1, 1], {"resolution": 1e-6}, False),
        ([1, 2], [1, 1], {"nu_distance": np.nan}, False),
        ([1, 2], [1, 1], {"g": np.array([np.nan, 1.0])}, False),
    ],
    ids=str,
)
def test_the_lasso(unreachable, x, nu, changes, right):
    totals = measured(
        [[1, 0], [0, 1], [0, 0]], [2, 3, unreachable], x, [*nu, unreachable], **changes
    )
    assert proves(Problem(Squares(), L1(ONES)), *totals) == right


def test_a_row_is_judged_by_its_own_terms():
    a, b = np.array([[1.0, 0], [0, 1], [0, 1], [1, -1e9]]), np.array([1.7e9, 1.7, 1.7001, 1.0])
    x = np.array([1.7e9, 1.7])
    assert Rows(a, b, balanced=True).unmet(x, b - a @ x, TOL).tolist() == [
        False,
        False,
        True,
        False,
    ]
