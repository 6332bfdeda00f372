"""Weights on the rows, judged by NumPy and SciPy on systems that are multiplied out."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import rowmesh
from rowmesh.cli import main
from rowmesh_peer.errors import WireError
from rowmesh_peer.files import read_system
from rowmesh_peer.wire import rows
from support.regions import meters
from support.weighing import (
    LABELS,
    SHUFFLE,
    SIMULATED,
    SQUARES,
    TABLE,
    UNKNOWNS,
    A,
    B,
    W,
    assert_fits,
)

pytestmark = pytest.mark.filterwarnings("error::rowmesh.InputWarning")


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    "options", [{}, {"method": "private"}, {"partition": SHUFFLE % 3}, {"peers": 1}]
)
def test_least_squares(form, options):
    a = form(A)
    assert_fits(rowmesh.solve(a, B, row_weights=W, **SIMULATED, **options))
    assert (a != A).sum() == 0


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_complex_rows_have_real_weights(form, local):
    a, b = A + 1j * A[::-1], B - 2j * B[SHUFFLE]
    assert_fits(local.solve(form(a), b, row_weights=W, partition=SHUFFLE % 3, **SQUARES), a, b)


def test_nonnegative_least_squares():
    x = rowmesh.solve(A, B, row_weights=W, lower=0, **SIMULATED).x
    np.testing.assert_allclose(x, optimize.nnls(A * W[:, None], B * W)[0], atol=1e-9)


def test_the_lasso_meets_the_weighted_conditions_of_optimality():
    x = rowmesh.solve(A, B, row_weights=W, objective="lasso", penalty=15, transport="memory").x
    slopes = A.T @ (W**2 * (B - A @ x))
    assert 0 < np.count_nonzero(x) < x.size
    np.testing.assert_allclose(slopes[x != 0], 15 * np.sign(x[x != 0]), rtol=1e-8)
    assert (np.abs(slopes[x == 0]) <= 15).all()


def test_the_dual_of_a_noise_bound_is_for_the_users_rows():
    a, b, w, sigma = np.column_stack([A, A[::-1], A[SHUFFLE]])[:6], B[:6], W[:6], 0.5
    result = rowmesh.solve(a, b, row_weights=w, sigma=sigma, transport="memory")
    assert np.linalg.norm(w * (b - a @ result.x)) == pytest.approx(sigma)
    assert np.abs(a.T @ result.dual).max() <= 1 + 1e-12
    bound = b @ result.dual - sigma * np.linalg.norm(result.dual / w)
    assert bound == pytest.approx(np.abs(result.x).sum(), rel=1e-8)


def test_weights_are_matched_to_the_rows_labels(tmp_path):
    (shuffled := TABLE.w.iloc[SHUFFLE]).to_csv(path := tmp_path / "w.csv")
    for given in (shuffled, shuffled.to_dict(), path, str(path)):
        assert_fits(rowmesh.solve(TABLE[UNKNOWNS], B, row_weights=given, **SIMULATED))
    assert_fits(rowmesh.solve(A, TABLE.y, row_weights=shuffled, **SIMULATED))
    assert_fits(rowmesh.solve(A, B, row_weights={k: W[k] for k in SHUFFLE}, **SIMULATED))


def test_a_column_of_weights_is_no_unknown():
    result = rowmesh.solve(TABLE.drop(columns="y"), B, row_weights="w", **SIMULATED)
    assert result.names == UNKNOWNS
    assert_fits(result)
    with pytest.warns(rowmesh.InputWarning, match="also A's column 'w'"):
        rowmesh.solve(TABLE.drop(columns="y"), B, row_weights=TABLE.w, **SIMULATED)


def test_owners_weights_are_stacked_or_listed():
    parts = TABLE[:5], TABLE[5:]
    owners = [(parts[0][UNKNOWNS], B[:5]), (parts[1][UNKNOWNS[::-1]], B[5:])]
    for given in (W, list(W), TABLE.w.iloc[SHUFFLE], [W[:5], parts[1].w[::-1]]):
        assert_fits(rowmesh.solve(owners=owners, row_weights=given, **SIMULATED))
    partly = rowmesh.solve(owners=owners, row_weights=[None, W[5:]], **SIMULATED)
    assert_fits(partly, w=np.r_[np.ones(5), W[5:]])
    tables = [(part.drop(columns="y"), part.y) for part in parts]
    assert_fits(rowmesh.solve(owners=tables, row_weights="w", union=True, **SIMULATED))
    with pytest.raises(rowmesh.InputError, match="row_weights lists 3 arrays for 2 owners"):
        rowmesh.solve(owners=owners, row_weights=np.split(W, 3), **SIMULATED)


def test_each_new_b_has_its_own_weights(local):
    assert_fits(local.solve(TABLE[UNKNOWNS], B, row_weights=W, **SQUARES))
    assert_fits(local.solve(b=-B, **SQUARES), b=-B, w=np.ones(12))
    assert_fits(local.solve(b=B, row_weights=1 / TABLE.w.iloc[SHUFFLE], **SQUARES), w=1 / W)
    with pytest.raises(rowmesh.InputError, match="2 values, but the last job's A has 12"):
        local.solve(b=B, row_weights=[1, 2], **SQUARES)
    local.solve(A * 1e60, B, **SQUARES)
    result = local.solve(b=B, row_weights=W * 1e60, **SQUARES)
    assert (result.status, "rescale the weights" in result.message) == ("not_converged", True)


def test_a_new_b_need_not_have_the_labels_of_the_first(local):
    local.solve(A, TABLE.y, **SQUARES)
    later = pd.Series(-B, [f"later {label}" for label in LABELS])
    assert_fits(local.solve(b=later, row_weights=W, **SQUARES), b=-B)


def test_kept_factors_serve_only_the_same_weights(local):
    a, b = meters(42)
    first, second = np.random.default_rng(0).uniform(0.5, 2, (2, b.size))
    sums = [local.solve(a, b, row_weights=first, **SQUARES).sums]
    for w in (first, second):
        result = local.solve(b=2 * b, row_weights=w, **SQUARES)
        normal = a.T @ sparse.diags_array(w**2)
        expected = spsolve((normal @ a).tocsc(), normal @ (2 * b))
        np.testing.assert_allclose(result.x, expected, atol=1e-7)
        assert result.finish == "elimination"
        sums.append(result.sums)
    assert sums[1] < min(sums[0], sums[2])


def changed(value):
    return np.where(np.arange(12) == 4, value, W)


@pytest.mark.parametrize(
    ("weights", "complaint"),
    [
        (changed(0), r"row 5 \('meter-e'\) is 0, but each must be above 0"),
        (changed(-2), "row 5 .* is -2"),
        (changed(np.nan), "row 5, column 1: the value is NaN"),
        (changed(np.inf), "row 5, column 1: the value is infinite"),
        (changed(1e-200), "row 5 .* below the limit"),
        (changed(1e99), "row 5 .* takes the row beyond the limit"),
        (changed(1j), "must be real"),
        (W[:11], "row_weights has 11 values, but A has 12 rows"),
        (2.0, "row_weights has 1 values"),
        (TABLE.w.rename({"meter-a": "other"}), "lacks 'meter-a'"),
        ("sigma", "'sigma' is no file, and no column of A, which has 'p', 'q', 'r'"),
    ],
)
def test_bad_weights_are_refused(weights, complaint):
    with pytest.raises(rowmesh.InputError, match=complaint):
        rowmesh.solve(TABLE[UNKNOWNS] * 1e3, B, row_weights=weights, **SIMULATED)


@pytest.mark.parametrize("objective", ["l1", "l2", "any"])
def test_exact_equations_take_no_weights(objective):
    with pytest.raises(rowmesh.InputError, match=r"row_weights is for least-squares, .* and sigma"):
        rowmesh.solve(A, B, row_weights=W, objective=objective)


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf])
def test_a_peer_checks_the_weights_that_arrive(bad):
    first, *rest = rows.upload("j", A, B, changed(bad))
    download = rows.Download(first.header, 3)
    download.add(b"".join(request.data for request in rest))
    with pytest.raises(WireError, match="weight"):
        download.finish()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command among the table's files. Gives a solve's JSON, or else standard error."""
    monkeypatch.chdir(tmp_path)
    files = {"t": TABLE, "n": TABLE[:5], "s": TABLE[5:], "A": TABLE[UNKNOWNS], "b": TABLE.y}
    files |= {"w": TABLE.w.iloc[SHUFFLE], "n2": TABLE[:5].drop(columns="w")}
    for name, table in (files | {"s2": TABLE[5:].drop(columns="w")}).items():
        table.to_csv(f"{name}.csv")
    np.savez("all.npz", A=A, b=B, w=W)

    def run(line, code=0):
        words = line.split()
        if solves := words[0] == "solve":
            words[1:1] = ["--objective", "least-squares", "--transport", "memory", "--json"]
        assert main(words) == code
        printed = capsys.readouterr()
        return json.loads(printed.out) if solves and not code else printed.err

    return run


@pytest.mark.parametrize(
    "line",
    [
        "A.csv b.csv --row-weights w.csv",
        "A.csv t.csv:y --row-weights t.csv:w",
        "t.csv --rhs y --row-weights w",
        "t.csv t.csv:y --row-weights t.csv:w",
        "t.csv --rhs 4 --row-weights 2",
        "all.npz --row-weights all.npz:w",
        "all.npz --row-weights w",
        "--owners n.csv s.csv --rhs y --row-weights w",
        "--owners n2.csv s2.csv --rhs y --row-weights w.csv",
    ],
)
def test_the_command_finds_the_weights(line, command):
    assert_fits(command(f"solve {line}"))


def test_the_command_refuses_a_column_that_reads_two_ways(command, tmp_path):
    assert "both b and" in command("solve t.csv --rhs y --row-weights 4", 2)
    np.savetxt(tmp_path / "w", W)
    assert "both a file and a column" in command("solve t.csv --rhs y --row-weights w", 2)


def test_split_carries_weights_and_labels(command):
    command("split t.csv --rhs y --row-weights w --peers 2 --out heavy")
    command("split A.csv b.csv --peers 2 --out plain")
    with np.load("heavy/peer2.npz") as heavy, np.load("plain/peer2.npz") as plain:
        assert (heavy["rowmesh_version"], plain["rowmesh_version"]) == (2, 1)
        assert heavy["row_weights"].tolist() == W[6:].tolist()
        assert heavy["labels"].tolist() == plain["labels"].tolist() == LABELS[6:]
        np.savez("mislabelled.npz", **{**heavy, "rowmesh_version": 1})
    assert list(read_system("heavy/peer1.npz").labels) == LABELS[:6]
    assert_fits(command("solve --owners heavy/peer1.npz heavy/peer2.npz"))
    assert "must have format version 2" in command("solve mislabelled.npz", 2)


def test_a_files_weights_leave_exact_equations_alone(command):
    command("split t.csv --rhs y --row-weights w --peers 6 --out rows")
    result = command("solve rows/peer1.npz --objective l1")
    np.testing.assert_allclose(A[:2] @ result["x"], B[:2])
    assert B[:2] @ result["dual"] == pytest.approx(np.abs(result["x"]).sum())


def test_a_column_of_weights_is_matched_by_numeric_labels(command):
    numbered = TABLE.set_axis(range(101, 113))
    numbered.drop(columns="w").to_csv("m.csv")
    numbered.w.iloc[SHUFFLE].to_csv("ids.csv", index_label="meter")
    assert_fits(command("solve m.csv --rhs y --row-weights ids.csv:w"))
    assert_fits(rowmesh.solve(numbered[UNKNOWNS], B, row_weights="ids.csv:w", **SIMULATED))


def test_so_is_a_column_of_b(command):
    numbered = TABLE.set_axis(range(101, 113))
    numbered.drop(columns="y").to_csv("m.csv")
    numbered.y.iloc[SHUFFLE].to_csv("ids.csv", index_label="meter")
    assert_fits(command("solve m.csv ids.csv:y --row-weights w"))


def test_a_blank_weight_is_not_told_to_be_zero(command):
    pd.Series(changed(np.nan), LABELS, name="w").to_csv("gap.csv")
    told = command("solve A.csv b.csv --row-weights gap.csv", 2)
    assert "empty; give each row a weight above 0" in told


def test_a_new_b_asks_for_the_weights_themselves(local):
    local.solve(TABLE.drop(columns="y"), B, row_weights="w", **SQUARES)
    with pytest.raises(rowmesh.InputError, match="give the weights themselves"):
        local.solve(b=2 * B, row_weights="w", **SQUARES)


def test_weights_that_are_named_like_deviations_get_a_note():
    with pytest.warns(rowmesh.InputWarning, match="1/sigma"):
        rowmesh.solve(TABLE[UNKNOWNS].assign(SD=W), B, row_weights="SD", **SIMULATED)


def test_the_summary_says_that_the_norm_is_weighted(command, capsys):
    line = "solve t.csv --rhs y --row-weights w --objective least-squares --transport memory"
    assert main(line.split()) == 0
    assert "|W(Ax-b)|" in capsys.readouterr().out
