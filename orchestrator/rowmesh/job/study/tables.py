"""Tables that the orchestrator holds itself: it makes each peer's rows, and hands them out."""

import os
from dataclasses import dataclass, replace

import numpy as np

from rowmesh.job.partition import partition
from rowmesh.job.study.options import Study, StudyOptions
from rowmesh_peer.errors import InputError, errors_about
from rowmesh_peer.files import ReadOptions, System, printable
from rowmesh_peer.files.records.sources import as_table
from rowmesh_peer.operators import NEEDS_ENTRIES, is_operator
from rowmesh_peer.owner.table.design import design
from rowmesh_peer.owner.table.records import Records
from rowmesh_peer.owner.table.rules import Rules
from rowmesh_peer.owner.table.tabulation import tabulate
from rowmesh_peer.protocol.model.regression import Model


@dataclass(frozen=True)
class Designs:
    """A and b of each table, by its label."""

    study: Study
    blocks: dict[str, System]

    def among(self, peers: int) -> tuple[Study, list[System]]:
        blocks = list(self.blocks.values())
        if len(blocks) == 1:
            blocks = self._split(blocks[0], peers)
            return replace(self.study, holders=sum(bool(each.b.size) for each in blocks)), blocks
        if len(blocks) != peers:
            raise InputError(
                f"there are {len(blocks)} tables for {peers} peers: "
                "give one table for each peer, or one to be split"
            )
        return self.study, blocks

    def _split(self, whole: System, peers: int) -> list[System]:
        """Divide the rows in order; or for grouped errors, so that each group stays together."""
        blocks = partition(whole, peers)  # which also checks the number of peers
        if not (isinstance(self.study, Model) and self.study.specification.groups):
            return blocks
        groups = whole.matrix @ np.eye(1, self.study.width, self.study.width - 1)[0]
        return [whole.take(np.flatnonzero(groups % peers == peer)) for peer in range(peers)]


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple) else [given]


def paths_among(given: object) -> tuple[str, ...]:
    return tuple(os.fspath(each) for each in _listed(given) if isinstance(each, str | os.PathLike))


def designs_of(given: object, options: StudyOptions, reading: ReadOptions) -> Designs:
    """`given` is a table or a path, or a list of them."""
    sources = _listed(given)
    if not sources:
        raise InputError("there are no tables")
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
    accounts, blocks = {}, {}
    for label, table in tables.items():
        with errors_about(label):
            accounts[label] = tabulate(Records(table, selection), Rules())
    study = options.study(selection, accounts)
    for label, table in tables.items():
        with errors_about(label):
            blocks[label] = System(*design(Records(table, study.selection), study))
    return Designs(study, blocks)
