"""What a root that lies can and cannot learn of a fit's records from our own peers."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats

from rowmesh_peer.errors import InputError, Refusal
from rowmesh_peer.protocol.model import permissions, queries
from rowmesh_peer.protocol.model.coding import Role
from rowmesh_peer.protocol.regression.census import Census
from support.clinics import clinics
from support.owners import LyingRoot, Study


def record_from_closing_bits(liar):
    """The outcome and the age of the record with the largest outcome, by bisection.

    With a large shift in y and in the intercept, the test of a row is y + slope · age ≤ a bound.
    """
    shift = 1e7
    liar.agree()
    liar.prepare(shift)
    liar.ask(queries.Totals())
    liar.ask(queries.Probe(np.zeros(2)), 60)

    def largest(slope):
        low, high = 0.0, 256.0
        for _ in range(30):
            bound = (low + high) / 2
            check = queries.RowCheck(np.array([shift, -slope]), np.ones(2), tol=bound / 2 / shift)
            low, high = (bound, high) if liar.ask(check)[0][0] else (low, bound)
        return high

    outcome = largest(0.0)
    return outcome, (largest(1e-3) - outcome) / 1e-3


def without_summaries(study, job):
    """A lying root whose peers answer from their records, as those of a private solve do."""
    return LyingRoot([job] * 3, study.start(job)[0])


def test_closing_bits_would_spell_out_a_record_but_for_their_budget(monkeypatch):
    study, everyone = Study(tables := clinics()), pd.concat(tables, ignore_index=True)
    job = study.job(predictors=["age"])
    with pytest.raises(Refusal, match="more than the 6 yes-or-no questions"):
        record_from_closing_bits(LyingRoot.of(study, job))
    monkeypatch.setattr(permissions, "FIT", replace(permissions.FIT, closing_bits=math.inf))
    record = tuple(everyone.loc[everyone.y.idxmax(), ["y", "age"]])
    found = record_from_closing_bits(without_summaries(study, job))
    assert found == pytest.approx(record, abs=5e-3)
    # New jobs would renew the budget, but an owner's peer has no records left to test.
    found = record_from_closing_bits(LyingRoot.of(study, job))
    assert np.abs(everyone[["y", "age"]] - np.array(found)).max(axis=1).min() > 10


def sum_of_the_rows_above(liar, dose):
    """Their count, ages, doses and outcomes. Beside 2⁵³, a number from 0 to 3 rounds to 0 or 2."""
    liar.agree()
    liar.prepare()
    liar.ask(queries.Totals())
    zero, huge = np.zeros(3), np.array([2.0**53, 0, 0])
    liar.ask(queries.Probe(zero, huge + np.array([0, 0, 1 / dose]), tag=1), 90, 90)
    numbers, _, sums = liar.ask(queries.Probe(zero, -huge, base=1, tag=2), 40, 40)
    return np.append(sums, queries.ProbeNumbers(*numbers).dual_objective) / 2


def test_rounding_would_pick_out_a_record_but_for_the_summary_of_the_records():
    study, everyone = Study(tables := clinics()), pd.concat(tables, ignore_index=True)
    job, largest = study.job(predictors=["age", "dose"]), everyone.nlargest(2, "dose")
    record = pytest.approx([1, *largest.iloc[0][["age", "dose", "y"]]])
    assert sum_of_the_rows_above(without_summaries(study, job), largest.dose.mean()) == record
    found = sum_of_the_rows_above(LyingRoot.of(study, job), largest.dose.mean())[1:]
    assert np.abs(everyone[["age", "dose", "y"]] - found).max(axis=1).min() > 10


@pytest.mark.parametrize("awkward", [False, True], ids=["plain", "empty and dependent columns"])
def test_the_rows_that_an_owner_answers_from_are_the_same_for_any_mix_of_its_records(awkward):
    """So whatever a root asks, it learns no more than the owner's own XᵀX, Xᵀy and yᵀy."""
    tables = clinics()
    mixed = tables[1].copy()
    for _, ward in tables[1].groupby("ward"):
        basis = scipy.linalg.null_space(np.ones((1, len(ward))))
        turn = basis @ scipy.stats.ortho_group.rvs(len(ward) - 1, random_state=0) @ basis.T
        numbers = ward[["y", "age", "dose"]]
        mixed.loc[ward.index, numbers.columns] = numbers.mean().values + turn @ numbers.values
    answered_from = []
    for own in (tables[1], mixed):
        offered = [tables[0], own, tables[2]]
        if awkward:
            offered = [t.assign(one=1.5, twice=2 * t.age).iloc[:, ::-1] for t in offered]
        study = Study(offered)
        liar = LyingRoot.of(study, study.job())
        liar.agree()
        liar.prepare()
        rows = liar.parties[1]._rows
        answered_from.append(np.abs(np.column_stack([rows.a, rows.b])))
    assert np.abs(mixed.y - tables[1].y).mean() > 1 and len(answered_from[0]) < 10
    np.testing.assert_allclose(*answered_from, atol=1e-9)


@contextlib.contextmanager
def credulous_peers():
    """Peers that believe the job's counts and roles, to show what the checks stand against."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Census, "check_declarations", lambda self, declarations: None)
        patch.setattr(Census, "check_totals", lambda self, totals: None)
        yield


def misstated(job, **changes):
    return replace(job, model=replace(job.model, **changes))


def test_a_job_that_overstates_the_owners_with_rows_is_refused():
    tables = clinics()
    tables[2]["y"] = np.nan
    study = Study(tables)
    with pytest.raises(InputError, match="only 2 of the owners"):
        study.fit()
    job = misstated(study.job(predictors=[]), holders=3)

    def the_other_owners_sum():
        liar = LyingRoot.of(study, job)
        liar.agree()
        return liar.ask(queries.Moments(np.zeros(2)))[0][2] - tables[0].y.sum()

    with credulous_peers():
        assert the_other_owners_sum() == pytest.approx(tables[1].y.sum())
    with pytest.raises(Refusal, match="3 owners have rows, but only 2 have signed"):
        the_other_owners_sum()


def fold_grams(liar, folds):
    liar.agree()
    liar.ask(queries.Tally(liar.ask(queries.Census())))
    liar.prepare()
    return [liar.fold_gram(fold) for fold in range(folds)]


def test_a_job_that_misstates_a_role_or_skips_the_census_is_refused():
    """Only three patients have the disease, so a fold can hold just one of them."""
    tables = [table.assign(disease=0) for table in clinics()]
    tables[1].loc[:2, "disease"] = 1
    study = Study(tables)
    with pytest.raises(InputError, match="a level of 'disease' has too few rows"):
        study.fit(predictors=["disease"], cv=5)
    honest = study.job(predictors=["disease"], cv=5)
    (disease,) = honest.model.predictors
    job = misstated(honest, predictors=(replace(disease, role=Role.NUMBERS),))

    with credulous_peers():
        grams = fold_grams(LyingRoot.of(study, job), 5)
    alone = next(gram for gram in grams if round(gram[1, 1]) == 1)
    assert np.abs(tables[1].y[:3] - alone[1, 2]).min() < 1e-9
    with pytest.raises(Refusal, match="'disease' holds numbers, but the owners have signed"):
        fold_grams(LyingRoot.of(study, job), 5)
    with pytest.raises(Refusal, match="a level of 'disease' has too few rows"):
        fold_grams(LyingRoot.of(study, honest), 5)
    liar = LyingRoot.of(study, honest)
    liar.agree()
    with pytest.raises(Refusal, match="Moments before Tally"):
        liar.prepare()


@pytest.mark.parametrize(
    ("invented", "complaint"),
    [(0, "number of rows is not the owners' own"), (20_000, "fewer than 3 rows besides those of")],
    ids=["with its true rows", "with rows that it has made up"],
)
def test_a_root_that_asks_for_a_thousand_folds_is_refused(invented, complaint):
    study = Study(tables := clinics())
    job = study.job(predictors=["age", "dose"], cv=2)
    job = misstated(job, folds=1000, rows=job.model.rows + 20_000)
    rows, _ = study.start(job)
    rows[0] = tuple(np.concatenate([np.zeros((invented, *a.shape[1:])), a]) for a in rows[0])

    def last_record():
        """The last owner's rows go to folds 2 to 66, where the root's own are known to it."""
        liar = LyingRoot([job] * 3, rows)
        gram = fold_grams(liar, 67)[66]
        own = np.column_stack(rows[0])[job.model.folds_of(0, len(rows[0][1])) == 66]
        return gram[-1, 1:-1] - own.sum(axis=0)[1:]

    with credulous_peers():
        assert np.abs(tables[2][["age", "dose", "y"]] - last_record()).max(axis=1).min() < 1e-9
    with pytest.raises(Refusal, match=complaint):
        last_record()
