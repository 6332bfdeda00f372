"""Bounds, a quantile and a threshold on their way from the user to each peer's Job."""

import numpy as np
import pandas as pd
import pytest
from scipy import io, optimize, sparse

import rowmesh
from rowmesh.cli import main, parser_for
from rowmesh.job.options import Options
from rowmesh.job.owners import Columns
from rowmesh_peer.errors import InputError, WireError
from rowmesh_peer.files import read_vector
from rowmesh_peer.wire import jobs

INF = np.inf
NAMES, LOWER = ("p", "q", "r"), [-INF, 2.5, -INF]
TWO_PEERS = "j", ("one", "two"), ((1,), (0,))
KEPT_LOCAL = Columns(1, ("p",), 1, (b"receipt",))


def received(columns=None, **given):
    """The job that a peer gets for these options."""
    columns = columns or Columns(3, NAMES)
    job = Options.parse(given).job(*TWO_PEERS, columns, own_rows=bool(columns.receipts))
    return jobs.open_job(jobs.sign_job(job, None), None)


def test_a_losss_own_number_arrives():
    assert received(objective="quantile", quantile=0.25).quantile == 0.25
    job = received(objective="huber", threshold=1.5)
    assert (job.threshold, job.quantile, job.lower, job.upper) == (1.5, None, None, None)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (0, [0]),
        (np.float32(-2), [-2]),
        (np.array(4), [4]),
        (-INF, [-INF]),
        (LOWER, LOWER),
        ({"q": 2.5, "r": -INF, "p": 1}, [1, 2.5, -INF]),
        (pd.Series({"r": -INF, "q": 2.5, "p": 1}), [1, 2.5, -INF]),
    ],
)
def test_bounds_arrive_in_the_order_of_the_columns(given, expected):
    assert received(lower=given).lower.tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "-inf\n2.5\n-inf\n",
        "-Inf,2.5,-Infinity\n",
        "lower\n-INF\n2.5\n−∞\n",
        "name;lower\nq;2,5\nr;-inf\np;-Inf\n",
        "r,q,p\n-inf,2.5,-inf\n",
        "p -inf\nr -inf\nq 2.5\n",
        "%%MatrixMarket matrix array real general\n3 1\n-inf\n2.5\n-Infinity\n",
        "# name: lb\n# type: matrix\n# rows: 3\n# columns: 1\n -Inf\n 2.5\n -Inf\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*by position")
def test_a_text_may_spell_infinity_only_for_bounds(text, tmp_path):
    (path := tmp_path / "bounds.txt").write_text(text, encoding="utf-8")
    assert received(lower=path).lower.tolist() == LOWER
    with pytest.raises(InputError, match=r"infinite|not a number"):
        read_vector(str(path))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("l.npy", np.save),
        ("l.mat", lambda path, v: io.savemat(path, {"lb": v})),
        ("l.npz", lambda path, v: sparse.save_npz(path, sparse.csr_array([v]))),
        ("l.parquet", lambda path, v: pd.DataFrame({"l": v}, list(NAMES)).to_parquet(path)),
        ("l.xlsx", lambda path, v: pd.DataFrame({"l": v}, list(NAMES)).to_excel(path)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*by position")
def test_a_binary_file_may_hold_infinity_only_for_bounds(name, write, tmp_path):
    write(path := tmp_path / name, np.array(LOWER))
    assert received(lower=path).lower.tolist() == LOWER
    with pytest.raises(InputError, match="infinite"):
        received(weights=path)


@pytest.mark.parametrize("word", ["-5", "-1e3", "-inf", "-Infinity", "-.5"])
def test_a_negative_bound_is_no_flag(word):
    args = parser_for("solve").parse_intermixed_args(["--lower", word, "A.csv", "--upper", "inf"])
    job = received(lower=args.lower, upper=args.upper)
    assert (args.A, job.lower.tolist(), job.upper.tolist()) == ("A.csv", [float(word)], [INF])


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"lower": [0]}, "--lower has 1 values for 3 columns"),
        ({"upper": [1, 2]}, "--upper has 2 values for 3 columns"),
        ({"lower": [-INF, np.nan, 0]}, "--lower: bounds, row 2, column 1: the value is NaN"),
        ({"lower": "nan"}, "--lower cannot be nan"),
        ({"lower": [0, INF, 0]}, "--lower cannot be inf for 'q'"),
        ({"upper": [INF, 1e200, 0]}, "row 2.*beyond the limit"),
        ({"lower": [0, 1j, 0]}, "bounds must be real"),
        ({"lower": {"p": 0, "q": 0, "s": 0}}, "lacks 'r' and has the unexpected 's'"),
        ({"lower": {"q": 0}}, "lacks 'p', 'r'; list every name, with -inf for no bound$"),
        ({"lower": "absent.csv"}, "--lower: cannot read absent.csv"),
        ({"lower": 2, "upper": [3, 1, 3]}, "at least 2.*at most 1, for 'q'"),
    ],
)
def test_bad_bounds_are_refused(given, complaint):
    with pytest.raises(InputError, match=complaint):
        received(**given)


def test_only_a_number_bounds_columns_that_are_kept_local():
    assert received(KEPT_LOCAL, lower="-3").lower.tolist() == [-3]
    with pytest.raises(InputError, match="--upper cannot name the columns that an owner keeps"):
        received(KEPT_LOCAL, upper=[1])


def test_a_peer_refuses_bounds_that_are_cut_short():
    packed = jobs.pack_job(received(lower=LOWER))
    packed.lower = packed.lower[:-1]
    with pytest.raises(WireError, match="cut short"):
        jobs.unpack_job(packed)


@pytest.mark.parametrize("flag", ["--lower", "--upper", "--row-weights"])
@pytest.mark.parametrize("output", ["--out", "--residuals"])
def test_no_output_overwrites_an_input(flag, output, tmp_path, capsys):
    (path := tmp_path / "given.csv").write_text("1\n")
    assert main(["solve", "A.csv", "b.csv", flag, str(path), output, str(path)]) == 2
    assert "already an input" in capsys.readouterr().err
    assert path.read_text() == "1\n"


def test_bounds_reach_real_peers_with_owners_and_with_a_new_b(local):
    random = np.random.default_rng(0)
    a = random.standard_normal((12, 3))
    b, new = a @ [1, -1, 2], a @ [-2, 1, 1]
    owners = [(a[k : k + 4], b[k : k + 4], NAMES) for k in (0, 4, 8)]
    options = {"objective": "least-squares", "lower": dict.fromkeys("rqp", 0), "upper": INF}
    for given, rhs in (({"owners": owners}, b), ({"b": new}, new)):
        expected = optimize.nnls(a, rhs)[0]
        assert not expected.all()
        np.testing.assert_allclose(local.solve(**given, **options).x, expected, atol=1e-9)
    with pytest.raises(rowmesh.InputError, match=r"^lower has 2 values"):
        local.solve(b=new, lower=[0, 0])


@pytest.mark.filterwarnings("error::rowmesh.InputWarning")
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("order", ["line max cost", "max cost line note", "note cost line max"])
def test_a_column_is_matched_by_numeric_names_whatever_stands_beside_it(suffix, order, tmp_path):
    table = {"line": [102, 101], "max": [3, INF], "cost": [2.5, 7], "note": ["old", "new"]}
    path = tmp_path / f"caps.{suffix}"
    getattr(pd.DataFrame(table)[order.split()], f"to_{suffix}")(path, index=False)
    job = received(Columns(2, ("101", "102")), upper=f"{path}:max", weights=f"{path}:cost")
    assert (job.upper.tolist(), job.weights.tolist()) == ([INF, 3], [7, 2.5])


@pytest.mark.parametrize(("text", "column"), [("3\n9\n", ""), ("line,max\n102,3\n7,9\n", ":max")])
def test_a_file_without_the_names_goes_by_position_with_a_note(text, column, tmp_path):
    (path := tmp_path / "u.csv").write_text(text)
    with pytest.warns(rowmesh.InputWarning, match="by position"):
        job = received(Columns(2, ("101", "102")), upper=f"{path}{column}")
    assert job.upper.tolist() == [3, 9]


def test_names_in_two_orders_are_refused(tmp_path):
    (path := tmp_path / "u.csv").write_text("from,to,max\n101,102,3\n102,101,9\n")
    with pytest.raises(InputError, match="several columns that hold the names"):
        received(Columns(2, ("101", "102")), upper=f"{path}:max")


@pytest.mark.parametrize("cell", ["", "unlimited", "NaN"])
@pytest.mark.parametrize("rows", ["p,{}\nq,1\nr,2", "p,1\nq,{}\nr,2"])
def test_a_missing_bound_in_a_file_is_told_to_be_infinite(cell, rows, tmp_path):
    (path := tmp_path / "u.csv").write_text(f"route,max\n{rows.format(cell)}\n")
    with pytest.raises(InputError, match="write inf for no bound"):
        received(upper=path)


@pytest.mark.parametrize("value", [None, np.nan, "none"])
def test_a_missing_bound_in_python_is_told_to_be_infinite(value):
    with pytest.raises(InputError, match="write -inf for no bound"):
        received(lower=[0, value, 0])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("name;max\np;inf\nq;1,200\nr;5\n", "separator; the options for tables do not apply"),
        ("name,min,max\np,0,1\nq,0,2\nr,0,3\n", "'min', 'max'; choose one as .*u.csv:COLUMN"),
    ],
)
def test_the_advice_on_a_file_of_bounds_can_be_followed(text, complaint, tmp_path):
    (path := tmp_path / "u.csv").write_text(text)
    with pytest.raises(InputError, match=complaint):
        received(upper=path)


def test_a_first_row_of_infinity_and_text_is_no_header(tmp_path):
    (path := tmp_path / "u.csv").write_text("route,max,note\nr,inf,new\nq,2,old\np,1,old\n")
    assert received(upper=f"{path}:max").upper.tolist() == [1, 2, INF]
