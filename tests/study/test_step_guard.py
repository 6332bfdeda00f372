"""A root chooses the coefficients of a step. It may not choose ones that single out a record."""

import numpy as np
import pandas as pd
import pytest

from rowmesh_peer.errors import Refusal
from rowmesh_peer.protocol.model import queries as q
from support.owners import LyingRoot, Study, patients

TABLES = patients()
TABLES[1].loc[5, ["age", "ward"]] = 99.0, "B"
OLDEST, POOLED = TABLES[1].loc[5], pd.concat(TABLES)
LOGISTIC = {"formula": "died ~ age + dose", "family": "binomial"}
POISSON = {"formula": "visits ~ age + dose", "family": "poisson"}
LINEAR = {"outcome": "y", "predictors": ["age", "dose"]}
ZERO, NO_MIX = np.zeros(3), np.zeros(0)


def root_of(asked, tables=TABLES, **rules):
    study = Study(tables, allowed=None, **rules)
    liar = LyingRoot.of(study, study.job(**asked))
    begin(liar)
    return liar


def begin(liar):
    liar.agree()
    liar.ask(q.Moments(np.zeros(liar.jobs[0].columns + 1)))
    liar.ask(q.Constants())


def step(liar, coef):
    """Whether some owner objects to these coefficients."""
    return bool(liar.ask(q.Step(np.array(coef, float), np.zeros(len(coef))))[0][0])


def information(liar):
    terms = liar.jobs[0].columns
    packed = liar.ask(q.Information(np.ones(terms), NO_MIX), 40, 40)[2]
    return q.from_upper_triangle(packed, terms, symmetric=True)


@pytest.mark.parametrize("asked", [LOGISTIC, POISSON], ids=["binomial", "poisson"])
def test_a_steep_step_would_show_the_oldest_patient_and_is_refused(asked):
    steep = [-99 * 5, 5, 0]
    unguarded = root_of(asked, min_level_rows=1)
    assert not step(unguarded, steep)
    sums = information(unguarded)[0]
    np.testing.assert_allclose(sums[1:] / sums[0], [OLDEST.age, OLDEST.dose])

    for ask in (information, lambda liar: liar.ask(q.Deviance())):
        liar = root_of(asked)
        assert step(liar, steep)
        with pytest.raises(Refusal, match="--min-level-rows 3 is not met: the weights of a step"):
            ask(liar)


def test_robust_errors_are_no_way_around_the_guard():
    liar = root_of(POISSON | {"errors": "robust"})
    assert step(liar, [-99 * 5, 5, 0])
    with pytest.raises(Refusal, match="the weights of a step"):
        liar.ask(q.Scores(np.ones(3), NO_MIX), 40)


@pytest.mark.parametrize("coef", [[-95e6, 1e6, 0], [95e6, -1e6, 0], [0, 1e300, -1e300]], ids=str)
def test_a_cliff_on_which_no_row_has_any_variance_is_refused(coef):
    """With the oldest patient alone above it, the score would be that record."""
    assert step(root_of(LOGISTIC), coef)


def test_a_step_that_is_steep_in_one_level_only_is_refused():
    """The other wards keep even weights, but the sums of ward B's terms are about ward B alone."""
    asked = POISSON | {"formula": "visits ~ dose + ward + ward:age"}
    liar = root_of(asked)
    terms = liar.jobs[0].model.terms
    coef = [{"ward[B]": -99 * 5, "ward[B]:age": 5}.get(term, 0) for term in terms]
    if not step(liar, coef):
        sums = information(liar)[terms.index("ward[B]")]
        assert sums[terms.index("dose")] / sums[0] != pytest.approx(OLDEST.dose)


def test_rows_on_the_edge_of_a_cliff_do_not_hide_the_one_beyond_it():
    """With means of 1/2 and variances of 1/4, the information takes them out of the score."""
    tables = [table.copy() for table in TABLES]
    tables[1].loc[5, "grade"] = 4
    table = pd.concat(tables).assign(one=1.0)
    liar = root_of(LOGISTIC | {"formula": "died ~ grade + dose"}, tables)
    if not step(liar, [-3 * 50, 50, 0]):
        _, score, packed = liar.ask(q.Information(np.ones(3), NO_MIX), 40, 40)
        of_outcomes = table.died @ table[["one", "grade", "dose"]]  # as a linear fit tells
        beyond = of_outcomes - score - 2 * packed[:3]
        assert beyond.tolist() != pytest.approx([1, 4, OLDEST.dose])


def test_an_objection_ends_nothing_and_the_next_step_is_answered():
    liar = root_of(LOGISTIC)
    assert step(liar, [-99 * 5, 5, 0]) and not step(liar, ZERO)
    x = np.column_stack([np.ones(len(POOLED)), POOLED.age, POOLED.dose])
    np.testing.assert_allclose(information(liar), x.T @ x / 4)


def test_residuals_that_rest_on_one_record_are_not_summed():
    tables = [table.copy() for table in TABLES]
    tables[1].loc[5, "dose"] = 1e5
    asked, scores = LINEAR | {"errors": "robust"}, q.Scores(np.ones(3), NO_MIX)
    step(liar := root_of(asked, tables, min_level_rows=1), [0, 0, 1e3])
    sums = liar.ask(scores, 100)[1]
    assert sums[1] / sums[0] == pytest.approx(OLDEST.age)
    step(liar := root_of(asked, tables), [0, 0, 1e3])
    with pytest.raises(Refusal, match="its residuals"):
        liar.ask(scores, 100)


def steps_until_refused(liar, per_pass):
    for count in range(500):
        try:
            if count and count % per_pass == 0:
                begin(liar)
            step(liar, [count / 1000, 0, 0])
        except Refusal as refused:
            return count, str(refused)
    return None


def test_the_steps_of_a_pass_are_limited_and_new_passes_do_not_renew_those_of_the_job():
    count, reason = steps_until_refused(root_of(LOGISTIC), per_pass=500)
    assert count == 60 and "Step more often" in reason
    count, reason = steps_until_refused(root_of(LOGISTIC), per_pass=25)
    assert count == 120 and "120 steps that a fit is allowed" in reason


@pytest.mark.parametrize(
    ("asked", "steps"),
    [({"formula": "y ~ age + dose"}, 0), (LINEAR | {"errors": "robust"}, 1)],
    ids=["classical", "robust"],
)
def test_a_linear_model_has_a_step_only_for_robust_errors(asked, steps):
    assert steps_until_refused(root_of(asked), per_pass=500)[0] == steps


@pytest.mark.parametrize(
    ("asked", "query"),
    [
        (LINEAR, q.Constants()),
        (LINEAR, q.Step(ZERO, ZERO)),
        (LINEAR, q.Deviance()),
        (LINEAR, q.CellCounts(3)),
        (LOGISTIC, q.Step(ZERO, ZERO)),
        (LOGISTIC, q.Information(ZERO, NO_MIX)),
        ({"columns": ["age"]}, q.Moments(np.zeros(4))),
        ({"columns": ["age"]}, q.Totals()),
        ({"columns": ["age"]}, q.CellMoments(np.zeros(2))),
        ({"columns": ["age"]}, q.CellCounts(7)),
    ],
)
def test_a_question_of_another_kind_of_job_or_out_of_order_is_refused(asked, query):
    study = Study(TABLES, allowed=None)
    (liar := LyingRoot.of(study, study.job(**asked))).agree()
    if "columns" not in asked:
        liar.ask(q.Moments(np.zeros(4)))
    with pytest.raises(Refusal, match="the root asked for"):
        liar.ask(query, *[20] * (len(query.sizes(3)) - 1))


def test_classical_errors_have_no_sums_of_scores():
    step(liar := root_of(LOGISTIC), ZERO)
    with pytest.raises(Refusal, match="Scores more often than the 0"):
        liar.ask(q.Scores(np.ones(3), NO_MIX), 40)
