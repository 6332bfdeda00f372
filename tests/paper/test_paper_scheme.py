"""The network scheme of --method flow, held against the exact trajectory.

The peers' own Flow objects are driven in step here, without a network.
"""

import numpy as np
import pytest
from paper_cases import PAPER, ROUNDING, explicit_euler, random_case

from rowmesh.paper import Gain, centralised_l1, distributed_l1, distributed_solver, integrate
from rowmesh_peer.numerics.problem.penalties import L1
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.numerics.step import Stepper
from rowmesh_peer.protocol.iteration.flow import Flow
from rowmesh_peer.protocol.model.job import Job

each_distributed_update = pytest.mark.parametrize(
    ("update", "options"),
    [
        (distributed_solver, {"objective": "any"}),
        (
            lambda network: distributed_l1(network, Gain(0.3, 0.05)),
            {"delta_bar": 0.3, "delta": 0.05},
        ),
    ],
    ids=["theorem_1", "theorem_3"],
)


def steps(case, step, until, **options):
    """Yield every peer's Flow at t = 0, h, 2h and so on."""
    n = case.A.shape[1]
    job = Job(
        id="paper",
        peers=tuple(f"peer{i}" for i in range(len(case.rows))),
        graph=case.graph,
        root=0,
        columns=n,
        method="flow",
        step=step,
        **options,
    )
    flows = [
        Flow(Stepper(Rows(A_i, b_i, balanced=True), Regulariser(L1(np.ones(n)))), neighbours, job)
        for (A_i, b_i), neighbours in zip(case.blocks, case.graph, strict=True)
    ]
    yield flows
    for _ in range(round(until / step)):
        sent = [flow.move() for flow in flows]
        for flow, neighbours in zip(flows, case.graph, strict=True):
            flow.couple([sent[j] for j in neighbours])
        yield flows


def states(case, step, until, **options):
    """The times, and y_i at each."""
    y = np.array(
        [[flow.y.copy() for flow in flows] for flows in steps(case, step, until, **options)]
    )
    return step * np.arange(len(y)), y


@each_distributed_update
@pytest.mark.parametrize("case", [PAPER, random_case(1)], ids=["paper", "random"])
def test_the_scheme_approaches_the_exact_trajectory_as_its_step_shrinks(case, update, options):
    exact = integrate(update(case.network), case.network.start, until=3)
    distances = []
    for step in (0.08, 0.02, 0.005):
        times, y = states(case, step, 2.4, **options)
        distances.append(np.abs(y - exact.at(times)).max())
    # First order would divide each by four.
    assert distances[0] > 2 * distances[1] > 4 * distances[2]
    assert distances[2] < 0.02


def test_theorem_2_a_single_peer_follows_the_centralised_flow_and_lands():
    case = PAPER.alone
    exact = integrate(centralised_l1(case.network), case.network.start, until=5)
    times, y = states(case, 0.02, 4)
    assert np.abs(y - exact.at(times)).max() < 1e-3
    assert np.abs(y[times > exact.arrival + 0.02] - case.least_l1).max() < ROUNDING


@each_distributed_update
@pytest.mark.parametrize("case", [PAPER, random_case(3)], ids=["paper", "random"])
def test_assumption_1_and_each_peers_equations_hold_at_every_step(case, update, options):
    blocks, seen = case.blocks, set()
    for flows in steps(case, 0.02, 3, **options):
        for i, (A_i, b_i) in enumerate(blocks):
            assert np.abs(A_i @ flows[i].y - b_i).max() < 1e-12
            for j, phi in zip(case.graph[i], flows[i].phi, strict=True):
                assert np.array_equal(phi, -flows[j].phi[case.graph[j].index(i)])
                seen.update(np.abs(phi))
    assert max(seen) == 1 and len(seen) > 100, "φ should reach its bounds and move between them"


@each_distributed_update
def test_the_scheme_does_not_chatter_where_explicit_euler_does(update, options):
    def travelled(y):
        return np.abs(np.diff(y, axis=0)).sum()

    flow, start = update(PAPER.network), PAPER.network.start
    exact = integrate(flow, start, until=25).states
    euler = explicit_euler(flow, start, until=25, step=0.02).states
    _, scheme = states(PAPER, 0.02, 25, **options)
    assert travelled(scheme) < 3 * travelled(exact) < travelled(euler) / 30
    assert np.abs(scheme[-100:] - exact[-1]).max() < np.abs(euler[-1] - exact[-1]).max() / 10
