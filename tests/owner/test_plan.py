"""Plans: `rowmesh fit --add-to-plan` writes one, and a peer with `--plan` keeps to it."""

import tomllib

import numpy as np
import pytest

from rowmesh.cli import main
from rowmesh_peer.errors import InputError
from rowmesh_peer.owner.table.plan import Plan
from support.clinics import clinics
from support.owners import Study

TABLES = [table.assign(site=np.arange(len(table)) % 2 + 1) for table in clinics()]
PLAIN = {"predictors": ["age", "ward", "site"], "categorical": ["site"], "complete_on": ["dose"]}
NET = {"predictors": ["age", "dose"], "cv": 3, "seed": 2, "l1_ratio": 0.5, "standardize": True}


def add(path, outcome="y", **options):
    words = ["fit", "--outcome", outcome, "--add-to-plan", str(path)]
    for name, value in options.items():
        words.append(f"--{name.replace('_', '-')}")
        words += [] if value is True else [",".join(map(str, np.ravel(value)))]
    return main(words)


@pytest.fixture
def study(tmp_path):
    for options in (PLAIN, NET, {"predictors": []}, {"outcome": "age", "alpha": 1}):
        assert add(tmp_path / "plan.toml", **options) == 0
    return Study(TABLES, Plan.load(tmp_path / "plan.toml"))


@pytest.mark.parametrize(
    "options",
    [
        PLAIN,
        NET,
        {"predictors": []},
        {"outcome": "age", "alpha": 1.0, "l1_ratio": 1, "seed": 9},
        PLAIN | {"predictors": ["SITE", "ward", "age"], "categorical": ["ward", "site"]},
        PLAIN | {"complete_on": ["age", "dose"], "tol": 1e-8},
    ],
    ids=str,
)
def test_a_listed_model_runs_however_it_is_spelled(study, options):
    np.testing.assert_allclose(study.fit(**options).coef, Study(TABLES).fit(**options).coef)


@pytest.mark.parametrize(
    "options",
    [
        PLAIN | {"outcome": "dose", "complete_on": ["y"]},
        PLAIN | {"predictors": ["age", "site"]},
        PLAIN | {"categorical": []},
        PLAIN | {"complete_on": []},
        NET | {"complete_on": ["ward"]},
        {"outcome": "age", "predictors": ["y"], "alpha": 1},
    ],
    ids=str,
)
def test_other_columns_are_refused_before_anything_is_told_of_them(study, options):
    reason = r"its --plan lists (no model|these columns, but).*--add-to-plan"
    with pytest.raises(InputError, match=reason):
        study.job(**options)
    with pytest.raises(InputError, match=reason):
        study.start(Study(TABLES).job(**options))  # from an orchestrator that has not asked


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        (PLAIN | {"alpha": 1e9}, "--alpha"),
        (PLAIN | {"cv": 2}, "--cv"),
        (PLAIN | {"no_intercept": True}, "--no-intercept"),
        (PLAIN | {"nonnegative": True}, "--nonnegative"),
        (NET | {"seed": 3}, "--seed"),
        (NET | {"cv": 4}, "--cv"),
        (NET | {"l1_ratio": 1}, "--l1-ratio"),
        (NET | {"standardize": False}, "--standardize"),
        ({"predictors": ["age", "dose"]}, "--cv"),
    ],
    ids=str,
)
def test_another_penalty_or_other_folds_are_refused_by_name(study, options, flag):
    with pytest.raises(InputError, match=f"with another choice of {flag}:"):
        study.fit(**options)


def test_the_refusal_compares_with_the_nearest_model(tmp_path):
    for options in ({"predictors": NET["predictors"]}, NET):
        assert add(tmp_path / "plan.toml", **options) == 0
    with pytest.raises(InputError, match="another choice of --standardize:"):
        Study(TABLES, Plan.load(tmp_path / "plan.toml")).fit(**NET | {"standardize": False})


def test_adding_keeps_what_the_file_holds_and_runs_nothing(tmp_path, capsys):
    path = tmp_path / "plan.toml"
    path.write_bytes('# Approved by the Süd board\r\n[[models]]\r\noutcome = "a"'.encode("utf-16"))
    names = ['a"]\\', "x\x1b[31m\x7f\u202e", "😀"]
    words = ["fit", "absent.csv", "--outcome", names[0], "--predictors", ",".join(names[1:])]
    for told in ("Added model 2", "model 2 of"):
        assert main([*words, "--add-to-plan", str(path)]) == 0
        assert told in capsys.readouterr().err
    text = path.read_text()
    assert text.startswith("# Approved by the Süd board") and text.replace("\n", "").isprintable()
    assert tomllib.loads(text)["models"] == [
        {"outcome": "a"},
        {"outcome": names[0], "predictors": names[1:]},
    ]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[[models]\n", "not valid TOML"),
        ("version = 2", "version must be the number 1, not 2"),
        ('[[model]]\noutcome = "y"', "of the cohort, and no 'model'"),
        ('[models]\noutcome = "y"', "[[models]] for each model"),
        ("models = [3]", "model 1: it should be"),
        ('models = [{outcome = "z"}]', "not valid TOML"),
        ("[[models]]\ncv = 3", "model 1: give outcome"),
        ('[[models]]\noutcome = "y"\npredictor = ["a"]', "predictor is no key of a model"),
        ('[[models]]\noutcome = "y"\npredictors = "a,b"', "predictors must be a list"),
        ('[[models]]\noutcome = "y"\ncv = "5"', "cv should be a valid integer"),
        ('[[models]]\noutcome = "y"\nalpha = -1', "alpha must be 0 or more"),
        ('[[models]]\noutcome = "y"\nalpha = 1\ncv = 3', "give either alpha or cv"),
        ('[[models]]\noutcome = "y"\npredictors = ["y"]', "name 'y' more than once"),
        ('[[models]]\noutcome = "y"\npredictors = []\ncategorical = ["a"]', "not a predictor"),
    ],
)
def test_a_bad_plan_is_explained_and_left_as_it_is(tmp_path, capsys, text, complaint):
    (path := tmp_path / "plan.toml").write_text(text)
    assert add(path, predictors=["age"]) == 2
    assert complaint in capsys.readouterr().err and path.read_text() == text
