"""What a job gives when its polish fails, or its proof does: the best x, and a true account."""

import re

import numpy as np
import pytest

from rowmesh_peer.numerics.restricted import l1 as restricted
from rowmesh_peer.protocol.elimination import support
from rowmesh_peer.protocol.elimination.interior import Path
from rowmesh_peer.protocol.root import driver
from support.judging import assert_true, reference
from support.oracles import least_l1_norm
from support.solving import TOL, eliminate_first, solve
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

    monkeypatch.setattr(support, "polish", astray)
    monkeypatch.setattr(support, "best_fit", wrong_fit)
    monkeypatch.setattr(restricted, "_round_to_zeros", wrong_zeros)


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


def test_a_job_whose_time_runs_out_in_the_polish_is_solved(monkeypatch):
    def endless(system, *_):
        while True:
            yield from system.total(0.0)

    monkeypatch.setattr(support, "polish", endless)
    a, b = system("storage", 300, "smooth")
    eliminate_first(monkeypatch)
    result = solve(a, b, peers=2, timeout=5)
    assert (result.status, result.polished) == ("solved", False)
    assert result.dual is not None
    assert_true(a, b, result)


def test_a_job_that_is_stopped_on_its_way_gives_its_latest_iterate(monkeypatch):
    def stalling(path):
        while path.steps == 7:
            yield from path._members.total(0.0)
        yield from step(path)

    step = Path._step
    monkeypatch.setattr(Path, "_step", stalling)
    monkeypatch.setattr(driver, "_LATE", 0.0)
    eliminate_first(monkeypatch)
    a, b = system("blur", 300, "planted")
    result = solve(a, b, peers=2, timeout=5)
    assert result.status == "not_converged"
    assert result.objective_value == pytest.approx(reference(a, b)[0], rel=result.gap)
    assert result.gap < 0.1


def test_a_job_whose_time_runs_out_says_which_test_its_x_fails():
    a, b, _ = planted()
    result = solve(a, b, peers=4, no_finish=True, tol=1e-300, timeout=1)
    assert result.status == "not_converged"
    assert f"a residual of {result.residual:.1e}" in result.message


@pytest.mark.parametrize("seed", range(12))
def test_the_message_on_a_wild_system_is_about_the_x_that_is_given(seed):
    """With a condition number of 1e11 and units 1e20 apart, some of these have no proof."""
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.standard_normal((n, 6)))[0] for n in (6, 7))
    a = left * np.logspace(0, -11, 6) @ right.T
    a *= 10 ** random.uniform(-4, 4, (6, 1)) * 10 ** random.uniform(-6, 6, 7)
    b = a @ random.standard_normal(7)
    result = solve(a, b, peers=2)
    assert result.status in ("solved", "not_converged")
    assert "broke down" not in result.message
    for name, figure in re.findall(r"a (residual|gap) of (\d\.\de.\d+)", result.message):
        assert figure == f"{getattr(result, name):.1e}"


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
