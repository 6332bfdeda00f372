"""What a job gives when its polish fails, or its proof does: the best x, and a true account."""

import re

import numpy as np
import pytest

from rowmesh_peer.numerics.restricted import l1 as restricted
from rowmesh_peer.protocol.elimination import support
from support.judging import assert_true
from support.oracles import least_l1_norm
from support.solving import TOL, solve
from support.structured import band, system
from support.systems import planted


def unpolishable(monkeypatch):
    """Every attempt at exact zeros goes astray."""

    def astray(*_):
        yield from ()

    def wrong_fit(system, x, *_, **__):
        yield from ()
        return 0 * x, system.b, False

    def wrong_zeros(gram, x, *_):
        return np.where(np.abs(x) == np.abs(x).max(), x, 0.0)

    monkeypatch.setattr(support, "exactly", astray)
    monkeypatch.setattr(support, "best_fit", wrong_fit)
    monkeypatch.setattr(restricted, "_sparsify", wrong_zeros)


@pytest.mark.parametrize(
    "options", [{}, {"nonnegative": True}, {"objective": "lasso", "penalty": 0.01}], ids=str
)
def test_elimination_keeps_its_first_answer(monkeypatch, options):
    a, b = system("storage", 3_000, "planted", nonnegative=True)
    polished = solve(a, b, peers=4, **options)
    unpolishable(monkeypatch)
    result = solve(a, b, peers=4, **options)
    assert (polished.polished, result.polished) == (True, False)
    assert (result.status, result.finish) == ("solved", "elimination")
    assert result.objective_value == pytest.approx(polished.objective_value, rel=2 * TOL)
    assert_true(a, b, result, **options)


def test_the_working_set_keeps_its_first_answer(monkeypatch):
    """Under `private`, elimination cannot take over."""
    random = np.random.default_rng(0)
    a, b = random.standard_normal((12, 20)), random.standard_normal(12)
    unpolishable(monkeypatch)
    result = solve(a, b, peers=4, method="private")
    assert (result.status, result.finish, result.polished) == ("solved", "working-set", False)
    assert result.objective_value == pytest.approx(least_l1_norm(a, b), rel=1e-8)


@pytest.mark.parametrize(
    ("options", "polished"),
    [({}, True), ({"objective": "l2"}, None), ({"no_finish": True, "tol": 1e-6}, False)],
    ids=str,
)
def test_polished_is_told_only_for_objectives_that_give_zeros(options, polished):
    a, b, _ = planted(12, 20, 3)
    result = solve(a, b, peers=4, **options)
    assert (result.status, result.polished) == ("solved", polished)


@pytest.mark.parametrize("objective", ["l1", "l2", "any"])
def test_an_unproved_job_gives_its_best_x_the_failed_test_and_a_tolerance_that_passes(objective):
    """x is about 2e7, and its last bit alone leaves a residual of more than 1e-9."""
    a, b = system("string", 10_000, "smooth")
    result = solve(a, b, peers=4, objective=objective)
    assert (result.status, result.polished) == ("not_converged", None)
    residual = np.linalg.norm(b - a @ result.x) / np.linalg.norm(b)
    assert result.residual == pytest.approx(residual, rel=1e-3)
    assert residual < 1e-8
    assert f"a residual of {result.residual:.1e}" in result.message
    assert "rounding x" in result.message
    assert "centre" not in result.message
    tol = float(re.search(r"--tol (\S+)\.$", result.message)[1])
    assert solve(a, b, peers=4, objective=objective, tol=tol).status == "solved"


def test_a_well_conditioned_system_is_not_told_about_conditioning():
    """No x in doubles has a gap of 1e-19."""
    result = solve(band(40, (1, 4, 1)), np.sin(np.arange(40)), peers=4, tol=1e-19)
    assert result.status == "not_converged"
    assert not re.search("condition|centre", result.message)
    assert "where the tolerance is 1e-19" in result.message
