"""The manual's examples run, its links lead somewhere, and it has the real flags and messages.

A block of `sh` or `python` after the line `<!-- run -->` is run: a page's blocks in order, in a
folder that holds a copy of examples/. In Python, `# prints TEXT` is checked. Of the other blocks,
which need hosts or tools, the Python is compiled and each `rowmesh` command is parsed.

A table whose first heading is "The message says" quotes the product's messages in that column, in
backticks, with … for any part that varies.
"""

import ast
import functools
import itertools
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import rowmesh
from rowmesh.cli import COMMANDS, parser_for
from rowmesh.paper import example as paper
from rowmesh_peer.protocol.model.messages import Status
from support.oracles import bounded_optimum, objective_at
from test_layout import ORDER, SOURCES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(<!-- run -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
MESSAGE_TABLE = re.compile(r"^\| The message says \|.*\n((?:\|.*\n)+)", re.MULTILINE)
TROUBLESHOOTING = ROOT / "docs/guides/troubleshooting.md"


def title(page):
    return str(page.relative_to(ROOT))


def parse(line):
    """Anything that argparse refuses raises SystemExit."""
    is_argument = re.compile(r"(?!2?>|&|\|)").match  # up to any redirection, & or pipe
    words = list(itertools.takewhile(is_argument, shlex.split(line, comments=True)))
    if words[1] != "--version":
        parser_for(words[1]).parse_intermixed_args(words[2:])


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_an_example(name):
    example = parser_for(name).format_help().splitlines()[-1].strip()
    assert example.startswith(f"rowmesh {name} ")
    parse(example)


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_the_examples_are_well_formed(page):
    for _, language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            compile(code, title(page), "exec")
        elif language == "sh":
            for line in re.findall(r"^ *(rowmesh .*)", code.replace("\\\n", ""), re.MULTILINE):
                parse(line)


def run_shell(code, simulated):
    jobs = "solve*|fit*|describe*"
    quicker = f'case "$*" in *--cluster*|*--transport*) ;; {jobs}) set -- "$@" --transport memory'
    function = f"{quicker + '; esac;' if simulated else ''} {shlex.quote(sys.executable)}"
    script = f'rowmesh() {{ {function} -m rowmesh "$@"; }}\n{code}'
    script = f'python() {{ {shlex.quote(sys.executable)} "$@"; }}\n{script}'
    done = subprocess.run(["bash", "-euc", script], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"{code}\n{done.stderr}"
    return done.stdout


@pytest.mark.parametrize("simulated", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "<!-- run -->\n```" in page.read_text()], ids=title
)
def test_the_examples_run(page, simulated, tmp_path, monkeypatch, capsys):
    """Starting processes takes most of the time, so only the slow run has them for every solve."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    if simulated:
        for name in ("solve", "fit", "describe"):
            quicker = functools.partial(getattr(rowmesh, name), transport="memory")
            monkeypatch.setattr(rowmesh, name, quicker)
    names = {}
    for marked, language, code in BLOCK.findall(page.read_text()):
        if marked and language == "sh":
            run_shell(code, simulated)
        elif marked:
            exec(compile(code, title(page), "exec"), names)
            printed = capsys.readouterr().out.splitlines()
            assert set(re.findall(r"# prints (.*)", code)) <= set(printed)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """The folder in which the power grid guide has made its grid, and the bad meters' names."""
    folder = tmp_path_factory.mktemp("grid")
    shutil.copytree(ROOT / "examples", folder / "examples")
    printed, _ = grid_step(folder, "make_grid.py")
    return folder, set(re.findall(r"flow\d+", printed))


def grid_step(folder, words):
    """What the guide's one shell block with these words prints, and the block that follows it."""
    blocks = BLOCK.findall((ROOT / "docs/guides/power-grid.md").read_text())
    (at,) = [i for i, (_, kind, code) in enumerate(blocks) if kind == "sh" and words in code]
    script = f"cd {shlex.quote(str(folder))}\n{blocks[at][2]}"
    return run_shell(script, simulated=True), blocks[at + 1][2]


def test_the_grid_guide_finds_the_least_flow_within_the_limits(grid):
    folder, _ = grid
    _, shown = grid_step(folder, "--lower")
    system, x = scipy.io.loadmat(folder / "flow.mat"), np.load(folder / "limited.npy")
    a, b = system["A"], system["b"].ravel()
    lower, upper = np.loadtxt(folder / "lower.csv"), np.loadtxt(folder / "upper.csv")
    least = np.abs(bounded_optimum(a, b, "l1", lower, upper)).sum()
    assert np.abs(x).sum() == pytest.approx(least, rel=1e-8)
    assert float(re.search(r"l1 norm +(.*)", shown)[1]) == pytest.approx(least, rel=1e-8)
    np.testing.assert_allclose(a @ x, b, atol=1e-9)
    assert ((lower <= x) & (x <= upper)).all()
    assert np.count_nonzero(np.abs(x) == upper) > 200  # as the guide says


def meters_named(summary):
    return re.findall(r"^  (\w+) .* weighted ", summary, re.MULTILINE)


def test_the_grid_guide_shows_least_squares_blaming_good_meters(grid):
    folder, bad = grid
    printed, shown = grid_step(folder, "graph \\\n    --objective least-squares")
    assert meters_named(printed) == meters_named(shown)
    assert bad - set(meters_named(printed)) == {"flow1892"}


def test_the_grid_guide_names_the_bad_meters_by_least_absolute_residuals(grid):
    folder, bad = grid
    printed, shown = grid_step(folder, "least-absolute")
    assert len(bad) == 4
    assert set(meters_named(printed)[:4]) == set(meters_named(shown)[:4]) == bad

    a = scipy.io.loadmat(folder / "state.mat")["A"]
    b, weights = np.loadtxt(folder / "meters.csv", delimiter=",", skiprows=1, usecols=(1, 2)).T
    best = bounded_optimum(a, b, "least-absolute", row_weights=weights)
    least = objective_at(a, b, best, "least-absolute", weights)
    residuals = np.loadtxt(folder / "residuals.csv", delimiter=",", skiprows=1, usecols=1)
    assert np.abs(weights * residuals).sum() == pytest.approx(least, rel=1e-8)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", BLOCK.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_links_lead_somewhere(page):
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken


def test_the_readme_links_every_page():
    assert set(PAGES[1:]) <= {target for target, _ in links(PAGES[0])}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_has_every_flag(name):
    reference = "".join(page.read_text() for page in PAGES if page.parent.name == "reference")
    flag = re.compile(r"--[a-z][a-z-]*")
    assert set(flag.findall(parser_for(name).format_usage())) <= set(flag.findall(reference))


@functools.cache
def strings_of_the_product():
    """Every string in the source but the docstrings. An f-string gives its fixed parts."""
    nodes = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))]
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = [node for node in nodes if isinstance(node, ast.Constant)]
    return "\n".join(str(node.value) for node in constants if node not in docstrings)


def quoted_messages(text):
    for table in MESSAGE_TABLE.findall(text):
        for row in table.splitlines():
            yield from re.findall(r"`(.+?)`", row.split("|")[1])


@pytest.mark.parametrize("page", [TROUBLESHOOTING, ROOT / "docs/guides/certificates.md"], ids=title)
def test_the_quoted_messages_are_in_the_product(page):
    messages = quoted_messages(page.read_text())
    parts = [part.strip() for message in messages for part in message.split("…")]
    assert parts
    assert [part for part in parts if part not in strings_of_the_product()] == []


@pytest.mark.parametrize(
    ("status", "a", "b", "options"),
    [
        ("inconsistent", [[1], [1]], [1, 2], {}),
        ("inconsistent", [[1], [1]], [1, 2], {"sigma": 0.1}),
        ("inconsistent", [[1, 1]], [4], {"upper": 1}),
        ("not_converged", scipy.linalg.hilbert(14), np.cos(2 * np.arange(14)), {}),
        ("not_converged", [[1e-140], [1e-140]], [1e-140, 1e-140], {}),
        ("not_converged", paper.A, paper.b, {"no_finish": True, "timeout": 0.02}),
        ("solved", [[1, 1], [1, 1]], [1, 2], {"objective": "least-squares"}),
    ],
    ids=[
        "contradiction",
        "small sigma",
        "bounds",
        "ill-conditioned",
        "tiny",
        "timeout",
        "short rank",
    ],
)
def test_a_real_message_is_found_under_its_status(status, a, b, options):
    result = rowmesh.solve(a, b, transport="memory", **options)
    assert result.status == status
    section = TROUBLESHOOTING.read_text().split(f"\n## `{status}`")[1].split("\n## ")[0]
    patterns = [".*".join(map(re.escape, each.split("…"))) for each in quoted_messages(section)]
    assert any(re.search(pattern, result.message) for pattern in patterns), result.message


def test_troubleshooting_has_a_section_for_every_status():
    headings = re.findall(r"^## `(\w+)`", TROUBLESHOOTING.read_text(), re.MULTILINE)
    assert set(headings) == {status.value for status in Status}


def test_the_picture_shows_every_package_above_those_that_it_may_import():
    picture = BLOCK.findall((ROOT / "docs/explanation/architecture.md").read_text())[0][2]
    shown = re.findall(r"(\w+)(?:/|\.py)\s", picture)
    packages = [path for top in ("peer", "orchestrator") for path in ROOT.glob(f"{top}/*/**/")]
    assert {path.name for path in packages if (path / "__init__.py").exists()} <= set(shown)
    names = [part.rpartition(".")[2] for part in reversed(ORDER) if "." in part]
    below = iter(shown)
    assert [name for name in names if name not in below] == []
