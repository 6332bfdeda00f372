"""`rowmesh peer --allow`: an owner takes part in nothing new until it has opted in."""

import numpy as np
import pandas as pd
import pytest

import rowmesh
from rowmesh.cli import main
from rowmesh_peer.errors import InputError
from support.clinics import saved
from support.owners import Study, as_words, patients, plan_of, refusal

TABLES = patients()
AGE = {"outcome": "y", "predictors": ["age"]}
NEEDING = [
    ("binomial", AGE | {"outcome": "died", "family": "binomial"}),
    ("poisson", AGE | {"outcome": "visits", "family": "poisson", "exposure": "years"}),
    ("formula", {"formula": "y ~ log(dose) + I((age - 50)**2) + sex*ward"}),
    ("where", AGE | {"where": "age >= 60"}),
    ("weights", AGE | {"row_weights": "weight"}),
    ("errors", AGE | {"errors": "robust"}),
    ("errors", AGE | {"errors": "grouped", "groups": "doctor"}),
    ("describe", {"columns": ["age", "sex"], "by": "ward"}),
]
EVERY = {word for word, _ in NEEDING}
each_word = pytest.mark.parametrize(("word", "asked"), NEEDING, ids=[word for word, _ in NEEDING])


@each_word
def test_it_is_refused_by_default_and_under_all_the_other_words(word, asked):
    for rules in ({}, {"allowed": EVERY - {word}, "min_difference": 5}):
        assert f"has not given --allow {word}:" in refusal(TABLES, asked, **rules)


@each_word
def test_its_own_word_or_a_plan_is_enough(word, asked, tmp_path):
    allowing = Study(TABLES, allowed={word}, min_difference=5 if word in "where describe" else 1)
    run = rowmesh.describe if "columns" in asked else rowmesh.fit
    expected = run(TABLES, **asked, transport="memory").to_frame()
    for study in (allowing, Study(TABLES, plan_of(tmp_path / "plan.toml", asked))):
        pd.testing.assert_frame_equal(study.fit(**asked).to_frame(), expected, rtol=1e-7)


@each_word
def test_tables_on_the_command_line_need_no_word(word, asked, tmp_path):
    paths = map(str, saved(TABLES, tmp_path))
    assert main([*as_words(asked), *paths, "--transport", "memory"]) == 0


def test_one_owner_that_has_not_opted_in_is_enough():
    study = Study(TABLES, allowed=EVERY)
    study.restart(2, TABLES[2], allowed=frozenset())
    with pytest.raises(InputError, match="--allow binomial,formula,errors:"):
        study.fit(formula="died ~ age", family="binomial", errors="robust")


@pytest.mark.parametrize(("word", "asked"), [NEEDING[3], NEEDING[-1]])
def test_choosing_rows_needs_a_least_difference(word, asked, tmp_path, capsys):
    assert f"--allow {word} needs --min-difference" in refusal(TABLES, asked, allowed=EVERY)
    assert main(["init", str(tmp_path), "a=127.0.0.1:7001"]) == 0
    peer = ["peer", "a", "--cluster", str(tmp_path / "cluster.toml"), "--table", "t.csv"]
    for more in ([], ["--min-difference", "1"]):
        assert main([*peer, "--allow", f"binomial,{word}", *more]) == 2
        assert f"--allow {word} needs --min-difference or --plan" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--allow binomial", "--allow is a rule for --table"),
        ("--table t.csv --allow logistic", "and not 'logistic'"),
        ("--table t.csv --allow all --allow binomial", "and not 'all'"),
    ],
)
def test_a_word_that_means_nothing_stops_the_peer(tmp_path, capsys, words, complaint):
    assert main(["init", str(tmp_path), "a=127.0.0.1:7001"]) == 0
    assert main(["peer", "a", "--cluster", str(tmp_path / "cluster.toml"), *words.split()]) == 2
    assert complaint in capsys.readouterr().err


@pytest.mark.parametrize(
    "asked",
    [
        AGE | {"where": "dose > 2"},
        AGE | {"offset": "dose"},
        AGE | {"row_weights": "dose"},
        AGE | {"errors": "grouped", "groups": "dose"},
        {"formula": "y ~ age + log(dose)"},
        {"columns": ["age"], "by": "dose"},
        {"columns": ["age"], "complete_on": ["dose"]},
    ],
    ids=str,
)
def test_no_option_reaches_a_column_that_is_not_allowed(asked):
    study = Study(TABLES, allowed=EVERY, min_difference=5, columns=("y", "age"))
    with pytest.raises(InputError, match="--allow-columns leaves out the column 'dose'"):
        study.job(**asked)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(age > 60)",
        "I(age > 60) ~ dose",
        "y ~ I(dose * (age > 60))",
        "y ~ I(grade > dose)",
        "y ~ I(grade > 0 and sex == 'F')",
    ],
)
def test_a_comparison_in_a_formula_is_a_subgroup(formula):
    asked = {"formula": formula}
    reason = refusal(TABLES, asked, allowed=EVERY - {"where"}, min_difference=5)
    assert "picks a subgroup, and its owner has not given --allow where" in reason
    assert "needs --min-difference" in refusal(TABLES, asked, allowed=EVERY)
    assert Study(TABLES, allowed=EVERY, min_difference=5).fit(**asked).rows == 540


@pytest.mark.parametrize("formula", ["I(grade > 0) ~ age", "y ~ I(ward == 'B') + I(2 <= grade)"])
def test_a_comparison_that_only_merges_common_levels_is_none(formula):
    assert Study(TABLES, allowed={"formula"}).fit(formula=formula).rows == 540
    tables = [table.copy() for table in TABLES]
    tables[1].loc[0, "grade"] = 9
    assert "picks a subgroup" in refusal(tables, {"formula": formula}, allowed={"formula"})


@pytest.mark.parametrize(
    "asked",
    [
        {"formula": "y ~ abs(age - 63)"},
        {"formula": "y ~ log(age - 5)"},
        {"formula": "y ~ I(1 / (age + -5))"},
        {"formula": "y ~ I((120 - age) ** 0.5)"},
        {"formula": "y ~ exp(age / 50)"},
        {"formula": "y ~ sqrt(log(age))"},
        {"formula": "y ~ I(1e40 * age)"},
        AGE | {"where": "abs(age - 63) < 9"},
    ],
    ids=str,
)
def test_an_expression_that_can_be_aimed_needs_a_plan(asked, tmp_path):
    assert "only its --plan" in refusal(TABLES, asked, allowed=EVERY, min_difference=5)
    assert Study(TABLES, plan_of(tmp_path / "plan.toml", asked)).fit(**asked).status == "solved"


def test_refusals_of_a_sum_do_not_find_the_least_of_negative_values():
    """In a column such as a change or a z-score, log(x + c) has its edge where c puts it."""
    tables = [table.assign(change=table.age - 60) for table in TABLES]
    least, outcomes = pd.concat(tables).change.min(), []
    for shift in (-least - 0.01, -least + 0.01):
        try:
            Study(tables, allowed={"formula"}).job(formula=f"y ~ sqrt(change + {shift:.2f})")
            outcomes.append(True)
        except InputError:
            outcomes.append(False)
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(
    "asked",
    [
        {"formula": "y ~ log(odd)"},
        {"formula": "y ~ age + word"},
        {"formula": "y ~ I(word * 2)"},
        {"formula": "odd ~ age", "family": "poisson"},
        {"formula": "word ~ age", "family": "binomial"},
        AGE | {"row_weights": "odd"},
        AGE | {"offset": "word"},
        AGE | {"where": "odd < 0"},
        AGE | {"where": "word > 0"},
        AGE | {"outcome": "visits", "family": "poisson", "exposure": "odd"},
    ],
    ids=str,
)
def test_a_refusal_holds_no_value_or_count_of_the_data(asked):
    reasons = set()
    for rows, number, word in ((1, -7.25, "leprosy"), (2, -913.5, "plague")):
        tables = [table.assign(odd=table.dose, word=table.sex) for table in TABLES]
        for table in tables:
            table.loc[np.arange(rows), ["odd", "word"]] = number, word
        with pytest.raises(InputError, match=r"odd|word|--min-rows") as refused:
            Study(tables, allowed=EVERY, min_difference=5).fit(**asked)
        reasons.add(str(refused.value))
    assert len(reasons) == 1
