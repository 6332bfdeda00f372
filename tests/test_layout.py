"""Imports run one way, as the picture in the architecture page shows, and folders stay small."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted(path for top in ("peer", "orchestrator") for path in (ROOT / top).rglob("*.py"))

# A part may import only from those before it. A module belongs to the longest name that fits it.
ORDER = [
    "rowmesh_protos",
    "rowmesh_peer",
    "rowmesh_peer.numerics",
    "rowmesh_peer.protocol.model",
    "rowmesh_peer.protocol.aggregation",
    "rowmesh_peer.protocol.iteration",
    "rowmesh_peer.protocol.finish",
    "rowmesh_peer.protocol.first_order",
    "rowmesh_peer.protocol.elimination",
    "rowmesh_peer.protocol.regression",
    "rowmesh_peer.protocol.root",
    "rowmesh_peer.protocol.runtime",
    "rowmesh_peer.trust",
    "rowmesh_peer.wire",
    "rowmesh_peer.files.common",
    "rowmesh_peer.files.tables",
    "rowmesh_peer.files.matlab",
    "rowmesh_peer.files.matrices",
    "rowmesh_peer.files",
    "rowmesh_peer.owner.table",
    "rowmesh_peer.owner.state",
    "rowmesh_peer.owner",
    "rowmesh_peer.network",
    "rowmesh.job",
    "rowmesh.client",
    "rowmesh.authority",
    "rowmesh.backends",
    "rowmesh.output",
    "rowmesh.paper",
    "rowmesh.api",
    "rowmesh.commands",
    "rowmesh",
]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts[1:])


def part_of(module):
    fitting = [part for part in ORDER if f"{module}.".startswith(f"{part}.")]
    return max(fitting, key=len, default=None)


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_files_are_read_without_the_solver():
    """ORDER keeps the protocol from `files`. This is the other direction, which it would allow."""
    parts = {
        name.split(".")[1]
        for path in SOURCES
        if module_of(path).startswith("rowmesh_peer.files.")
        for name in imported_by(path)
        if name.startswith("rowmesh_peer.")
    }
    assert "files" in parts
    assert not parts & {"numerics", "protocol", "trust", "wire"}


def test_imports_run_one_way():
    backwards = [
        f"{module_of(path)} imports {name}"
        for path in SOURCES
        for name in imported_by(path)
        if part_of(name) and ORDER.index(part_of(name)) > ORDER.index(part_of(module_of(path)))
    ]
    assert not backwards


@pytest.mark.parametrize("folder", sorted({path.parent for path in SOURCES}), ids=module_of)
def test_a_package_is_small_and_says_what_it_holds(folder):
    assert len(list(folder.glob("[a-z]*.py"))) <= 15
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count as well."""
    modules = {module_of(path).removesuffix(".__init__"): path for path in SOURCES}

    def home_of(name):
        """`from a.b import c` imports the module a.b.c if there is one, and else a.b."""
        return name if name in modules else name.rpartition(".")[0]

    imports = {module: set(map(home_of, imported_by(path))) for module, path in modules.items()}
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
