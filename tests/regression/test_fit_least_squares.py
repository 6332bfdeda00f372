"""Ordinary least squares across owners, against statsmodels, NIST and QR on the pooled rows."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import rowmesh
from rowmesh.backends.simulation import Faults, Simulation, Spell
from rowmesh.job.study.fit_options import FitOptions
from rowmesh.job.study.tables import designs_of
from rowmesh.job.topology import build
from support.clinics import assert_like_statsmodels, clinics, fit, pooled

pytestmark = pytest.mark.usefixtures("from_records_or_summaries")

PREDICTORS = ["age", "ward", "dose"]
PUBLIC_MODELS = [
    ("heart", "thalach", ["age", "sex", "cp", "trestbps"], ["cp"]),
    ("heart", "chol", ["age", "sex", "restecg", "oldpeak", "num"], ["restecg", "num"]),
    ("heart", "oldpeak", ["thal", "ca", "slope", "age"], ["thal", "slope"]),
    ("penguins", "body_mass_g", ["species", "sex", "flipper_length_mm"], []),
    ("penguins", "bill_depth_mm", ["island", "species", "year", "bill_length_mm"], ["year"]),
]


@pytest.mark.parametrize(("folder", "outcome", "predictors", "categorical"), PUBLIC_MODELS)
def test_public_tables_match_statsmodels(corpus, folder, outcome, predictors, categorical):
    paths = sorted((corpus / "regression" / folder).glob("*.csv"))
    tables = [pd.read_csv(path, na_values="?") for path in paths]
    x, y = pooled(tables, outcome, predictors, categorical)
    result = fit(paths, outcome=outcome, predictors=predictors, categorical=categorical)
    assert_like_statsmodels(result.to_dict(), x, y)
    assert result.dropped == sum(map(len, tables)) - len(y)


def digits(found, certified):
    found, certified = np.atleast_1d(found, certified)
    error = np.abs(found - certified) / np.where(certified == 0, 1, np.abs(certified))
    return -np.log10(max(error.max(), 1e-15))


@pytest.mark.parametrize(
    "name", ["Norris", "Pontius", "NoInt1", "Longley", "Filip", "Wampler1", "Wampler4"]
)
def test_nist_to_within_two_digits_of_qr(corpus, name):
    folder = corpus / "regression" / "nist"
    certified = json.loads((folder / "certified.json").read_text())[name]
    table = pd.read_csv(folder / f"{name}.csv", dtype=str).map(float)
    intercept = certified["intercept"]
    x, y = (each.to_numpy() for each in pooled([table], "y", list(table)[1:], (), intercept))
    q, r = linalg.qr(x, mode="economic")
    coef = linalg.solve_triangular(r, y @ q)
    residual = np.linalg.norm(y - x @ coef)
    sigma = residual / np.sqrt(len(y) - len(coef))
    by_qr = {
        "coef": coef,
        "stderr": sigma * np.linalg.norm(linalg.solve_triangular(r, np.eye(len(r))), axis=1),
        "sigma": sigma,
        "r2": 1 - (residual / np.linalg.norm(y - intercept * y.mean())) ** 2,
    }
    result = fit(folder / f"{name}.csv", peers=3, no_intercept=not intercept)
    for field, value in by_qr.items():
        ours, theirs = (digits(each, certified[field]) for each in (getattr(result, field), value))
        print(f"{name} {field}: {ours:.1f} digits, and QR {theirs:.1f}")
        assert ours >= theirs - 2, field


@pytest.mark.parametrize("sizes", [(90,), (40, 50), (40, 55, 65), (12, 1, 30, 2, 25)])
def test_any_number_of_owners_match_statsmodels(sizes):
    tables = clinics(sizes)
    result = fit(tables)
    assert_like_statsmodels(result.to_dict(), *pooled(tables, "y", PREDICTORS))
    assert ("not hidden" in result.message) == (len(sizes) < 3)


def test_without_an_intercept_r_squared_is_uncentred():
    tables = clinics()
    result = fit(tables, predictors="dose,age", no_intercept=True)
    assert_like_statsmodels(result.to_dict(), *pooled(tables, "y", ["dose", "age"], (), False))


def test_the_intercept_alone_is_the_mean():
    tables = clinics()
    result, y = fit(tables, predictors=[]), pd.concat(tables).y
    np.testing.assert_allclose([*result.coef, *result.stderr], [y.mean(), y.sem()], rtol=1e-12)


def test_an_owner_may_lack_a_level_or_have_no_rows_left():
    tables = clinics((30, 30, 30, 30))
    tables[0] = tables[0][tables[0].ward == "Süd"]
    tables[1]["ward"] = None
    tables[2].loc[:4, "age"] = np.nan
    result = fit(tables)
    assert_like_statsmodels(result.to_dict(), *pooled(tables, "y", PREDICTORS))
    assert (result.dropped, [peer.rows for peer in result.peers]) == (35, [10, 0, 25, 30])
    assert "No rows of table 2" in result.message


def test_an_owner_without_rows_hides_nobody():
    tables = clinics()
    tables[0]["y"] = np.nan
    assert "not hidden" in fit(tables).message


@pytest.mark.parametrize(
    ("extra", "collinear"),
    [
        (lambda t: 12 * t.age, ["age", "extra"]),
        (lambda t: 1.8 * t.age + 32, ["intercept", "age", "extra"]),
        (lambda t: t.age / 7 + 1e6, ["intercept", "age", "extra"]),
        (lambda t: 0.1, ["intercept", "extra"]),
        (lambda t: 0.0, ["extra"]),
        (lambda t: t.ward == "A", ["intercept", "ward[B]", "ward[Süd]", "extra"]),
    ],
)
def test_collinear_terms_are_named_and_the_others_keep_their_errors(extra, collinear):
    tables = clinics()
    wider = [table.assign(extra=extra) for table in tables]
    plain, result = fit(tables), fit(wider)
    assert (result.collinear, result.rank) == (collinear, 5)
    assert all(repr(name) in result.message for name in collinear)
    fields = result.to_dict()
    for place, term in enumerate(result.terms):
        if term in collinear:
            assert fields["stderr"][place] is fields["t"][place] is fields["p"][place] is None
        else:
            assert result.coef[place] == pytest.approx(plain.coef[place], rel=1e-9)
            assert result.stderr[place] == pytest.approx(plain.stderr[place], rel=1e-9)
    np.testing.assert_allclose(result.predict(wider[0]), plain.predict(tables[0]), rtol=1e-10)


def test_a_dependence_that_rounding_has_blurred_spares_the_intercept():
    tables = [t.assign(start=1e7 + t.age, end=1e7 + t.age + t.dose) for t in clinics()]
    result, plain = fit(tables, predictors="start,dose,end"), fit(tables, predictors="start,dose")
    assert (result.collinear, result.rank) == (["start", "dose", "end"], 3)
    np.testing.assert_allclose(result.coef, [*plain.coef, 0])


@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0), (1e12, 0), (1, 2**40), (2**30, 2**70)])
def test_a_column_s_unit_and_origin_do_not_matter(unit, offset):
    tables = [table.assign(age=table.age.round()) for table in clinics()]
    plain = fit(tables)
    moved = fit([table.assign(age=table.age * unit + float(offset)) for table in tables])
    units = np.array([unit, 1, 1, 1])
    np.testing.assert_allclose(moved.coef[1:] * units, plain.coef[1:], rtol=1e-10)
    np.testing.assert_allclose(moved.stderr[1:] * units, plain.stderr[1:], rtol=1e-10)


def test_an_exact_fit_with_no_rows_to_spare_has_no_errors():
    result = fit({"y": [1, 3], "x": [0, 1]}, peers=2)
    np.testing.assert_allclose(result.coef, [1, 2])
    assert result.sigma is result.stderr is None and "too few rows" in result.message


def test_a_constant_outcome_is_valid_json():
    fields = fit([table.assign(y=0.1) for table in clinics()]).to_dict()
    assert fields["coef"] == [0.1, 0, 0, 0, 0] and fields["r2"] is None
    json.dumps(fields, allow_nan=False)


def test_predictions_match_the_design_and_mind_gaps_and_new_levels():
    tables = clinics()
    result, (x, _) = fit(tables), pooled(tables, "y", PREDICTORS)
    new = tables[0].drop(columns="y")
    new.loc[3, "dose"] = np.nan
    expected = (x @ result.coef).to_numpy()[: len(new)].copy()
    expected[3] = np.nan
    np.testing.assert_allclose(result.predict(new), expected)
    with pytest.raises(rowmesh.InputError, match="'ward' has the level 'Z'"):
        result.predict({"age": [1], "dose": [2], "ward": ["Z"]})


@pytest.mark.parametrize("victim", range(3))
def test_a_fit_survives_lost_messages_and_a_restart(victim):
    tables = clinics()
    options = FitOptions.parse({"outcome": "y", "cv": 3, "l1_ratio": 0.5})
    model, blocks = designs_of(tables, options, options.reading).among(3)
    job = options.study_job("job", ("a", "b", "c"), build("ring", 3), model, own_rows=True)
    calm = Simulation(job, blocks).run()
    crash = Spell((victim,), 0.7 * calm.result.seconds, calm.result.seconds)
    rough = Simulation(job, blocks, 1, Faults(loss=0.05, repeats=0.1, crashes=(crash,))).run()
    assert rough.result.status == "solved" and rough.result.seconds > calm.result.seconds
    np.testing.assert_allclose(rough.answer.coef, calm.answer.coef, rtol=1e-9)


def test_ten_times_the_rows_adds_no_traffic():
    few, many = (fit(clinics((size,) * 3)) for size in (300, 3000))
    assert many.bytes / many.sums < 1.05 * few.bytes / few.sums and many.sums <= few.sums + 1


def test_levels_that_span_many_slabs_of_rows_match_statsmodels():
    tables = clinics((90_000, 40, 40))
    result = fit(tables)
    x, y = pooled(tables, "y", ["age", "ward", "dose"])
    assert_like_statsmodels(result.to_dict(), x, y)
