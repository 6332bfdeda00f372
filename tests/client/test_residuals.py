"""The residuals of rows that were handed out: in the result, in files and in the summary."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import rowmesh
from rowmesh.cli import main
from rowmesh.job.report import assemble
from rowmesh_peer.files import read_vector
from rowmesh_peer.protocol.model.messages import Status, Verdict
from rowmesh_peer.protocol.model.outcome import Outcome
from support.regions import meters
from support.solving import make_job
from support.weighing import LABELS, SIMULATED, SQUARES, TABLE, UNKNOWNS, A, B, W, least_squares


def test_they_keep_the_users_order_when_a_graph_divides_the_rows(local):
    a, b = meters(8)
    order = np.random.default_rng(0).permutation(b.size)
    a, b = a[order], b[order]
    results = [(b, local.solve(a, b, partition="graph", **SQUARES))]
    results += [(-b, local.solve(b=-b, **SQUARES)), (-b, local.result())]
    for rhs, result in results:
        np.testing.assert_allclose(result.residuals, rhs - a @ result.x, atol=1e-12)


def test_an_unsolved_job_has_those_of_its_estimate():
    result = rowmesh.solve(A, B, transport="memory")
    assert result.status == "inconsistent"
    np.testing.assert_allclose(result.residuals, B - A @ result.x, atol=1e-12)


def test_there_are_none_unless_every_peer_has_its_part_for_the_same_x():
    verdict = Verdict(Status.NOT_CONVERGED, "", np.ones(2))
    one = Outcome(verdict, None, None, 1, 0, 0, 0.0, None, (), residuals=np.array([3.0]))
    other = replace(one, verdict=replace(verdict, x=np.zeros(2)))
    job = make_job(2, 2)
    assert assemble(job, [one, one], 0.0).result.residuals.tolist() == [3, 3]
    for outcomes in ([one, None], [one, other]):
        assert assemble(job, outcomes, 0.0).result.residuals is None


def test_json_has_both_parts_of_complex_ones():
    result = rowmesh.solve(A, b := B * (1 + 2j), **SIMULATED)
    fields, expected = result.to_dict(), b - A @ result.x
    np.testing.assert_allclose(fields["residuals"], expected.real, atol=1e-12)
    np.testing.assert_allclose(fields["residuals_imag"], expected.imag, atol=1e-12)


@pytest.mark.parametrize("extension", ["csv", "npy", "mtx", "mat"])
def test_their_file_reads_back_exactly(extension, tmp_path):
    path = tmp_path / f"r.{extension}"
    residuals = rowmesh.solve(A, B, residuals=path, **SIMULATED).residuals
    assert read_vector(str(path)).tolist() == residuals.tolist()
    assert extension != "mat" or loadmat(path)["residual"].shape == (12, 1)


def test_labels_stay_text_in_their_file(tmp_path):
    labels = ["=1+1", 'a,"b"', "\x1b[2J", *LABELS[3:]]
    rowmesh.solve(A, pd.Series(B, labels), residuals=tmp_path / "r.csv", **SIMULATED)
    written = pd.read_csv(tmp_path / "r.csv")
    assert list(written) == ["name", "residual"]
    assert list(written.name) == ["'=1+1", 'a,"b"', "\\x1b[2J", *LABELS[3:]]


def summary(capsys, *words):
    assert main(["solve", *map(str, words), "--transport", "memory"]) == 0
    return [line.split() for line in capsys.readouterr().out.splitlines()]


def test_the_summary_names_the_largest_weighted_ones(tmp_path, capsys):
    TABLE.to_csv(path := tmp_path / "t.csv")
    lines = summary(capsys, path, "--rhs=y", "--row-weights=w", "--objective=least-squares")
    residuals = B - A @ least_squares()
    worst = np.argsort(-np.abs(W * residuals))[:5]
    assert list(worst) != list(np.argsort(-np.abs(residuals))[:5])
    shown = [line for line in lines if line[0] in LABELS]
    assert [line[0] for line in shown] == [LABELS[row] for row in worst]
    expected = np.column_stack([residuals, W * residuals])[worst]
    np.testing.assert_allclose([(float(s[1]), float(s[3])) for s in shown], expected, rtol=1e-5)


def test_the_summary_counts_rows_from_1_and_skips_exact_equations(tmp_path, capsys):
    np.savez(path := tmp_path / "s.npz", A=np.ones((4, 1)), b=[0, 0, 8, 0])
    assert ["row", "3", "6"] in summary(capsys, path, "--objective", "least-squares")
    TABLE[[*UNKNOWNS, "y"]][:2].to_csv(path := tmp_path / "t.csv")
    assert not [line for line in summary(capsys, path, "--rhs", "y") if line[0] in LABELS]
