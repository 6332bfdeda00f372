"""What a drawn series of fits determines under --min-difference, by linear algebra."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from rowmesh_peer.errors import InputError
from support.differences import shuffled
from support.owners import Study


def fewest_records_determined(fits):
    """The fewest records that a nonzero combination of these 0/1 rows involves, if under 4.

    A combination lies within a set of records if leaving their columns out lowers the rank.
    """
    fits = fits[:, fits.any(axis=0)]
    basis = scipy.linalg.orth(fits.T)
    inner = basis @ basis.T  # it has the eigenvalue 1 on a set that holds a combination
    count = len(inner)
    for size in (1, 2, 3):
        sets = np.array(list(itertools.combinations(range(count), size)))
        blocks = inner[sets[:, :, None], sets[:, None, :]]
        if (np.linalg.eigvalsh(blocks)[:, -1] > 1 - 1e-9).any():
            return size
    return 4


COLUMNS = ["a", "b", "c"]
# The gaps and the changes come in runs, so that a good share of the fits is accepted.
spans = st.tuples(st.integers(0, 7), st.sampled_from([0, 0, 1, 3, 4, 4, 5, 8]))
steps = st.fixed_dictionaries(
    {
        "predictors": st.lists(st.sampled_from(COLUMNS), unique=True),
        "complete_on": st.lists(st.sampled_from(COLUMNS), unique=True, max_size=1),
        "cv": st.sampled_from([None, None, None, 2, 3]),
        "seed": st.integers(0, 2),
        "absent": st.none() | spans,
    }
)


def series_of_fits(gaps, series, least, levels=None):
    """Run the fits, and give a 0/1 row over the records for each accepted fit and fold.

    With `levels`, every fit has a column of these values, and each of them gets a row.
    """
    random = np.random.default_rng(0)
    records, *others = (
        pd.DataFrame(random.normal(size=(size, 4)), columns=["y", *COLUMNS])
        for size in (32, 40, 40)
    )
    for column, (start, length) in zip(COLUMNS, gaps, strict=True):
        records.loc[4 * start : 4 * start + length - 1, column] = np.nan
    if levels:
        for table in (records, *others):
            table["kind"] = np.resize(levels, len(table))
    study, table, rows = Study([records, *others], min_rows=1), records, []
    study.restart(0, table, min_difference=least)
    for step in series:
        options = step | {"predictors": step["predictors"] + ["kind"] * bool(levels)}
        if absent := options.pop("absent"):
            table = records.drop(index=records.index[4 * absent[0] :][: absent[1]])
            study.restart(0, table := shuffled(table), min_difference=least)
        try:
            study.start(job := study.job(**options))[1][0].before_answering()
        except InputError as error:
            assert "--min-difference" in str(error) or (levels and "--min-level" in str(error))
            continue
        used = table.dropna(subset=["y", *step["predictors"], *step["complete_on"]]).index
        folds = job.model.folds_of(0, len(used))
        assert job.model.rows == len(used) + 80
        parts = table.loc[used].groupby([folds, "kind"] if levels else folds)
        rows += [np.isin(range(32), part.index) for _, part in parts]
    return np.array(rows, float).reshape(-1, 32)


def test_accepted_fits_determine_no_small_group():
    accepted, leaks = [], []

    @settings(max_examples=120, derandomize=True, database=None, deadline=None)
    @given(st.tuples(spans, spans, spans), st.lists(steps, min_size=4, max_size=8))
    def check(gaps, series):
        if (fits := series_of_fits(gaps, series, 4)).size:
            assert fewest_records_determined(fits) >= 4
            accepted.append(np.linalg.matrix_rank(fits))
        leaks.append(fewest_records_determined(series_of_fits(gaps, series, 1)) < 4)

    check()
    # The rule has let many different fits through, and without it the same series do leak.
    assert sum(rank > 2 for rank in accepted) > 15 and sum(leaks) > 15


@pytest.mark.parametrize("levels", [(0, 0, 0, 1), ("A", "B", "A", "C", "A")], ids=str)
def test_accepted_fits_with_a_category_determine_no_record(levels):
    accepted, leaks = [], []

    @settings(max_examples=100, derandomize=True, database=None, deadline=None)
    @given(st.tuples(spans, spans, spans), st.lists(steps, min_size=4, max_size=8))
    def check(gaps, series):
        series = [step | {"cv": None} for step in series]  # folds are judged by pooled counts
        if (fits := series_of_fits(gaps, series, 3, levels)).size:
            assert fewest_records_determined(fits) > 1
            accepted.append(np.linalg.matrix_rank(fits))
        if (fits := series_of_fits(gaps, series, 1, levels)).size:
            leaks.append(fewest_records_determined(fits) == 1)

    check()
    assert max(accepted) > len(set(levels)) and sum(leaks) > 15
