"""The commands of the guides that rehearse a cluster, as written but for the ports."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from support.oracles import least_l1, least_l1_norm

ROOT = Path(__file__).parents[2]
OWNERS = ("north", "east", "west")


def on_free_ports(script):
    with contextlib.ExitStack() as held:

        def free_address(_):
            listener = held.enter_context(socket.create_server(("127.0.0.1", 0)))
            return "{}:{}".format(*listener.getsockname())

        return re.sub(r"127\.0\.0\.1:\d+", free_address, script)


def blocks_of(name, language):
    guide = (ROOT / "docs" / "guides" / name).read_text()
    blocks = re.findall(r"^```(\w*)\n(.*?)^```$", guide, re.MULTILINE | re.DOTALL)
    return [code for kind, code in blocks if kind == language]


def follow_guide(name, folder, stdout=None):
    blocks = blocks_of(name, "sh")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    shell = subprocess.Popen(
        ["bash", "-euc", on_free_ports("".join(blocks)) + "wait"],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdout=stdout,
        start_new_session=True,
    )
    try:
        assert shell.wait(timeout=300) == 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)


def test_the_guide_ends_solved_with_own_keys_and_pins(tmp_path):
    follow_guide("three-owners.md", tmp_path)

    tables = [np.loadtxt(tmp_path / o / "rows.csv", delimiter=",", skiprows=1) for o in OWNERS]
    rows = np.vstack(tables)
    x = np.loadtxt(tmp_path / "orchestrator/x.csv", delimiter=",", skiprows=1, usecols=1)
    np.testing.assert_allclose(x, least_l1(rows[:, :-1], rows[:, -1]), atol=1e-8)
    np.testing.assert_allclose(x, [0, 3, 0, 0, 0, 0, 0, 2], atol=1e-8)  # as the guide says

    for owner in OWNERS:
        certs = tmp_path / owner / "certs"
        assert list(tmp_path.rglob(f"{owner}.key")) == [certs / f"{owner}.key"]
        certificate = x509.load_pem_x509_certificate((certs / f"{owner}.pem").read_bytes())
        pin = f"sha256:{certificate.fingerprint(hashes.SHA256()).hex()}"
        for party in (*OWNERS, "orchestrator"):
            cluster = tomllib.loads((tmp_path / party / "cluster.toml").read_text())
            assert cluster["peers"][owner]["fingerprint"] == pin
        log = (tmp_path / owner / "peer.log").read_text()
        assert "by private" in log
        assert "WARNING" not in log


def test_the_clinics_study_gives_the_figures_of_the_pooled_table(tmp_path, monkeypatch, capsys):
    guide = "fit-a-regression.md"
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    with open("printed.txt", "w") as printed:
        follow_guide(guide, tmp_path, printed)

    assert blocks_of(guide, "toml") == [Path("plan.toml").read_text()]
    cohort, crude, adjusted = blocks_of(guide, "")
    assert cohort + crude + adjusted in Path("printed.txt").read_text()
    assert Path("forest.png").read_bytes().startswith(b"\x89PNG")

    pooled = pd.concat(pd.read_csv(f"{owner}.csv") for owner in OWNERS).dropna()
    cells = pd.read_csv("cohort.csv").dropna(subset="group").set_index(["level", "group"])
    ages = pooled.groupby("readmitted").age.agg(["count", "mean", "std"])
    np.testing.assert_allclose(cells[cells.column == "age"][["count", "mean", "sd"]], ages)
    wards = pooled.groupby(["ward", "readmitted"]).size()
    assert cells[cells.column == "ward"]["count"][wards.index].tolist() == wards.tolist()

    pooled["y"] = (pooled.readmitted == "yes").astype(int)
    formula = "y ~ sex + ward + I(age / 10) + smoker"
    expected = smf.glm(formula, pooled, family=sm.families.Binomial()).fit(tol=1e-13)
    names = [name.replace("[T.", "[").replace("Inter", "inter") for name in expected.params.index]
    model = json.loads(Path("model.json").read_text())
    figures = pd.DataFrame({key: model[key] for key in ("ratio", "stderr")}, model["terms"])
    np.testing.assert_allclose(figures.ratio[names], np.exp(expected.params), rtol=1e-7)
    np.testing.assert_allclose(figures.stderr[names], expected.bse, rtol=1e-7)

    prediction, names = blocks_of(guide, "python")[0], {}
    exec(prediction, names)
    risk = expected.predict(pd.DataFrame(names["patient"])).to_numpy().round(2)
    assert f"# prints {risk}" in prediction
    assert capsys.readouterr().out.endswith(f"{risk}\n")


@pytest.mark.slow
def test_the_operators_of_a_grid_follow_their_meters_from_their_own_files(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    follow_guide("power-grid.md", tmp_path)
    grid, x = scipy.io.loadmat(tmp_path / "flow.mat"), np.load(tmp_path / "flow.npy")
    assert np.abs(x).sum() == pytest.approx(least_l1_norm(grid["A"], grid["b"].ravel()), rel=1e-8)

    operators = "east", "north", "south", "west"
    meters = pd.concat(pd.read_csv(tmp_path / f"{each}.csv") for each in operators).fillna(0)
    readings = meters.pop("reading").to_numpy()
    a = csc_array(meters.to_numpy())
    angles = pd.Series(spsolve(a.T @ a, a.T @ readings), meters.columns)
    for operator in operators:
        jobs = sorted((tmp_path / "grid" / operator / "results").iterdir())
        own = json.loads(jobs[2].read_text())  # that of the last hour
        assert own["sums"] == 6  # as the guide says
        np.testing.assert_allclose(own["x"], angles[own["names"]], atol=1e-7)
    own = json.loads(max((tmp_path / "grid" / "east" / "results").iterdir()).read_text())
    assert own["undetermined"] == list(range(len(own["x"])))
