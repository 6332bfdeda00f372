"""Terms that each meet an owner's rules, but would together show one record."""

import numpy as np
import pytest

from rowmesh_peer.errors import InputError
from rowmesh_peer.owner.table.rules import ALLOWANCES
from support.owners import Study, patients, plan_of, refusal

RULE = "its rule --min-level-rows 3 is not met"
ALL = {"allowed": frozenset(ALLOWANCES), "min_difference": 5}
SHIFTED = {"outcome": "hiv", "offset": "age", "predictors": ["age", "dose"]}


def with_rare_rows(rows):
    """At one owner, so many rows alone have hiv, a severity of 3, or both a and b equal to 2."""
    tables = []
    for owner, table in enumerate(patients()):
        rare, place = (table.index < rows) & (owner == 1), table.index % 3
        severity = np.where(rare, 3, place)
        a, b = np.where(rare | (place == 1), 2, 1), np.where(rare | (place == 2), 2, 1)
        tables.append(table.assign(hiv=1 * rare, severity=severity, a=a, b=b))
    return tables


def test_without_the_rules_an_offset_gives_a_rare_outcome_away():
    tables = with_rare_rows(1)
    result = Study(tables, allowed=None, min_level_rows=1).fit(**SHIFTED)
    record = np.linalg.solve(result.covariance / result.sigma**2, result.coef + np.eye(3)[1])
    assert record == pytest.approx([1, tables[1].age[0], tables[1].dose[0]], rel=1e-6)


def test_the_offset_of_a_linear_model_needs_consent():
    assert "--allow formula" in refusal(patients(), SHIFTED | {"outcome": "y"})


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("asked", [SHIFTED, {"formula": "I(hiv + age) ~ age + dose"}], ids=str)
def test_a_rare_value_cannot_hide_in_a_sum(asked, pooled):
    assert f"{RULE}: in 'hiv'" in refusal(with_rare_rows(1), asked, pooled_levels=pooled, **ALL)
    assert Study(with_rare_rows(5), **ALL).fit(**asked).rows == 540


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a*b + age",
        "y ~ severity + I(severity**2) + I(severity**3) + age",
        "y ~ severity + log1p(severity) + sqrt(severity)",
        "y ~ severity + I((severity + 100)**2) + I((severity + 100)**3)",
    ],
)
def test_terms_may_not_together_pick_out_one_row(formula):
    with pytest.raises(InputError, match=f"{RULE}: the formula's terms together single out"):
        Study(with_rare_rows(1), **ALL).fit(formula=formula)
    assert Study(with_rare_rows(5), **ALL).fit(formula=formula).rows == 540


def test_an_approved_expression_cannot_be_made_a_category(tmp_path):
    asked = {"formula": "y ~ I(grade / 10) + sex"}
    study = Study(patients(), plan_of(tmp_path / "plan.toml", asked))
    with pytest.raises(InputError, match="--categorical takes columns"):
        study.fit(**asked, categorical=["I(grade / 10)"])
    assert len(study.fit(**asked).terms) == 3


@pytest.mark.parametrize(("heavy", "refused"), [(1, True), (3, False)])
def test_weights_may_not_set_one_row_of_a_level_apart(heavy, refused):
    def weighted(table):
        in_a = table.ward == "A"
        return table.assign(w=1 + np.where(in_a, in_a.cumsum() <= heavy, table.index % 2))

    tables = list(map(weighted, patients()))
    asked = {"outcome": "y", "predictors": ["ward", "age"], "row_weights": "w"}
    if refused:
        assert f"{RULE}: in 'w'" in refusal(tables, asked, **ALL)
    else:
        assert Study(tables, **ALL).fit(**asked).rows == 540
