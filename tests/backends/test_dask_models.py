"""Logistic models and a cohort's table on Dask's workers."""

import dask.dataframe as dd
import pandas as pd
import pytest

import rowmesh
from support.admissions import admissions
from support.clinics import saved
from support.dask_clusters import dask_client
from support.pooled_models import assert_close, assert_like_pooled, stacked
from support.sites import run

TABLES = admissions((90, 140, 170, 60, 80))
TABLES[0]["ward"] = "C"
TABLES[1].loc[:19, "bmi"] = None
TABLES[2]["doctor"] = TABLES[2].doctor.mask(TABLES[2].index < 3)
TABLES[3]["age"] = 30.0  # so it has no row in the subgroup
ROWS = stacked(TABLES)
FORMULA = "died ~ age + log(bmi) + sex*ward"
OPTIONS = {"where": "age >= 50", "errors": "grouped", "groups": "doctor"}


@pytest.fixture(scope="module")
def client():
    with dask_client(2, processes=False) as client:
        yield client


@pytest.fixture(scope="module")
def cluster(client):
    with rowmesh.dask_cluster(client) as cluster:
        yield cluster


def test_a_frame_is_one_table_whose_groups_may_span_its_partitions(cluster):
    """The doctors recur in every partition. One holds them as floats, because it has a gap."""
    frame = dd.from_map(lambda table: table, TABLES, meta=TABLES[0][:0])
    result = cluster.fit(frame, formula=FORMULA, family="binomial", **OPTIONS)
    assert_like_pooled(result, [ROWS], FORMULA, "binomial", **OPTIONS)
    assert result.groups == 12


def test_two_spellings_of_a_group_meet_in_one_partition(cluster):
    spelt = [f"d{each}{' ' * (row % 2)}" for row, each in enumerate(ROWS.doctor.fillna(0))]
    frame = dd.from_pandas(ROWS.assign(doctor=spelt), 5)
    assert cluster.fit(frame, formula="stay ~ age", errors="grouped", groups="doctor").groups == 12


def test_a_poisson_model_with_an_exposure_and_weights(cluster):
    options = {"exposure": "years", "row_weights": "weight", "errors": "robust"}
    formula = "visits ~ age + C(grade)"
    result = cluster.fit(dd.from_pandas(ROWS, 3), formula=formula, family="poisson", **options)
    assert_like_pooled(result, TABLES, formula, "poisson", **options)


def test_a_value_outside_a_domain_is_refused_by_its_column(cluster):
    with pytest.raises(rowmesh.InputError, match="'visits' has a value"):
        cluster.fit(dd.from_pandas(ROWS, 3), formula="died ~ log(visits)", family="binomial")


def test_the_table_of_a_cohort_is_that_of_pandas(cluster):
    frame = dd.from_pandas(ROWS, 5)
    result = cluster.describe(frame, columns=["bmi", "ward"], by="sex", where="age >= 50")
    assert result.status == "solved", result.message
    cells = {(cell.column, cell.level, cell.group): cell for cell in result.cells}
    older = ROWS.query("age >= 50")
    for group, rows in [(None, older), *older.groupby("sex")]:
        bmi = cells["bmi", None, group]
        assert cells[None, None, group].count == len(rows)
        assert (bmi.count, bmi.missing) == (rows.bmi.count(), rows.bmi.isna().sum())
        assert_close([bmi.mean, bmi.sd], [rows.bmi.mean(), rows.bmi.std()])
        counts = pd.Series({ward: cells["ward", ward, group].count for ward in "ABC"})
        assert counts.to_dict() == rows.ward.value_counts().to_dict()


def test_each_file_of_a_folder_has_groups_of_its_own(client, tmp_path):
    saved(TABLES, tmp_path)
    flags = [f"--{name}={value}" for name, value in OPTIONS.items()]
    flags += ["--formula", FORMULA, "--family", "binomial", "--json"]
    done = run("fit", tmp_path, "--dask", client.scheduler.address, *flags)
    assert done.returncode == 0, done.stderr
    (tmp_path / "model.json").write_text(done.stdout)
    assert_like_pooled(
        rowmesh.load(tmp_path / "model.json"), TABLES, FORMULA, "binomial", **OPTIONS
    )
