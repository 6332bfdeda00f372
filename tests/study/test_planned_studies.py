"""A plan approves a model with its family, formula and subgroup, or a cohort's table."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from rowmesh.cli import main
from rowmesh_peer.errors import InputError
from support.owners import Study, as_words, patients, plan_of, refusal

TABLES = patients()
MODEL = {"formula": "died ~ log(dose) + sex*ward", "family": "binomial", "where": "age >= 50"}
MODEL |= {"errors": "robust", "row_weights": "weight"}
RATES = {"formula": "visits ~ age", "family": "poisson", "exposure": "years"}
RATES |= {"errors": "grouped", "groups": "doctor"}
COHORT = {"columns": ["age", "grade"], "categorical": ["grade"], "by": "sex"}


@pytest.fixture
def plan(tmp_path):
    return plan_of(tmp_path / "plan.toml", MODEL, RATES, COHORT)


def test_adding_writes_each_entry_once_in_the_words_of_its_options(plan, tmp_path, capsys):
    path = tmp_path / "plan.toml"
    for asked, entry in ((RATES, "model 2"), (COHORT, "description 1")):
        assert main([*as_words(asked), "--add-to-plan", str(path)]) == 0
        assert f"It is {entry} of" in capsys.readouterr().err
    written = tomllib.loads(path.read_text())
    assert written == {"version": 1, "models": [MODEL, RATES], "descriptions": [COHORT]}


@pytest.mark.parametrize(
    "asked",
    [
        MODEL | {"formula": "died~ward+sex+ward:sex+log( DOSE )", "where": "(AGE>=50.0)"},
        MODEL | {"reference": {"ward": "B"}},
        RATES | {"formula": None, "outcome": "visits", "predictors": ["age"]},
        COHORT | {"columns": ["GRADE", "age"], "min_level_rows": 10},
    ],
    ids=str,
)
def test_an_entry_runs_however_it_is_spelled(plan, asked):
    found = Study(TABLES, plan).fit(**asked).to_frame()
    assert found.equals(Study(TABLES, allowed=None).fit(**asked).to_frame())


@pytest.mark.parametrize(
    ("asked", "complaint"),
    [
        (MODEL | {"family": "poisson"}, "another choice of --family:"),
        (MODEL | {"family": "gaussian"}, "another choice of --family:"),
        (MODEL | {"errors": "classical"}, "another choice of --errors:"),
        (MODEL | {"where": "age >= 51"}, "another choice of --where:"),
        (MODEL | {"where": "age > 50"}, "another choice of --where:"),
        (MODEL | {"where": None}, "another choice of --where:"),
        (MODEL | {"row_weights": "years"}, "another choice of --row-weights:"),
        (MODEL | {"row_weights": None}, "another choice of --row-weights:"),
        (MODEL | {"offset": "years"}, "another choice of --offset:"),
        (MODEL | {"formula": "died ~ log(dose) + sex + ward"}, "no model of 'died'"),
        (MODEL | {"formula": "died ~ sqrt(dose) + sex*ward"}, "no model of 'died'"),
        (MODEL | {"formula": "died ~ log(dose)*sex*ward"}, "no model of 'died'"),
        (RATES | {"formula": "visits ~ age + I(age**2)"}, "no model of 'visits'"),
        (RATES | {"groups": "ward"}, "another choice of --groups:"),
        (RATES | {"exposure": "weight"}, "another choice of --exposure:"),
        (RATES | {"where": "age >= 50"}, "another choice of --where:"),
        (COHORT | {"where": "age >= 50"}, "another choice of --where:"),
        (COHORT | {"by": "ward"}, "no description with just these columns"),
        (COHORT | {"columns": ["age", "sex"], "by": "grade"}, "another choice of --by:"),
        (COHORT | {"complete_on": ["dose"]}, "another choice of --complete-on"),
        ({"columns": ["visits", "age"]}, "`rowmesh describe --add-to-plan`"),
    ],
)
def test_any_change_is_refused_whatever_else_is_allowed(plan, asked, complaint):
    words = {"binomial", "poisson", "formula", "where", "weights", "errors"}
    assert complaint in refusal(TABLES, asked, plan, allowed=words, min_difference=5)


def test_the_intercept_of_a_formula_is_part_of_the_model(plan):
    with pytest.raises(InputError, match="another choice of --no-intercept"):
        Study(TABLES, plan).fit(**RATES | {"formula": "visits ~ age - 1"})


def test_allow_describe_adds_tables_of_all_rows(plan):
    study = Study(TABLES, plan, allowed={"describe"})
    assert study.describe(columns=["y"], by="ward").rows == 540
    other = {"columns": ["y"], "where": "age >= 50"}
    assert "its --plan lists" in refusal(TABLES, other, plan, allowed={"describe", "where"})
    assert "--allow where" in refusal(TABLES, other, plan, allowed={"describe"}, min_difference=5)
    assert Study(TABLES, plan, allowed={"describe", "where"}, min_difference=5).fit(**other).cells


def test_unlisted_tables_under_a_plan_cannot_be_subtracted_to_leave_one_record(tmp_path):
    """The plan has one model, which leaves out one row, and does not use the column `y` at all."""
    tables = [table.copy() for table in TABLES]
    tables[1].loc[7, "dose"] = np.nan
    plan = plan_of(tmp_path / "plan.toml", {"outcome": "age", "predictors": ["dose"]})
    study = Study(tables, plan, allowed={"describe"})
    with pytest.raises(InputError, match=r"--plan|--min-difference"):
        whole, less = (
            study.describe(columns=["y"], complete_on=c).cells[1] for c in ([], ["dose"])
        )
        assert whole.count * whole.mean - less.count * less.mean != pytest.approx(tables[1].y[7])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('[[descriptions]]\noutcome = "y"', "description 1: outcome is no key of a description"),
        ('[[descriptions]]\nwhere = "age"', "description 1: where must be a condition"),
        ('[[models]]\nformula = "y ~ open(x)"', "model 1: formula"),
        ('[[models]]\noutcome = "y"\nfamily = "gamma"', "model 1: family should be"),
        ('[[models]]\noutcome = "y"\nexposure = "t"', "model 1: exposure is for"),
    ],
)
def test_a_bad_entry_is_explained_and_left_as_it_is(tmp_path, capsys, text, complaint):
    (path := tmp_path / "plan.toml").write_text(text)
    assert main([*as_words(COHORT), "--add-to-plan", str(path)]) == 2
    assert complaint in capsys.readouterr().err and path.read_text() == text


@pytest.mark.parametrize("given", [{"family": "binomial", "outcome": "died"}, {"columns": ["y"]}])
def test_the_analyst_cannot_choose_the_root(given):
    study = Study(TABLES, allowed={"binomial", "describe"}, min_difference=5)
    job = study.job(**given)
    assert study.owners[1].admit(job) is not None
    with pytest.raises(InputError, match="root is not the peer at the centre"):
        study.owners[1].admit(replace(job, root=2))
