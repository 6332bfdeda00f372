"""Tables that the orchestrator holds itself: it makes each peer's rows, and hands them out."""

import os
from dataclasses import dataclass, replace

from rowmesh.job.fit_options import FitOptions
from rowmesh.job.partition import partition
from rowmesh_peer.errors import InputError, errors_about
from rowmesh_peer.files import ReadOptions, System, printable
from rowmesh_peer.files.records.sources import as_table
from rowmesh_peer.operators import NEEDS_ENTRIES, is_operator
from rowmesh_peer.owner.table.design import design
from rowmesh_peer.owner.table.rules import Rules
from rowmesh_peer.owner.table.tabulation import tabulate
from rowmesh_peer.protocol.model.regression import Model


@dataclass(frozen=True)
class Designs:
    """X and y of each table, by its label."""

    model: Model
    blocks: dict[str, System]

    def among(self, peers: int) -> tuple[Model, list[System]]:
        blocks = list(self.blocks.values())
        if len(blocks) == 1:
            return replace(self.model, holders=peers), partition(blocks[0], peers)
        if len(blocks) != peers:
            raise InputError(
                f"there are {len(blocks)} tables for {peers} peers: "
                "give one table for each peer, or one to be split"
            )
        return self.model, blocks


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple) else [given]


def paths_among(given: object) -> tuple[str, ...]:
    return tuple(os.fspath(each) for each in _listed(given) if isinstance(each, str | os.PathLike))


def designs_of(given: object, options: FitOptions, reading: ReadOptions) -> Designs:
    """`given` is a table or a path, or a list of them."""
    sources = _listed(given)
    if not sources:
        raise InputError("there are no tables to fit")
    tables = {}
    for number, source in enumerate(sources, 1):
        label = next(map(printable, paths_among([source])), f"table {number}")
        if label in tables:
            raise InputError(f"{label} is given twice, so its rows would count twice")
        if hasattr(type(source), "npartitions"):
            raise InputError(f"{label} is Dask's: fit it on rowmesh.dask_cluster, or compute it")
        if is_operator(source):
            raise InputError("a fit", NEEDS_ENTRIES, ": use rowmesh.solve, with least-squares")
        tables[label] = as_table(source, reading)
    selection = options.selection({label: table.names for label, table in tables.items()})
    accounts = {}
    for label, table in tables.items():
        with errors_about(label):
            accounts[label] = tabulate(table, selection, Rules())
    model = options.model(selection, accounts)
    return Designs(model, {label: System(*design(each, model)) for label, each in tables.items()})
