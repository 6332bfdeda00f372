"""Whole studies on real peers: what their owners' flags allow, and what their logs then hold."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LassoCV

import rowmesh
from rowmesh.cli import main
from support.clinics import assert_like_statsmodels, clinics, pooled, saved
from support.sites import Site, run, strict_json

WARNING = "without --min-difference or --plan"
NINE = ["age", "sex", "cp", "trestbps", "chol", "restecg", "exang", "oldpeak", "num"]


def audit(site, name, event):
    lines = (site.folder / name / "audit.jsonl").read_text().splitlines()
    return [entry for entry in map(json.loads, lines) if entry["event"] == event]


def offer(site, paths, *flags):
    for name, path in zip(site.names, paths, strict=True):
        site.arguments[name] = ("--table", path, "--private", "--state", site.folder / name, *flags)


def as_flags(model):
    values = (",".join(each) if isinstance(each, list) else each for each in model.values())
    return [
        f"--{name.replace('_', '-')}={value}" for name, value in zip(model, values, strict=True)
    ]


@pytest.mark.parametrize(
    ("rule", "columns"),
    [
        (["--min-difference", 5], NINE),
        (["--plan", "plan.toml"], NINE),
        # Few Swiss patients have a blood sugar, and among them some kinds of chest pain are rare.
        (["--min-difference", 5, "--pooled-levels"], [*NINE, "fbs"]),
    ],
    ids=["least difference", "plan", "pooled levels"],
)
def test_ten_nested_models_and_a_cross_validation_on_the_heart_tables(
    corpus, tmp_path, monkeypatch, rule, columns
):
    paths = sorted((corpus.resolve() / "regression" / "heart").glob("*.csv"))
    tables = [pd.read_csv(p, na_values="?").dropna(subset=["thalach", *columns]) for p in paths]
    models = [
        {"outcome": "thalach", "predictors": columns[:count], "complete_on": columns}
        | {"categorical": ["cp"] * (count > 2)}
        for count in range(len(columns) + 1)
    ][-10:]
    validated = models[-1] | {"cv": 5, "seed": 1}
    monkeypatch.chdir(tmp_path)
    for model in [*models, validated]:
        assert main(["fit", *as_flags(model), "--add-to-plan", "plan.toml"]) == 0
    with Site(tmp_path, names=tuple(path.stem for path in paths)) as site:
        offer(site, paths, *rule)
        cluster = site.ready().client
        for model in models:
            x, y = pooled(tables, "thalach", model["predictors"], model["categorical"])
            assert_like_statsmodels(cluster.fit(**model).to_dict(), x, y)
        result = cluster.fit(**validated)
        splits = [(result.folds() != fold, result.folds() == fold) for fold in range(5)]
        lasso = LassoCV(cv=splits, tol=1e-12, max_iter=100_000).fit(x.iloc[:, 1:].to_numpy(), y)
        np.testing.assert_allclose(result.coef, [lasso.intercept_, *lasso.coef_], atol=1e-6)
        with pytest.raises(rowmesh.InputError, match=rule[0]):
            cluster.fit(**validated | {"seed": 2})
        assert not any(WARNING in site.log(name) for name in site.names)


def test_the_groups_outlast_a_kill_and_the_log_holds_the_whole_model(tmp_path):
    tables = [table.assign(bmi=20 + table.dose) for table in clinics()]
    tables[0].loc[7, "bmi"] = np.nan
    with Site(tmp_path) as site:
        offer(site, paths := saved(tables, tmp_path))
        site.arguments["east"] += ("--min-difference", 5)
        model = ["fit", *site.ready().flags, "--outcome", "y", "--predictors"]
        penalised = ["--complete-on", "bmi", "--cv", 2, "--seed", 7, "--l1-ratio", 0.5, "--json"]
        assert strict_json(run(*model, "age,ward", *penalised).stdout)["rows"] == 159
        assert (WARNING in site.log("east"), WARNING in site.log("west")) == (False, True)

        site.kill("east")
        tables[0][::-1].to_parquet(paths[0], index=False)
        site.ready()
        done = run(*model, "age")
        assert done.returncode == 2 and "for lack of 'bmi'; give --complete-on" in done.stderr
        assert run(*model, "age", "--complete-on", "bmi").returncode == 0

        assert audit(site, "east", "refused")[-1]["names"] == ["y", "age"]
        assert audit(site, "east", "tabulated")[0]["complete_on"] == ["bmi"]
        for event in ("accepted", "started", "ended"):
            assert audit(site, "east", event)[0]["model"] == {
                "outcome": "y",
                "predictors": ["age", "ward"],
                "categorical": ["ward"],
                "complete_on": ["bmi"],
                "no_intercept": False,
                "alpha": None,
                "l1_ratio": 0.5,
                "standardize": False,
                "nonnegative": False,
                "cv": 2,
                "seed": 7,
            }
        assert "S\\u00fcd" not in (tmp_path / "east" / "audit.jsonl").read_text()

        site.kill("east")
        (tmp_path / "east" / "groups.npz").write_bytes(b"PK")
        done = run("peer", "east", *site.arguments["east"], *site.flags)
        assert done.returncode == 2 and "groups.npz is a damaged" in done.stderr


def test_a_root_that_pries_is_stopped_and_recorded(tmp_path):
    with Site(tmp_path, topology="star") as site:
        offer(site, saved(clinics(), tmp_path))
        site.start("east", program=[sys.executable, Path(__file__).with_name("peer_that_pries.py")])
        with pytest.raises(rowmesh.InputError, match="refused the job: the root asked more than"):
            site.ready().client.fit(outcome="y")
        for name in ("north", "west"):
            assert 6 <= len(audit(site, name, "checked")) <= 7
            assert "6 yes-or-no questions" in audit(site, name, "refused")[-1]["reason"]
            assert "6 yes-or-no questions" in site.log(name)


def test_analysts_have_certificates_of_their_own_and_an_owner_can_shut_one_out(tmp_path):
    with Site(tmp_path) as site:
        offer(site, saved(clinics(), tmp_path))
        for path in (site.path, site.relayed):
            path.write_text(path.read_text() + "[analysts.first]\n[analysts.second]\n")
        for name in ("first", "second"):
            assert main(["key", name, "--cluster", str(site.path)]) == 0
            request = str(site.cluster.certs / f"{name}.csr")
            assert main(["sign", request, "--cluster", str(site.path)]) == 0
        fit = ["fit", *site.ready().flags, "--outcome", "y"]
        assert run(*fit, "--analyst", "second").returncode == 0
        (accepted,) = audit(site, "west", "accepted")
        assert (accepted["caller"], accepted["analyst"]) == ("second", "second")
        assert "no analyst 'third'" in run(*fit, "--analyst", "third").stderr

        site.kill("west")
        own = tmp_path / "west.toml"
        own.write_text(
            site.relayed.read_text() + "allowed = false\n[orchestrator]\nallowed = false"
        )
        site.start("west", cluster=own)
        with rowmesh.connect(site.path, analyst="first") as cluster:
            assert cluster.fit(outcome="y").status == "solved"
        for flags, name in ((["--analyst", "second"], "second"), ([], "orchestrator")):
            done = run(*fit, *flags)
            assert done.returncode == 2 and f"does not allow {name!r}" in done.stderr
            assert audit(site, "west", "refused")[-1]["caller"] == name
        assert run("status", *site.flags, "--analyst", "first").returncode == 0


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--table t.csv --min-difference 5", "--min-difference needs --state"),
        ("--min-difference 5", "--min-difference is a rule for --table"),
        ("--pooled-levels", "--pooled-levels is a rule for --table"),
        ("--plan plan.toml", "--plan is a rule for --table"),
        ("--table t.csv --plan absent.toml", "the plan absent.toml does not exist"),
    ],
)
def test_a_rule_that_could_not_hold_stops_the_peer_at_its_start(tmp_path, capsys, words, complaint):
    assert main(["init", str(tmp_path), "a=127.0.0.1:7001"]) == 0
    assert main(["peer", "a", "--cluster", str(tmp_path / "cluster.toml"), *words.split()]) == 2
    assert complaint in capsys.readouterr().err
