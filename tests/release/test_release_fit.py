"""Programs that fit a regression as they did with a release, and the results that they stored."""

import csv
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from release_support import here, output
from released_jobs import FITS, MODEL, PATIENTS
from released_json import answer_differences

import rowmesh

# Worked out by hand: the slope is Sxy / Sxx = −2, and the standard deviation of x is 2.
LINE = {"x": [-2, -2, 2, 2], "y": [8, 6, 0, -2]}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_printed_and_written_as_before(later_release, name, tmp_path):
    printed = json.loads(output(here(*FITS[name], "--json", "--out", tmp_path / "fit.json")))
    assert answer_differences(printed, later_release.read_json(f"{name}.json")) == []
    assert json.loads((tmp_path / "fit.json").read_text()) == printed


@pytest.mark.parametrize("name", FITS)
def test_the_table_of_coefficients_is_written_as_before(later_release, name, tmp_path):
    output(here(*FITS[name], "--out", tmp_path / "fit.csv"))
    old, new = pd.read_csv(later_release.stored / f"{name}.csv"), pd.read_csv(tmp_path / "fit.csv")
    pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, rtol=1e-8, atol=0)


def test_a_stored_table_of_coefficients_opens(later_release):
    found = json.loads(output(here("inspect", later_release.stored / "fit.csv", "--json")))
    heading, *rows = csv.reader((later_release.stored / "fit.csv").read_text().splitlines())
    assert (found["names"], found["rows"]) == (heading[1:], len(rows))
    assert found["sum"] == pytest.approx(sum(float(cell) for row in rows for cell in row[1:]))


def test_a_fit_result_has_the_fields_of_the_json(later_release):
    penalty = {"cv": 3, "seed": 1, "l1_ratio": 0.5, "standardize": True}
    result = rowmesh.fit(tables=PATIENTS, **MODEL, **penalty, transport="memory")
    released, plain = later_release.read_json("fit-cv.json"), result.to_dict()
    assert isinstance(result, rowmesh.FitResult) and isinstance(result.coef, np.ndarray)
    assert answer_differences(plain, released) == []
    for field in released.keys() - {"peers", "cv"}:
        np.testing.assert_equal(getattr(result, field), plain[field])
    for field in released["cv"]:
        np.testing.assert_equal(getattr(result.cv, field), plain["cv"][field])
    assert all(term in result.summary() for term in released["terms"])


@pytest.mark.parametrize(
    ("options", "coef"),
    [
        ({"tol": 1e-8, "timeout": 60, "grace": 5, "peers": 2, "topology": "path"}, [3, -2]),
        ({"no_intercept": True}, [-2]),
        ({"nonnegative": True}, [3, 0]),
        ({"categorical": "x"}, [7, -8]),
        ({"alpha": 2}, [3, -1.5]),
        ({"alpha": 2, "standardize": True}, [3, -1]),
        ({"alpha": 12, "l1_ratio": 0}, [3, -0.5]),
    ],
)
def test_the_options_as_keywords_and_as_flags(options, coef, tmp_path):
    options = options | {"outcome": "y", "transport": "memory"}
    assert rowmesh.fit(LINE, **options).coef == pytest.approx(coef, abs=1e-7)
    pd.DataFrame(LINE).to_csv(tmp_path / "line.csv", index=False)
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in options.items()
    ]
    printed = json.loads(output(here("fit", tmp_path / "line.csv", *flags, "--json")))
    assert printed["coef"] == pytest.approx(coef, abs=1e-7)


def test_the_options_for_text_files(tmp_path):
    (tmp_path / "line.csv").write_text("Проба\nх;y\n0;1\n0,5;2\n1,5;4\n", encoding="cp1251")
    reading = {"delimiter": ";", "decimal": ",", "encoding": "cp1251", "skip": 1}
    result = rowmesh.fit(tmp_path / "line.csv", outcome="y", transport="memory", **reading)
    assert (result.terms, result.coef) == (["intercept", "х"], pytest.approx([1, 2]))


def test_a_notice_is_an_input_warning():
    with pytest.warns(rowmesh.InputWarning):
        rowmesh.fit({"id": [1, 2, 3, 4], "y": LINE["y"]}, outcome="y", transport="memory")


@pytest.mark.parametrize("name", FITS)
def test_a_stored_result_is_loaded_whole(later_release, name):
    released = later_release.read_json(f"{name}.json")
    loaded = rowmesh.load(later_release.stored / f"{name}.json")
    assert answer_differences(loaded.to_dict(), released) == []
    assert (loaded.family, loaded.coef.tolist()) == ("gaussian", released["coef"])
    assert all(term in loaded.summary() for term in released["terms"])
    table = pd.read_csv(later_release.stored / f"{name}.csv", index_col="term")
    pd.testing.assert_frame_equal(loaded.to_frame(), table, rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", FITS)
def test_a_stored_result_with_categories_says_what_it_lacks_to_predict(later_release, name):
    loaded = rowmesh.load(later_release.stored / f"{name}.json")
    with pytest.raises(rowmesh.InputError, match=r"lacks .* reference level.* fit it again"):
        loaded.predict(PATIENTS[0])


def loaded_as_released(release, table, folder, **options):
    """A fit of this table, stored with only the fields that the release wrote."""
    today = rowmesh.fit(table, outcome="y", transport="memory", **options).to_dict()
    fields = {name: today[name] for name in release.read_json("fit.json")}
    (folder / "fit.json").write_text(json.dumps(fields))
    return rowmesh.load(folder / "fit.json")


@pytest.mark.parametrize(("no_intercept", "expected"), [(False, [3, -7]), (True, [0, -10])])
def test_a_released_result_of_numbers_predicts(later_release, no_intercept, expected, tmp_path):
    loaded = loaded_as_released(later_release, LINE, tmp_path, no_intercept=no_intercept)
    assert loaded.predict({"x": [0, 5]}) == pytest.approx(expected)


def test_a_released_result_with_dates_says_what_it_lacks_to_predict(later_release, tmp_path):
    table = pd.DataFrame(LINE).assign(x=pd.to_datetime(LINE["x"], unit="D"))
    with pytest.raises(rowmesh.InputError, match="which columns are dates"):
        loaded_as_released(later_release, table, tmp_path).predict(table)


def test_a_stored_file_that_holds_no_model_says_so(later_release):
    for name, complaint in (
        ("fit.csv", "lacks the model"),
        ("result.json", "not the result of a fit"),
    ):
        with pytest.raises(rowmesh.InputError, match=complaint):
            rowmesh.load(later_release.stored / name)


def test_a_result_that_was_pickled_with_only_the_released_fields_works(later_release):
    result = rowmesh.fit(LINE, outcome="y", transport="memory")
    for name in vars(result).keys() - {*later_release.read_json("fit.json"), "_model"}:
        del vars(result)[name]
    restored = pickle.loads(pickle.dumps(result))
    assert "intercept" in restored.summary() and restored.to_dict()["wald"] == []
    assert restored.predict({"x": [1]}) == pytest.approx([1])
