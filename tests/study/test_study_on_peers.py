"""One study through the command line, on real peers that keep their tables, over mutual TLS."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from support.clinics import saved
from support.owners import as_words, patients, plan_of
from support.sites import Site, run, strict_json, until

TABLES = [table.replace({"ward": {"C": "Cardiology"}}) for table in patients()]
POOLED = pd.concat(TABLES, keys=range(3)).reset_index(names=["owner", "row"])
COHORT = {"columns": ["age", "died", "ward"], "by": "sex"}
LOGISTIC = {"formula": "died ~ age + I(age**2) + log(dose) + sex*ward", "family": "binomial"}
RATES = {"formula": "visits ~ age + ward", "family": "poisson", "exposure": "years"}
RATES |= {"errors": "grouped", "groups": "doctor"}
OLDER = {"formula": "died ~ dose + sex", "family": "binomial", "where": "age >= 60"}
STEPS = {"cohort": COHORT, "logistic": LOGISTIC, "rates": RATES, "older": OLDER}


def audit(site, name, event):
    lines = (site.folder / name / "audit.jsonl").read_text().splitlines()
    return [entry for entry in map(json.loads, lines) if entry["event"] == event]


def printed(site, *words):
    done = run(*words, *site.flags, "--json")
    assert done.returncode == 0, done.stderr
    return strict_json(done.stdout)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """East has approved a plan, north has opted in to each kind, and west has done both."""
    folder = tmp_path_factory.mktemp("study")
    plan_of(folder / "plan.toml", *STEPS.values())
    plan, apart = ["--plan", folder / "plan.toml"], ["--min-difference", 5]
    allow = ["--allow", "binomial,poisson,formula", "--allow", "where,errors,describe"]
    with Site(folder) as site:
        rules = plan, [*allow, *apart], [*plan, *allow, *apart]
        for name, path, flags in zip(site.names, saved(TABLES, folder), rules, strict=True):
            site.arguments[name] = ("--table", path, "--private", "--state", folder / name, *flags)
        yield site.ready()


@pytest.fixture(scope="module")
def results(site):
    found = {name: printed(site, *as_words(asked)) for name, asked in STEPS.items()}
    until(lambda: all(len(audit(site, n, "ended")) == 4 for n in site.names), "the jobs' ends")
    return found


@pytest.fixture(scope="module")
def job_ids(site, results):
    return dict(zip(STEPS, (each["job"] for each in audit(site, "east", "ended")), strict=False))


def test_the_cohorts_table_is_that_of_pandas(results):
    cells = {(c["column"], c["level"], c["group"]): c for c in results["cohort"]["cells"]}
    for sex, part in [(None, POOLED), *POOLED.groupby("sex")]:
        age = cells["age", None, sex]
        assert (age["mean"], age["sd"]) == pytest.approx((part.age.mean(), part.age.std()), 1e-12)
        assert cells["died", "1", sex]["count"] == part.died.sum()
        assert cells["ward", "B", sex]["count"] == (part.ward == "B").sum()


@pytest.mark.parametrize("name", ["logistic", "rates", "older"])
def test_each_model_is_that_of_statsmodels(results, name):
    asked, fields = STEPS[name], results[name]
    table, model, errors = POOLED.query(asked.get("where", "age > 0")), {}, {}
    family = sm.families.Binomial()
    if name == "rates":
        family, model = sm.families.Poisson(), {"exposure": table.years}
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": 100 * table.owner + table.doctor}}
    formula = asked["formula"].replace("log", "np.log")
    expected = smf.glm(formula, table, family=family, **model).fit(tol=1e-13, **errors)
    terms = [
        t.replace("T.", "").replace("np.", "").replace("Int", "int") for t in expected.bse.index
    ]
    order = [terms.index(term) for term in fields["terms"]]
    assert (fields["status"], fields["rows"], len(order)) == ("solved", len(table), len(terms))
    np.testing.assert_allclose(fields["coef"], expected.params.iloc[order], rtol=1e-7)
    np.testing.assert_allclose(fields["stderr"], expected.bse.iloc[order], rtol=1e-7)
    assert (fields["deviance"], fields["aic"]) == pytest.approx((expected.deviance, expected.aic))


def test_the_audit_log_says_what_was_asked_and_holds_no_level(site, results):
    for name, table in zip(site.names, TABLES, strict=True):
        cohort, logistic, rates, older = audit(site, name, "tabulated")[:4]
        assert (cohort["describe"], cohort["by"]) == (True, "sex")
        assert logistic["formula"].startswith("died ~ age + I(age ** 2) + log(dose) + ")
        assert (rates["exposure"], older["where"]) == ("years", "age >= 60")
        for event in ("accepted", "started", "ended"):
            entries = audit(site, name, event)[:4]
            assert [each["objective"] for each in entries] == ["describe", "fit", "fit", "fit"]
            for entry, asked in zip(entries, STEPS.values(), strict=True):
                options = {k: v for k, v in asked.items() if k not in ("formula", "columns")}
                assert options.items() <= entry["model"].items()
            assert entries[1]["model"]["formula"].endswith(":C(ward)")
        assert audit(site, name, "started")[3]["rows"] == (table.age >= 60).sum()
        assert "Cardiology" not in (site.folder / name / "audit.jsonl").read_text()


def figures(fields):
    """A result without what each party measures or notes for itself."""
    own = ("peers", "seconds", "bytes", "sums", "message", "notes")
    return {name: value for name, value in fields.items() if name not in own}


def test_each_owner_keeps_the_result_that_the_analyst_got(site, results, job_ids):
    for name in site.names:
        for step, job in job_ids.items():
            kept = strict_json((site.folder / name / "results" / f"{job}.json").read_text())
            assert figures(results[step]).items() <= kept.items()


def test_results_can_be_fetched_again_and_after_all_peers_restart(site, results, job_ids):
    for restart in (False, True):
        for name in site.names * restart:
            site.kill(name)
        site.ready()
        for step in ("cohort", "logistic"):
            assert figures(printed(site, "result", job_ids[step])) == figures(results[step])
    done = run("result", job_ids["cohort"], *site.flags, "--out", site.folder / "cohort.csv")
    assert "age, mean (sd)" in done.stdout
    assert len(pd.read_csv(site.folder / "cohort.csv")) == len(results["cohort"]["cells"])


def test_each_owner_refuses_by_its_own_rule_and_records_it(site, results):
    asked = OLDER | {"where": "age >= 60.1", "row_weights": "weight"}
    done = run(*as_words(asked), *site.flags)
    assert done.returncode == 2 and "its --plan lists" in done.stderr and not done.stdout
    for name, rule in zip(site.names, ("--plan", "--allow weights", "--plan"), strict=True):
        (entry,) = until(lambda name=name: audit(site, name, "refused"), "the refusal's record")
        assert rule in entry["reason"] and entry["where"] == "age >= 60.1"
