"""Running a job on peers that are simulated, started here, or named in a cluster file."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from rowmesh.backends.processes import PeerProcesses, local_names
from rowmesh.job import topology
from rowmesh.job.declarations import DEFAULT_PEERS, DEFAULT_PERIOD
from rowmesh.job.options import Options
from rowmesh.job.owners import Pooled
from rowmesh.job.partition import divide, groups_in, read_partition, rows_to_peers
from rowmesh.job.progress import Watcher
from rowmesh.job.report import Report
from rowmesh_peer.errors import InputError, errors_about
from rowmesh_peer.files import System
from rowmesh_peer.graph import Graph
from rowmesh_peer.operators import Operator
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import Status
from rowmesh_peer.protocol.model.outcome import CANCELLED_MESSAGE, timeout_message
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR

if TYPE_CHECKING:
    from rowmesh.client.mesh import Mesh
    from rowmesh.job.study.options import StudyOptions
    from rowmesh.job.study.tables import Designs


def graphs_for(options: Options, usual: int = DEFAULT_PEERS) -> list[Graph]:
    """The graph of --topology, with `usual` peers unless the options give their number.

    Only a simulation can have several graphs, which take turns.
    """
    shape = "ring" if options.topology is None else options.topology
    graphs = topology.build_all(shape, options.peers, options.seed, usual)
    if options.period is not None and len(graphs) == 1:
        raise InputError("--period is for a --topology that lists several graphs")
    return graphs if options.transport == "memory" else [topology.fixed(graphs)]


async def solve_here(system: System, options: Options, watcher: Watcher) -> Report:
    options.refuse_without_cluster()
    how = (
        system.row_peers
        if isinstance(system, Pooled)
        else read_partition(options.partition, system.b.size)
    )
    # Each peer with some of an operator's rows would compute the whole product.
    usual = 1 if system.matrix_free else min(DEFAULT_PEERS, system.b.size)
    graphs = graphs_for(options, groups_in(how) or usual)
    peers = len(graph := topology.union(graphs))
    # Both of these refuse bad input, before any process is started.
    row_peers = rows_to_peers(system, peers, how)
    job = options.job_for(system, "memory", local_names(peers), graph, row_peers)
    if options.transport == "memory":
        report = await _simulate(job, divide(system, peers, row_peers), graphs, options, watcher)
        return replace(report, row_labels=system.labels)
    async with local_mesh(graph) as mesh:
        return await mesh.solve(
            system, options.model_copy(update={"partition": row_peers}), watcher
        )


def _graphs_of_fit(options: "StudyOptions", tables: int) -> list[Graph]:
    options.refuse_without_cluster()
    return graphs_for(options.model_copy(update={"peers": options.peers or tables}))


@contextmanager
def peers_ahead(options: "StudyOptions", tables: int) -> Iterator[PeerProcesses | None]:
    """Start a fit's local peers, so that they load Python while so many `tables` are being read.

    It gives None for a simulation, and for a number of --peers, which the tables may yet rule out.
    """
    if not tables or options.transport == "memory" or options.peers:
        yield None
        return
    processes = PeerProcesses(topology.union(_graphs_of_fit(options, tables)))
    try:
        yield processes
    finally:
        processes.stop()


async def fit_here(
    designs: "Designs",
    options: "StudyOptions",
    watcher: Watcher,
    ahead: PeerProcesses | None = None,
) -> Report:
    """`ahead` comes from `peers_ahead`. Without it, peers are started here if they are needed."""
    graphs = _graphs_of_fit(options, len(designs.blocks))
    graph = topology.union(graphs)
    study, blocks = designs.among(len(graph))
    job = options.study_job("memory", local_names(len(graph)), graph, study, own_rows=False)
    if options.transport == "memory":
        return (await _simulate(job, blocks, graphs, options, watcher)).of_fit(
            tuple(designs.blocks)
        )
    async with local_mesh(graph, ahead) as mesh:
        return await mesh.fit(designs, options, watcher)


@asynccontextmanager
async def local_mesh(graph: Graph, ahead: PeerProcesses | None = None) -> AsyncIterator["Mesh"]:
    processes = ahead or PeerProcesses(graph)
    try:
        from rowmesh.client.mesh import Mesh  # imported while the peers start
        from rowmesh_peer.network.gates import PlainGate

        addresses = await asyncio.to_thread(processes.connect)
        gate = PlainGate(ORCHESTRATOR, processes.secret)
        mesh = Mesh(addresses, graph, gate, processes.dead, processes.place)
        try:
            yield mesh
        finally:
            await mesh.close()
    finally:
        processes.stop()


@asynccontextmanager
async def remote_mesh(
    path: str | os.PathLike[str], *, insecure: bool, analyst: str | None = None
) -> AsyncIterator["Mesh"]:
    """The peers of a cluster file, called in an `analyst`'s name, or else in the orchestrator's."""
    from rowmesh.client.mesh import Mesh
    from rowmesh_peer.network.tls_gate import gate_of
    from rowmesh_peer.trust.cluster import load_cluster

    cluster = load_cluster(path)
    if (caller := ORCHESTRATOR if analyst is None else analyst) not in cluster.analysts:
        raise InputError(f"{path} has no analyst {caller!r}: add a table [analysts.NAME] to it")
    addresses = {name: cluster.peers[name].address for name in cluster.names}
    mesh = Mesh(addresses, cluster.graph, gate_of(cluster, caller, insecure=insecure))
    try:
        yield mesh
    finally:
        await mesh.close()


async def _simulate(
    job: Job, blocks: list[System], graphs: list[Graph], options: Options, watcher: Watcher
) -> Report:
    """Run a job on the simulated network. --timeout holds on the wall clock and in virtual time."""
    from rowmesh.backends.schedule import Schedule
    from rowmesh.backends.simulation import Faults, Simulation
    from rowmesh.backends.states import starts

    for name, block in zip(job.peers, blocks, strict=True):
        if isinstance(block.a, Operator):
            with errors_about(name):
                await asyncio.to_thread(block.a.check_adjoint, job.tol, real_x=job.real)
    period = (options.period or DEFAULT_PERIOD) / 1000
    faults = Faults(
        loss=options.loss or 0.0,
        delay=(options.delay or 0.0) / 1000,
        schedule=Schedule(tuple(graphs), period) if len(graphs) > 1 else None,
    )
    first = None if options.start is None else starts(options.start, job)
    simulation = Simulation(job, blocks, options.seed, faults, starts=first, record=options.record)
    clock = asyncio.get_running_loop().time
    began, running = clock(), asyncio.ensure_future(asyncio.to_thread(simulation.run))
    while not (await asyncio.wait([running], timeout=0.1))[0]:
        if watcher.cancel.is_set():
            simulation.stop(Status.CANCELLED, CANCELLED_MESSAGE)
        elif job.timeout and clock() > began + job.timeout:
            simulation.stop(Status.NOT_CONVERGED, timeout_message(job))
        latest = simulation.latest
        watcher.progress(latest.rounds if latest else 0, latest)
    watcher.clear()
    return running.result()
