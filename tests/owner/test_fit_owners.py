"""Owners that offer their tables: their rules, what they tell, and the commands."""

import numpy as np
import pandas as pd
import pytest

import rowmesh
from rowmesh.backends.simulation import Simulation
from rowmesh.cli import main
from rowmesh.job.study.fit_options import FitOptions
from rowmesh.job.study.tables import designs_of
from rowmesh.job.topology import build
from rowmesh_peer.files import ReadOptions
from rowmesh_peer.files.records.sources import as_table
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.owner.table.offer import Offer
from rowmesh_peer.owner.table.rules import CAUTIOUS, Rules
from rowmesh_peer.protocol.model.messages import Answer
from rowmesh_peer.protocol.model.specification import Selection
from support.clinics import assert_like_statsmodels, clinics, pooled, saved
from support.sites import Site, run, strict_json

PREDICTORS = ["age", "ward", "dose"]
ROSTER, GRAPH = ("a", "b", "c"), build("ring", 3)


def job_for(tables, **given):
    """The job of an orchestrator that has asked nobody, and each peer's rows."""
    options = FitOptions.parse({"outcome": "y"} | given)
    model, blocks = designs_of(tables, options, ReadOptions()).among(3)
    return options.study_job("job", ROSTER, GRAPH, model, own_rows=True), blocks


def policy(table, rules, **settings):
    offer = Offer(as_table(table, ReadOptions()), rules)
    return Owner(Policy("a", ROSTER, GRAPH, **settings), Data(offer=offer))


@pytest.mark.parametrize(
    ("change", "rules", "options", "complaint"),
    [
        (lambda t: t, Rules(columns=("y", "age", "ward")), {}, "--allow-columns .* 'dose'"),
        (lambda t: t[:9], CAUTIOUS, {}, "--min-rows 10"),
        (lambda t: t.assign(age=t.age[:9]), CAUTIOUS, {}, "--min-rows 10"),
        (lambda t: t.assign(ward=["A"] * 38 + ["secret"] * 2), CAUTIOUS, {}, "--min-level-rows 3"),
        (lambda t: t.assign(dose=[7] * 2 + [0] * 38), CAUTIOUS, {}, "--min-level-rows 3.*'dose'"),
        (lambda t: t, CAUTIOUS, {"cv": 2}, "folds are not held to its --min-rows"),
    ],
)
def test_an_owner_applies_its_rules_to_the_job_itself(change, rules, options, complaint):
    first, *others = clinics()
    job, _ = job_for([change(first), *others], **options)
    with pytest.raises(rowmesh.InputError, match=complaint) as refusal:
        policy(change(first), rules).admit(job)
    assert "secret" not in str(refusal.value)
    assert len(policy(change(first), Rules()).admit(job)[1]) > 0


def test_the_rules_are_met_at_their_limits_and_by_an_owner_without_rows():
    first, *others = clinics()
    least = first[:10].assign(ward=["A"] * 7 + ["B"] * 3, dose=[0] * 7 + [1] * 3)
    for table, rows in ((least, 10), (first.assign(y=np.nan), 0)):
        job, _ = job_for([table, *others])
        assert len(policy(table, CAUTIOUS).admit(job)[1]) == rows


def test_a_private_owner_needs_two_others_with_rows():
    tables = clinics()
    tables[2]["y"] = np.nan
    with pytest.raises(rowmesh.InputError, match=r"--private.*only 2 of the owners"):
        policy(tables[0], CAUTIOUS, private=True).admit(job_for(tables)[0])


def test_a_peer_with_a_table_refuses_a_right_hand_side(tmp_path, capsys):
    assert main(["init", str(tmp_path), "a=127.0.0.1:7001"]) == 0
    cluster = str(tmp_path / "cluster.toml")
    assert main(["peer", "a", "--cluster", cluster, "--table", "t.csv", "--rhs", "y"]) == 2
    assert "each fit names its own --outcome" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("extra", "options"),
    [({}, {"cv": 3}), ({"months": lambda t: 12 * t.age}, {})],
    ids=["folds", "collinear"],
)
def test_only_masked_sums_travel(extra, options):
    job, blocks = job_for([table.assign(**extra) for table in clinics()], **options)
    answers = []

    def tap(sender, receiver, packet):
        if isinstance(packet.message, Answer):
            answers.append(packet.message.partial)
        return packet

    assert Simulation(job, blocks, tap=tap).run().result.status == "solved"
    assert answers and not any(answer.parts for answer in answers)
    # In the clear, fixed point is mostly zeros.
    stream = np.frombuffer(b"".join(answer.masked for answer in answers), np.uint8)
    assert stream.size > 10_000 and np.bincount(stream).max() < stream.size / 150


def test_two_peers_are_told_that_private_hides_nothing():
    for peers in (2, 3):
        result = rowmesh.solve(
            np.eye(3), [1, 2, 3], method="private", peers=peers, transport="memory"
        )
        assert ("not hidden" in result.message) == (peers == 2)


def test_the_command_prints_writes_and_draws(tmp_path):
    tables, out, picture = clinics((40, 50)), tmp_path / "out.csv", tmp_path / "fit.svg"
    done = run("fit", *saved(tables, tmp_path), "--outcome", "y", "--out", out, "--plot", picture)
    assert done.returncode == 0, done.stderr
    written = pd.read_csv(out)
    x, y = pooled(tables, "y", PREDICTORS)
    np.testing.assert_allclose(written.coef, np.linalg.lstsq(x, y)[0])
    line = next(line for line in done.stdout.splitlines() if line.startswith("ward[Süd]"))
    np.testing.assert_allclose([*map(float, line.split()[1:])], [*written.iloc[3, 1:]], rtol=1e-2)
    assert "not hidden" in done.stdout and "ward[B]" in picture.read_text()


def test_the_picture_of_cross_validation(tmp_path):
    path = tmp_path / "cv.svg"
    result = rowmesh.fit(clinics(), outcome="y", cv=4, transport="memory", plot=path)
    assert f"chosen: {result.alpha:.3g}" in path.read_text()


def test_owners_over_mutual_tls(tmp_path):
    tables = clinics()
    for number, table in enumerate(tables):
        table["name"] = [f"patient {number}-{row}" for row in range(len(table))]
        table["weight"] = ["secret", *range(len(table) - 1)]
        table["unit"] = np.resize(["x"] * 20 + ["z"] * 3, len(table))
    with Site(tmp_path) as site:
        for name, path in zip(site.names, saved(tables, tmp_path), strict=True):
            allowed = "y,age,ward,dose,weight,unit"
            site.arguments[name] = ("--table", path, "--private", "--allow-columns", allowed)
        cluster = site.ready().client

        done = run("fit", *site.flags, "--outcome", "y", "--predictors", "dose,ward", "--json")
        assert_like_statsmodels(strict_json(done.stdout), *pooled(tables, "y", ["dose", "ward"]))
        assert cluster.result().to_dict()["coef"] == strict_json(done.stdout)["coef"]
        run("result", *site.flags, "--out", again := tmp_path / "model.json")
        assert strict_json(again.read_text())["coef"] == strict_json(done.stdout)["coef"]

        asked = {"outcome": "y", "predictors": PREDICTORS}
        here = rowmesh.fit(tables, **asked, cv=3, transport="memory")
        np.testing.assert_allclose(cluster.fit(**asked, cv=3).cv.errors, here.cv.errors)

        for options, complaint in (
            ({"predictors": "name"}, "its rule --allow-columns"),
            ({"predictors": "weight"}, "'weight' has words among its numbers; correct"),
            ({"cv": 20}, "each fold needs 10, by an owner's --min-rows"),
            ({"predictors": "unit", "cv": 10}, "a level of 'unit' .* --min-level-rows 3"),
            ({"tables": tables}, "takes none from outside"),
        ):
            with pytest.raises(rowmesh.InputError, match=complaint):
                cluster.fit(**asked | options)
        with pytest.raises(rowmesh.InputError, match=r"offers a table.*rowmesh fit"):
            cluster.solve(method="private")
        assert "line 2 has 'secret'" in site.log("east")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "insecure", "outcome", "predictors", "categorical"),
    [
        ("heart", False, "thalach", ["age", "sex", "cp", "chol"], ["cp"]),
        ("penguins", False, "body_mass_g", ["species", "sex", "bill_depth_mm"], []),
        ("penguins", True, "body_mass_g", ["island", "year"], ["year"]),
    ],
)
def test_public_tables_at_their_owners(
    corpus, tmp_path, folder, insecure, outcome, predictors, categorical
):
    paths = sorted((corpus / "regression" / folder).glob("*.csv"))
    tables = [pd.read_csv(path, na_values="?") for path in paths]
    with Site(tmp_path, names=tuple(path.stem for path in paths), insecure=insecure) as site:
        for path in paths:
            site.arguments[path.stem] = ("--table", path, *["--private"] * (not insecure))
        cluster = site.ready().client
        result = cluster.fit(outcome=outcome, predictors=predictors, categorical=categorical)
    assert_like_statsmodels(result.to_dict(), *pooled(tables, outcome, predictors, categorical))


def test_an_owner_tells_nothing_of_how_a_few_rows_are_spelled(tmp_path):
    rows = ["1,US,7", "2,DE,8"] * 6 + ["1.0,US,7", "1,NA,09"]
    (tmp_path / "a.csv").write_text("g,land,y\n" + "\n".join(rows))
    table, selection = as_table(tmp_path / "a.csv", ReadOptions()), ("y", "g", "land")
    for rules, told in ((CAUTIOUS, 0), (Rules(), 3)):
        variables = Offer(table, rules).tabulate(Selection(selection, ("g",))).variables
        assert variables[1].levels == ("1", "2")
        assert sum(len(variable.notes) for variable in variables) == told
