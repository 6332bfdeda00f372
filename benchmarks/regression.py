"""Fits beside statsmodels: of four owners' tables, of a large category, and of a CSV file."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import rowmesh
from benchmarks.measuring import against, timed
from benchmarks.systems import SEED, WrongAnswer
from rowmesh.authority import create_cluster
from rowmesh.job.topology import build

ROWS, TERMS, OWNERS = 1_000_000, 50, ("north", "east", "south", "west")
LEVELS, ROWS_PER_LEVEL = 2_000, 10

# What a user would write in place of `rowmesh fit FILE --outcome y --json`.
_PANDAS_AND_STATSMODELS = """
import json, sys
import pandas as pd
from statsmodels.regression.linear_model import OLS

table = pd.read_csv(sys.argv[1]).dropna()
x = pd.get_dummies(table.drop(columns="y"), drop_first=True, dtype=float)
x.insert(0, "intercept", 1.0)
fitted = OLS(table.y, x).fit()
print(json.dumps({"coef": list(fitted.params), "stderr": list(fitted.bse)}))
"""


def _table(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(SEED)
    x = random.standard_normal((TERMS - 1, rows)) + random.standard_normal(rows) + 5
    y = random.standard_normal(TERMS - 1) @ x + 50 * random.standard_normal(rows)
    return pd.DataFrame({"y": y} | {f"x{place}": column for place, column in enumerate(x)})


def _free_addresses() -> dict[str, str]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in OWNERS]
        ports = [each.getsockname()[1] for each in held]
    return {name: f"127.0.0.1:{port}" for name, port in zip(OWNERS, ports, strict=True)}


@contextlib.contextmanager
def _owners(table: pd.DataFrame, *flags: str) -> Iterator[rowmesh.Cluster]:
    """Peers with --table and --private, over mutual TLS."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        path = create_cluster(folder, _free_addresses(), build("ring", len(OWNERS))).path
        for place, name in enumerate(OWNERS):
            file = folder / f"{name}.parquet"
            table[place :: len(OWNERS)].to_parquet(file, index=False, use_dictionary=False)
            words = ["peer", name, "--table", file, "--cluster", path, "--private", *flags]
            command = [sys.executable, "-m", "rowmesh", *map(str, words)]
            peer = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(peer.kill)
        yield stack.enter_context(rowmesh.connect(path))


def _check(status: str, ours: ArrayLike, theirs: ArrayLike, tol: float = 1e-8) -> None:
    """Both `ours` and `theirs` hold the coefficients, and then their standard errors."""
    if status != "solved" or not np.allclose(ours, theirs, tol, 0):
        raise WrongAnswer("the fit differs from that of statsmodels")


def fit() -> None:
    from statsmodels.api import OLS, add_constant

    with _owners(_table(ROWS // 10)) as cluster:
        few = [cluster.fit(outcome="y") for _ in range(2)][-1]
    table = _table(ROWS)
    with _owners(table) as cluster:
        cluster.fit(outcome="y")
        ours = timed(lambda: cluster.fit(outcome="y"))
        result = cluster.fit(outcome="y")

    found = []

    def rival() -> None:
        fitted = OLS(table.y, add_constant(table.drop(columns="y"))).fit()
        found[:] = fitted.params, fitted.bse

    theirs = timed(rival)
    _check(result.status, [result.coef, result.stderr], found)
    against(f"A fit of {ROWS:,} rows and {TERMS} terms", "statsmodels", ours, theirs, "s", 1.0)
    traffic = result.bytes / 1000, few.bytes / 1000
    against("Its traffic between peers", "a tenth of the rows", *traffic, "kB", None)


def _events(rows: int) -> pd.DataFrame:
    """The same predictors, with an outcome that is 1 in about a quarter of the rows."""
    table = _table(rows)
    log_odds = 1.5 * (table.y - table.y.mean()) / table.y.std() - 1.5
    return table.assign(y=1.0 * (np.random.default_rng(SEED).logistic(size=rows) < log_odds))


def logistic() -> None:
    """statsmodels has two ways to fit it: iteratively reweighted least squares, and Newton's."""
    from statsmodels.api import GLM, Logit, add_constant, families

    model, allowed = {"outcome": "y", "family": "binomial"}, ("--allow", "binomial")
    with _owners(_events(ROWS // 10), *allowed) as cluster:
        few = [cluster.fit(**model) for _ in range(2)][-1]
    table = _events(ROWS)
    with _owners(table, *allowed) as cluster:
        result = cluster.fit(**model)
        ours = timed(lambda: cluster.fit(**model))

    rivals = {
        "GLM": lambda x: GLM(table.y, x, families.Binomial()).fit(),
        "Logit": lambda x: Logit(table.y, x).fit(disp=False),
    }
    for name, fitter in rivals.items():

        def rival(fitter=fitter) -> None:
            fitted = fitter(add_constant(table.drop(columns="y")))
            _check(result.status, [result.coef, result.stderr], [fitted.params, fitted.bse], 1e-6)

        what = f"A logistic fit of {ROWS:,} rows and {TERMS} terms"
        against(what, f"statsmodels' {name}", ours, timed(rival), "s", 0.5)
    traffic = result.bytes / 1000, few.bytes / 1000
    against("Its traffic between peers", "a tenth of the rows", *traffic, "kB", None)


def levels() -> None:
    """A category of many levels beside two numbers. Our time includes starting three peers."""
    from statsmodels.api import OLS, add_constant

    random, rows = np.random.default_rng(SEED), LEVELS * ROWS_PER_LEVEL
    level, (u, v) = random.permutation(rows) % LEVELS, random.standard_normal((2, rows))
    y = 2 * u - v + random.standard_normal(LEVELS)[level] + random.standard_normal(rows)
    table = pd.DataFrame({"y": y, "u": u, "v": v, "shop": [f"s{each:04}" for each in level]})
    results, found = [], []

    def rival() -> None:
        x = pd.get_dummies(table.drop(columns="y"), drop_first=True, dtype=float)
        fitted = OLS(table.y, add_constant(x)).fit()
        found[:] = fitted.params, fitted.bse

    ours = timed(lambda: results.append(rowmesh.fit(table, outcome="y", peers=3)))
    theirs = timed(rival)
    for result in results:
        _check(result.status, [result.coef, result.stderr], found)
    against(f"A fit of {rows:,} rows and {LEVELS:,} levels", "statsmodels", ours, theirs, "s", 1.0)


def _records() -> pd.DataFrame:
    """An outcome, seven numbers of which one has gaps, and two columns of text."""
    random = np.random.default_rng(SEED)
    x = random.normal(50, 10, (7, ROWS))
    region, product = random.integers(5, size=ROWS), random.integers(20, size=ROWS)
    y = random.standard_normal(7) @ x + 3 * region + product + 10 * random.standard_normal(ROWS)
    x[0, random.random(ROWS) < 0.001] = np.nan
    table = pd.DataFrame({"y": y} | {f"x{place}": column for place, column in enumerate(x)})
    return table.round(4).assign(
        region=np.array(["centre", *OWNERS])[region],
        product=np.array([f"item {each:02}" for each in range(20)])[product],
    )


def _from_csv(table: pd.DataFrame, what: str) -> None:
    """From a file to the printed estimates. Each side is a new process, so its imports count."""
    # An installed package has its bytecode, as the rival's libraries do.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    printed = []

    def run(*words: str) -> None:
        done = subprocess.run([sys.executable, *words], capture_output=True, text=True, env=env)
        if done.returncode:
            raise WrongAnswer(f"a fit of the CSV file failed: {done.stderr}")
        printed.append(json.loads(done.stdout))

    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := str(Path(folder, "records.csv")), index=False)
        ours = timed(lambda: run("-m", "rowmesh", "fit", file, "--outcome", "y", "--json"))
        theirs = timed(lambda: run("-c", _PANDAS_AND_STATSMODELS, file))
    result, found = printed[0], printed[-1]
    _check(result["status"], [result["coef"], result["stderr"]], [found["coef"], found["stderr"]])
    rival = "pandas and statsmodels"
    against(f"`rowmesh fit` on a CSV file of {ROWS:,} {what}", rival, ours, theirs, "s", 1.0)


def csv() -> None:
    _from_csv(_records(), "records")
    _from_csv(_table(ROWS).iloc[:, :11], "rows of long numbers")
