"""What a user does with a fitted model: tabulate it, predict from it, store it and load it."""

import json

import numpy as np
import pandas as pd
import pytest

import rowmesh
from rowmesh import cli
from support.admissions import OUTCOMES, admissions, attempt, solved
from support.clinics import saved
from support.pooled_models import assert_close, by_statsmodels, design_of, stacked

TABLES = admissions()
NEW = stacked(admissions((60,), seed=1))
RIGHT = "age + I(age**2) + log(bmi) + sex*ward + C(grade)"
BESIDE = {
    "gaussian": {"offset": "shift"},
    "binomial": {"offset": "shift"},
    "poisson": {"offset": "shift", "exposure": "years"},
}
RATIOS = ["ratio", "ratio_lower", "ratio_upper"]
every_family = pytest.mark.parametrize("family", OUTCOMES)


@pytest.mark.parametrize(
    ("family", "errors", "statistic"),
    [("gaussian", None, "t"), ("gaussian", "robust", "z"), ("binomial", None, "z")],
)
def test_the_frame_and_the_csv_file_are_the_table_of_statsmodels(
    family, errors, statistic, tmp_path
):
    formula, path = f"{OUTCOMES[family]} ~ ward + age", tmp_path / "terms.csv"
    frame = solved(TABLES, formula, family, errors=errors, out=path).to_frame()
    expected = by_statsmodels(TABLES, formula, family, errors=errors).summary2().tables[1]
    columns = ["coef", "stderr", statistic, "p", "lower", "upper"]
    assert list(frame.index) == ["intercept", "ward[B]", "ward[C]", "age"]
    assert list(frame) == columns + RATIOS * (family != "gaussian")
    assert_close(frame[columns], expected.to_numpy())
    written = pd.read_csv(path, index_col="term")
    pd.testing.assert_frame_equal(written, frame, rtol=1e-12, atol=0)


def test_a_term_that_a_spreadsheet_would_calculate_stays_text(tmp_path):
    tables = [table.rename(columns={"age": "=1+1"}).replace("B", 'B, "new"') for table in TABLES]
    solved(tables, "died ~ `=1+1` + ward", "binomial", out=tmp_path / "terms.csv")
    terms = pd.read_csv(tmp_path / "terms.csv").term
    assert list(terms) == ["intercept", "'=1+1", 'ward[B, "new"]', "ward[C]"]


@every_family
def test_predictions_are_on_the_outcomes_scale(family, tmp_path):
    """New rows need no outcome, weight or group, and need not be in the subgroup."""
    formula = f"{OUTCOMES[family]} ~ {RIGHT}"
    options = {"row_weights": "weight", "errors": "grouped", "groups": "doctor", **BESIDE[family]}
    result = solved(TABLES, formula, family, where="age > 50", **options)
    fitted = by_statsmodels(TABLES, formula, family, where="age > 50", **options)
    x = design_of(formula, NEW)[1]
    beside = {option: NEW[name] for option, name in BESIDE[family].items()}
    is_linear = family == "gaussian"
    expected = fitted.predict(x) + NEW["shift"] if is_linear else fitted.predict(x, **beside)
    rows = NEW[["grade", "ward", "sex", "bmi", "age", *BESIDE[family].values()]]
    assert_close(result.predict(rows), expected)
    assert_close(result.predict(saved([rows], tmp_path)[0]), expected)
    assert_close(result.predict(rows[7:8].to_dict("list")), expected[7:8])


@pytest.fixture(scope="module")
def rates():
    return solved(TABLES, f"visits ~ {RIGHT}", "poisson", **BESIDE["poisson"])


def test_a_row_that_lacks_a_value_gets_no_prediction(rates):
    rows = NEW.copy()
    for row, name in enumerate(["age", "bmi", "ward", "grade", "shift", "years", "visits"]):
        rows[name] = rows[name].mask(rows.index == row)
    predicted = rates.predict(rows)
    assert np.isnan(predicted[:6]).all()
    assert_close(predicted[6:], rates.predict(NEW)[6:])


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        (NEW.drop(columns="years"), "no column 'years'"),
        (NEW.drop(columns="bmi"), "no column 'bmi'"),
        (NEW.assign(ward="D"), "level 'D'"),
        (NEW.assign(grade=3), "level '3'"),
        (NEW.assign(bmi=0), "'bmi' has a value"),
        (NEW.assign(age="old"), "'age' holds text"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_rows_that_the_model_cannot_take_are_refused(rates, rows, complaint):
    with pytest.raises(rowmesh.InputError, match=complaint):
        rates.predict(rows)


def test_a_probability_far_out_is_zero_or_one():
    result = solved(TABLES, "died ~ age", "binomial")
    assert list(result.predict({"age": [-1e9, 1e9]})) == [0, 1]


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (f"stay ~ {RIGHT}", "gaussian", {"offset": "shift", "row_weights": "weight"}),
        ("stay ~ age + ward", "gaussian", {"cv": 3}),
        ("sex ~ ward:age + seen - 1", "binomial", {"where": "seen > '2001-01-01' or ward == 'B'"}),
        ("I(stay > 8) ~ ward + I(ward == 'B')", "binomial", {"reference": "ward=C"}),
        ("died ~ age*ward", "binomial", {"alpha": 0.01, "standardize": True}),
        (
            "visits ~ ward",
            "poisson",
            {"exposure": "years", "errors": "grouped", "groups": "doctor"},
        ),
        (
            None,
            "poisson",
            {"outcome": "visits", "predictors": "seen,grade", "categorical": "grade"},
        ),
    ],
)
def test_a_stored_result_comes_back_whole(formula, family, options, tmp_path):
    *tables, new = (t.assign(seen=pd.to_datetime(t.bmi * 500, unit="D")) for t in (*TABLES, NEW))
    result = solved(tables, formula, family, out=tmp_path / "model.json", **options)
    loaded = rowmesh.load(tmp_path / "model.json")
    assert loaded.to_dict() == result.to_dict()
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame(), check_exact=True)
    np.testing.assert_array_equal(loaded.covariance, result.covariance)
    assert_close(loaded.predict(new), result.predict(new))


def test_what_the_command_prints_can_be_loaded(tmp_path, capsys):
    words = ["fit", *map(str, saved(TABLES, tmp_path)), "--formula", "died ~ ward + age"]
    words += ["--family", "binomial", "--transport", "memory"]
    assert cli.main([*words, "--json"]) == 0
    (tmp_path / "model.json").write_text(capsys.readouterr().out)
    loaded = rowmesh.load(str(tmp_path / "model.json"))
    expected = by_statsmodels(TABLES, "died ~ ward + age", "binomial")
    assert_close(loaded.predict(stacked(TABLES)), expected.fittedvalues)
    assert cli.main(words) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["AIC", f"{expected.aic:.6g}"] in lines
    ratios = np.exp([expected.params["age"], *expected.conf_int().loc["age"]])
    assert [f"{ratio:.4g}" for ratio in ratios] in [line[-3:] for line in lines]


def test_a_fit_without_an_answer_leaves_earlier_files_and_gives_no_figures(tmp_path):
    out, plot = tmp_path / "model.json", tmp_path / "forest.png"
    out.write_text("earlier")
    result = attempt(TABLES, "I(age > 60) ~ age", "binomial", out=out, plot=plot)
    assert (out.read_text(), plot.exists()) == ("earlier", False)
    out.write_text(json.dumps(result.to_dict()))
    for each in (result, rowmesh.load(out)):
        for use in (each.to_frame, lambda each=each: each.predict(NEW)):
            with pytest.raises(rowmesh.InputError, match="no coefficients: Separation"):
                use()


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (None, "model.json"),
        (b"", "not JSON"),
        (b'{"version": 1, "terms": ["interc', "not JSON"),
        (b"term,coef\nage,1\n", "not JSON"),
        (b"[" * 100_000, "not JSON"),
        (b"\x89PNG\xff\xfe\0\0", "model.json"),
        (b"[1, 2]", "not the result of a fit"),
        (b'{"version": 1, "x": [1]}', "not the result of a fit"),
        (b'{"version": 2, "terms": []}', "upgrade"),
        (b'{"version": 1, "terms": []}', "lacks the field"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_file_that_is_no_result_is_refused(content, complaint, tmp_path):
    if content is not None:
        (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(rowmesh.InputError, match=complaint):
        rowmesh.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("field", "damage"),
    [
        ("coef", lambda coef: coef[:-1]),
        ("coef", lambda coef: ["many", *coef[1:]]),
        ("coef", lambda coef: [[each] for each in coef]),
        ("coef", lambda coef: [10**400, *coef[1:]]),
        ("terms", lambda terms: terms[::-1]),
        ("stderr", lambda _: 1.0),
        ("covariance", lambda rows: rows[1:]),
        ("family", lambda _: "probit"),
        ("family", lambda _: "binomial"),
        ("wald", lambda _: [{"effect": "ward"}]),
        ("model", lambda model: model | {"intercept": False}),
        ("model", lambda model: model | {"predictors": model["predictors"][1:]}),
        ("model", lambda model: json.loads(json.dumps(model).replace('"log"', '"eval"'))),
    ],
)
def test_a_damaged_result_is_refused(rates, field, damage, tmp_path):
    stored = rates.to_dict()
    (tmp_path / "model.json").write_text(json.dumps(stored | {field: damage(stored[field])}))
    with pytest.raises(rowmesh.InputError, match=r"model\.json"):
        rowmesh.load(tmp_path / "model.json")


def test_a_result_without_its_model_never_predicts_as_a_linear_one(tmp_path):
    stored = solved(TABLES, "died ~ age", "binomial").to_dict()
    del stored["model"]
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(rowmesh.InputError, match="lacks"):
        rowmesh.load(tmp_path / "model.json").predict(NEW)


def test_fields_of_a_later_release_are_ignored(rates, tmp_path):
    stored = rates.to_dict() | {"bic": 1.0}
    stored["model"]["link"] = stored["peers"][0]["town"] = stored["wald"][0]["kind"] = "new"
    (tmp_path / "model.json").write_text(json.dumps(stored))
    assert rowmesh.load(tmp_path / "model.json").to_dict() == rates.to_dict()
